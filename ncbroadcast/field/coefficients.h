/* The coefficients of mixes: SHAKE-128 (FIPS 202) of each seed, spread over the members. */
#ifndef NCB_COEFFICIENTS_H
#define NCB_COEFFICIENTS_H

#include <stddef.h>
#include <stdint.h>

enum { SHAKE_RATE = 168, KECCAK_LANES = 25, KECCAK_ROUNDS = 24 };

static uint64_t keccak_constants[KECCAK_ROUNDS];

static void keccak_build_constants(void)
{
    uint8_t lfsr = 1;
    for (int round = 0; round < KECCAK_ROUNDS; round++) {
        uint64_t constant = 0;
        for (int j = 0; j < 7; j++, lfsr = (uint8_t)(lfsr << 1 ^ (lfsr >> 7) * 0x71))
            constant |= (uint64_t)(lfsr & 1) << ((1 << j) - 1);
        keccak_constants[round] = constant;
    }
}

static inline uint64_t keccak_rotate(uint64_t lane, int by) { return lane << by | lane >> (-by & 63); }

static void keccak_permute(uint64_t lanes[KECCAK_LANES])
{
    static const uint8_t rotations[KECCAK_LANES] = {
        0, 1, 62, 28, 27, 36, 44, 6, 55, 20, 3, 10, 43, 25, 39, 41, 45, 15, 21, 8, 18, 2, 61, 56, 14,
    };
    for (int round = 0; round < KECCAK_ROUNDS; round++) {
        uint64_t parity[5], moved[KECCAK_LANES];
#pragma GCC unroll 5
        for (int x = 0; x < 5; x++)
            parity[x] = lanes[x] ^ lanes[x + 5] ^ lanes[x + 10] ^ lanes[x + 15] ^ lanes[x + 20];
#pragma GCC unroll 25
        for (int i = 0; i < KECCAK_LANES; i++) { /* theta, rho and pi */
            int x = i % 5, y = i / 5;
            uint64_t lane = lanes[i] ^ parity[(x + 4) % 5] ^ keccak_rotate(parity[(x + 1) % 5], 1);
            moved[y + (2 * x + 3 * y) % 5 * 5] = keccak_rotate(lane, rotations[i]);
        }
#pragma GCC unroll 25
        for (int i = 0; i < KECCAK_LANES; i++) /* chi */
            lanes[i] = moved[i] ^ (~moved[i / 5 * 5 + (i + 1) % 5] & moved[i / 5 * 5 + (i + 2) % 5]);
        lanes[0] ^= keccak_constants[round];
    }
}

/* row[members[i]] = byte i of the seed's output, or 1 for a zero. */
static void gf_coefficients(uint8_t *row, const uint8_t seed[2], const uint32_t *members, size_t count)
{
    uint64_t lanes[KECCAK_LANES] = {seed[0] | seed[1] << 8 | 0x1F << 16, [SHAKE_RATE / 8 - 1] = (uint64_t)0x80 << 56};
    for (size_t done = 0; done < count; done += SHAKE_RATE) {
        keccak_permute(lanes);
        for (size_t i = 0; i < SHAKE_RATE && done + i < count; i++) {
            uint8_t value = (uint8_t)(lanes[i / 8] >> 8 * (i % 8));
            row[members[done + i]] = value + !value;
        }
    }
}

#endif
