/* Offsets, kinds and flags, as in header.py and bodies.py. */
enum { KIND = 3, TRANSFER = 4, SEQUENCE = 12, HEADER = 18, RECEIVER_HEADER = 26, CHECKSUM = 4 };
enum { BLOCK = 18, PACKETS = 22, INDEX = 24, NUMBER_BYTES = 2 };
enum { SOURCE = 1, XOR = 2, MIX = 3, FROM_RECEIVER = 0x40, SEALED = 0x80 };
enum { LONGEST_DATAGRAM = 65535 };

static uint64_t read_number(const uint8_t *at, int width)
{
    uint64_t value = 0;
    while (width--)
        value = value << 8 | *at++;
    return value;
}

static void write_number(uint8_t *at, int width, uint64_t value)
{
    for (; width--; value >>= 8)
        at[width] = (uint8_t)value;
}
