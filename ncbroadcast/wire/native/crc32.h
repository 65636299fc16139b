/* CRC-32 as zlib computes it: by tables, or by carry-less multiplication where the CPU has it. */
#include <stddef.h>
#include <stdint.h>

#define CRC_POLYNOMIAL 0xEDB88320u /* bit-reflected, as every value here */

static uint32_t crc_tables[8][256];

static uint32_t crc_times_x(uint32_t value) { return value >> 1 ^ (value & 1 ? CRC_POLYNOMIAL : 0); }

static uint32_t crc_by_tables(uint32_t crc, const uint8_t *data, size_t size)
{
    for (; size >= 8; data += 8, size -= 8) {
        uint32_t next = 0;
        for (int i = 0; i < 8; i++)
            next ^= crc_tables[7 - i][data[i] ^ (i < 4 ? crc >> 8 * i & 0xFF : 0)];
        crc = next;
    }
    while (size--)
        crc = crc >> 8 ^ crc_tables[0][(crc ^ *data++) & 0xFF];
    return crc;
}

static uint32_t (*crc_update)(uint32_t, const uint8_t *, size_t) = crc_by_tables;

#if defined(__x86_64__) && defined(__GNUC__)
#include <immintrin.h>

static __m128i crc_skip_one, crc_skip_four, crc_skip_eight; /* multipliers that move a lane so many lanes on */

static long long crc_power_of_x(int exponent)
{
    uint32_t value = 0x80000000u;
    while (exponent--)
        value = crc_times_x(value);
    return (long long)value << 1;
}

__attribute__((target("pclmul"))) static inline __m128i crc_fold(__m128i lane, __m128i by, __m128i onto)
{
    __m128i low = _mm_clmulepi64_si128(lane, by, 0x00), high = _mm_clmulepi64_si128(lane, by, 0x11);
    return _mm_xor_si128(_mm_xor_si128(low, high), onto);
}

typedef void FoldFour(__m128i lanes[4], const uint8_t *data, size_t rounds);

__attribute__((target("pclmul"))) static void crc_fold_singly(__m128i lanes[4], const uint8_t *data, size_t rounds)
{
    __m128i now[4] = {lanes[0], lanes[1], lanes[2], lanes[3]};
    for (; rounds--; data += 64)
        for (int i = 0; i < 4; i++)
            now[i] = crc_fold(now[i], crc_skip_four, _mm_loadu_si128((const __m128i *)data + i));
    for (int i = 0; i < 4; i++)
        lanes[i] = now[i];
}

__attribute__((target("avx2,vpclmulqdq"))) static void crc_fold_in_pairs(__m128i lanes[4], const uint8_t *data,
                                                                         size_t rounds)
{
    __m256i by = _mm256_broadcastsi128_si256(crc_skip_four);
    __m256i pairs[2] = {_mm256_set_m128i(lanes[1], lanes[0]), _mm256_set_m128i(lanes[3], lanes[2])};
    for (; rounds--; data += 64)
        for (int i = 0; i < 2; i++)
            pairs[i] = _mm256_clmulepi64_epi128(pairs[i], by, 0x00) ^ _mm256_clmulepi64_epi128(pairs[i], by, 0x11) ^
                       _mm256_loadu_si256((const __m256i *)data + i);
    for (int i = 0; i < 2; i++)
        _mm256_storeu_si256((__m256i *)lanes + i, pairs[i]);
}

__attribute__((target("avx512f,vpclmulqdq"))) static inline __m512i crc_fold_wide(__m512i lanes, __m128i by, __m512i onto)
{
    __m512i each = _mm512_broadcast_i32x4(by);
    return _mm512_ternarylogic_epi64(_mm512_clmulepi64_epi128(lanes, each, 0x00),
                                     _mm512_clmulepi64_epi128(lanes, each, 0x11), onto, 0x96);
}

/* Even and odd rounds are folded apart, so that neither waits for the other's multiplication. */
__attribute__((target("avx512f,vpclmulqdq"))) static void crc_fold_at_once(__m128i lanes[4], const uint8_t *data,
                                                                           size_t rounds)
{
    __m512i even = _mm512_inserti64x4(_mm512_castsi256_si512(_mm256_set_m128i(lanes[1], lanes[0])),
                                      _mm256_set_m128i(lanes[3], lanes[2]), 1);
    if (rounds && rounds % 2 == 0) {
        even = crc_fold_wide(even, crc_skip_four, _mm512_loadu_si512(data));
        data += 64, rounds--;
    }
    if (rounds) {
        __m512i odd = _mm512_loadu_si512(data);
        for (data += 64; rounds > 1; data += 128, rounds -= 2) {
            even = crc_fold_wide(even, crc_skip_eight, _mm512_loadu_si512(data));
            odd = crc_fold_wide(odd, crc_skip_eight, _mm512_loadu_si512(data + 64));
        }
        even = crc_fold_wide(even, crc_skip_four, odd);
    }
    _mm512_storeu_si512(lanes, even);
}

static FoldFour *crc_fold_four = crc_fold_singly;

/* Folds the data down to 16 bytes with the same remainder, and leaves the rest to the tables. */
__attribute__((target("pclmul"))) static uint32_t crc_by_folding(uint32_t crc, const uint8_t *data, size_t size)
{
    if (size < 64)
        return crc_by_tables(crc, data, size);
    __m128i lanes[4];
    for (int i = 0; i < 4; i++)
        lanes[i] = _mm_loadu_si128((const __m128i *)(data + 16 * i));
    lanes[0] = _mm_xor_si128(lanes[0], _mm_cvtsi32_si128((int)crc));
    crc_fold_four(lanes, data + 64, size / 64 - 1);
    for (int i = 1; i < 4; i++)
        lanes[0] = crc_fold(lanes[0], crc_skip_one, lanes[i]);
    for (data += size / 64 * 64, size %= 64; size >= 16; data += 16, size -= 16)
        lanes[0] = crc_fold(lanes[0], crc_skip_one, _mm_loadu_si128((const __m128i *)data));
    return crc_by_tables(crc_by_tables(0, (const uint8_t *)lanes, 16), data, size);
}

static void crc_pick_fastest(void)
{
    crc_skip_one = _mm_set_epi64x(crc_power_of_x(128 - 32), crc_power_of_x(128 + 32));
    crc_skip_four = _mm_set_epi64x(crc_power_of_x(512 - 32), crc_power_of_x(512 + 32));
    crc_skip_eight = _mm_set_epi64x(crc_power_of_x(1024 - 32), crc_power_of_x(1024 + 32));
    if (__builtin_cpu_supports("pclmul"))
        crc_update = crc_by_folding;
    if (__builtin_cpu_supports("avx2") && __builtin_cpu_supports("vpclmulqdq"))
        crc_fold_four = __builtin_cpu_supports("avx512f") ? crc_fold_at_once : crc_fold_in_pairs;
}
#else
static void crc_pick_fastest(void) {}
#endif

static void crc_setup(void)
{
    for (uint32_t byte = 0; byte < 256; byte++) {
        uint32_t value = byte;
        for (int table = 0; table < 8; table++) {
            for (int bit = 0; bit < 8; bit++)
                value = crc_times_x(value);
            crc_tables[table][byte] = value;
        }
    }
    crc_pick_fastest();
}

/* Of a head and a body, which need not be neighbours. */
static uint32_t crc32_of(const uint8_t *head, size_t head_size, const uint8_t *body, size_t body_size)
{
    return ~crc_update(crc_update(~0u, head, head_size), body, body_size);
}
