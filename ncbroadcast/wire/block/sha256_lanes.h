/* SHA-256 of WIDTH equal slices at once, one in each lane of a vector. Included once for each width. */

typedef uint32_t NAME(vector) __attribute__((vector_size(4 * WIDTH)));

/* Turns WIDTH rows of WIDTH words into columns, by interleaving halves again and again. */
TARGET static inline void NAME(transpose)(NAME(vector) *rows)
{
    NAME(vector) next[WIDTH];
#pragma GCC unroll 4
    for (int pass = 1; pass < WIDTH; pass *= 2) {
#pragma GCC unroll 8
        for (int i = 0; i < WIDTH / 2; i++) {
            next[2 * i] = __builtin_shufflevector(rows[i], rows[i + WIDTH / 2], INTERLEAVE(0));
            next[2 * i + 1] = __builtin_shufflevector(rows[i], rows[i + WIDTH / 2], INTERLEAVE(WIDTH / 2));
        }
        memcpy(rows, next, sizeof next);
    }
}

TARGET static inline void NAME(compress)(NAME(vector) *state, NAME(vector) *w)
{
    NAME(vector) a = state[0], b = state[1], c = state[2], d = state[3];
    NAME(vector) e = state[4], f = state[5], g = state[6], h = state[7];
#pragma GCC unroll 64
    for (int t = 0; t < 64; t++) {
        if (t >= 16) {
            NAME(vector) x = w[(t + 1) % 16], y = w[(t + 14) % 16];
            w[t % 16] += w[(t + 9) % 16] + (ROTATE(x, 7) ^ ROTATE(x, 18) ^ x >> 3) +
                         (ROTATE(y, 17) ^ ROTATE(y, 19) ^ y >> 10);
        }
        NAME(vector) first = h + (ROTATE(e, 6) ^ ROTATE(e, 11) ^ ROTATE(e, 25)) + (g ^ (e & (f ^ g))) +
                             round_constants[t] + w[t % 16];
        NAME(vector) second = (ROTATE(a, 2) ^ ROTATE(a, 13) ^ ROTATE(a, 22)) + ((a & b) | (c & (a | b)));
        h = g, g = f, f = e, e = d + first, d = c, c = b, b = a, a = first + second;
    }
    state[0] += a, state[1] += b, state[2] += c, state[3] += d;
    state[4] += e, state[5] += f, state[6] += g, state[7] += h;
}

TARGET static void NAME(hash)(const uint8_t *data, size_t slice, uint8_t *digests)
{
    NAME(vector) state[8], w[16];
    for (int i = 0; i < 8; i++)
        state[i] = (NAME(vector)){0} + initial_state[i];
    for (size_t at = 0; at < slice; at += CHUNK) {
#pragma GCC unroll 16
        for (int i = 0; i < 16; i++) {
            memcpy(&w[i], data + i % WIDTH * slice + at + i / WIDTH * sizeof *w, sizeof *w);
            w[i] = (ROTATE(w[i], 8) & 0xFF00FF00) | (ROTATE(w[i], 24) & 0x00FF00FF); /* to big-endian */
        }
        for (int i = 0; i < 16; i += WIDTH)
            NAME(transpose)(w + i);
        NAME(compress)(state, w);
    }
    const uint32_t padding[16] = {0x80000000, [14] = (uint32_t)(slice >> 29), [15] = (uint32_t)(slice << 3)};
    for (int i = 0; i < 16; i++)
        w[i] = (NAME(vector)){0} + padding[i];
    NAME(compress)(state, w);
    for (int byte = 0; byte < WIDTH * DIGEST; byte++)
        digests[byte] = (uint8_t)(state[byte % DIGEST / 4][byte / DIGEST] >> (24 - 8 * (byte % 4)));
}

#undef WIDTH
#undef NAME
#undef TARGET
#undef INTERLEAVE
