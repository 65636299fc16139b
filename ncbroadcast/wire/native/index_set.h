/* The members of a coded packet, from their form in index_set.py to a little-endian mask. */
#include "../../batch.h"

/* -1 if it runs past the end. */
static int read_varint(const uint8_t **at, const uint8_t *end)
{
    if (*at == end)
        return -1;
    int low = *(*at)++;
    if (low < 0x80)
        return low;
    return *at == end ? -1 : (low & 0x7F) | *(*at)++ << 7;
}

/* Gives what follows the set, or NULL unless it is whole, not empty, and within `packets`. */
static const uint8_t *read_set(const uint8_t *at, const uint8_t *end, int packets, uint8_t mask[MASK_BYTES])
{
    int size = (packets + 7) / 8, spare_bits = 8 * size - packets, any = 0;
    int tag = read_varint(&at, end), length = tag / 2;
    if (tag < 0 || (tag % 2 && (length > size || length > end - at)))
        return NULL;
    memset(mask, tag ? 0 : 0xFF, size);
    if (!tag) {
        mask[size - 1] >>= spare_bits;
    } else if (tag % 2) {
        memcpy(mask, at, length);
        at += length;
    } else {
        for (int index = -1; length--;) {
            int gap = read_varint(&at, end);
            if (gap < 0 || (index += gap + 1) >= packets)
                return NULL;
            mask[index / 8] |= 1 << index % 8;
        }
    }
    for (int i = 0; i < size; i++)
        any |= mask[i];
    return any && !(mask[size - 1] >> (8 - spare_bits)) ? at : NULL;
}
