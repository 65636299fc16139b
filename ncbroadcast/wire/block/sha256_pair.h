/* SHA-256 of two equal slices at once, by x86's SHA instructions. One alone would idle between rounds. */
#include <immintrin.h>

#define TARGET __attribute__((target("sha,ssse3")))

/* The instructions keep the eight working variables in two vectors, highest lane first. */
typedef struct {
    __m128i abef, cdgh;
} Working;

TARGET static inline __m128i swap_word_bytes(__m128i words)
{
    return _mm_shuffle_epi8(words, _mm_setr_epi8(3, 2, 1, 0, 7, 6, 5, 4, 11, 10, 9, 8, 15, 14, 13, 12));
}

TARGET static inline void pair_compress(Working *states, const uint8_t *first, const uint8_t *second)
{
    const uint8_t *chunks[2] = {first, second};
    Working now[2] = {states[0], states[1]};
    __m128i schedules[2][4];
#pragma GCC unroll 32
    for (int step = 0; step < 32; step++) {
        int lane = step % 2, t = step / 2; /* four rounds of each lane in turn */
        __m128i *w = schedules[lane];
        if (t < 4) {
            w[t] = swap_word_bytes(_mm_loadu_si128((const __m128i *)chunks[lane] + t));
        } else {
            __m128i early = _mm_sha256msg1_epu32(w[t % 4], w[(t + 1) % 4]);
            __m128i seventh_last = _mm_alignr_epi8(w[(t + 3) % 4], w[(t + 2) % 4], 4);
            w[t % 4] = _mm_sha256msg2_epu32(_mm_add_epi32(early, seventh_last), w[(t + 3) % 4]);
        }
        __m128i words = _mm_add_epi32(w[t % 4], _mm_loadu_si128((const __m128i *)round_constants + t));
        now[lane].cdgh = _mm_sha256rnds2_epu32(now[lane].cdgh, now[lane].abef, words);
        now[lane].abef = _mm_sha256rnds2_epu32(now[lane].abef, now[lane].cdgh, _mm_srli_si128(words, 8));
    }
    for (int lane = 0; lane < 2; lane++) {
        states[lane].abef = _mm_add_epi32(states[lane].abef, now[lane].abef);
        states[lane].cdgh = _mm_add_epi32(states[lane].cdgh, now[lane].cdgh);
    }
}

TARGET static void pair_hash(const uint8_t *data, size_t slice, uint8_t *digests)
{
    const uint32_t *h = initial_state;
    Working start = {_mm_set_epi32(h[0], h[1], h[4], h[5]), _mm_set_epi32(h[2], h[3], h[6], h[7])};
    Working states[2] = {start, start};
    for (size_t at = 0; at < slice; at += CHUNK)
        pair_compress(states, data + at, data + slice + at);
    uint8_t padding[CHUNK] = {0x80};
    uint64_t bits = __builtin_bswap64((uint64_t)slice * 8);
    memcpy(padding + CHUNK - sizeof bits, &bits, sizeof bits);
    pair_compress(states, padding, padding);
    for (int lane = 0; lane < 2; lane++) {
        __m128i abef = states[lane].abef, cdgh = states[lane].cdgh;
        __m128i halves[2] = {_mm_unpackhi_epi64(cdgh, abef), _mm_unpacklo_epi64(cdgh, abef)};
        for (int byte = 0; byte < DIGEST; byte++)
            digests[lane * DIGEST + byte] = ((const uint8_t *)halves)[byte ^ 15]; /* each half, reversed */
    }
}

#undef TARGET
