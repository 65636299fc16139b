/* A live stream's datagrams to packets and back, as in pieces.py. */

enum { PIECE_HEAD = 6, HAS_EARLIER = 0x8000, HAS_LATER = 0x4000, PIECE_LENGTH = 0x3FFF };
enum { SHAPE_SHIFT = 14, MALFORMED = 4 };

static PyObject *cut_batch(const Batch *datagrams, uint32_t stamp, size_t room)
{
    size_t count = 0;
    for (size_t i = 0; i < datagrams->count; i++)
        count += datagrams->spans[i].size ? (datagrams->spans[i].size - 1) / room + 1 : 1;
    NewBatch out;
    if (!start_batch(&out, count, datagrams->bytes + count * PIECE_HEAD))
        return NULL;
    for (size_t i = 0; i < datagrams->count; i++)
        for (size_t at = 0, whole = datagrams->spans[i].size; !at || at < whole; at += room) {
            size_t size = Py_MIN(room, whole - at);
            uint8_t *packet = out.bytes + out.used;
            write_number(packet, 2, (at ? HAS_EARLIER : 0) | (at + room < whole ? HAS_LATER : 0) | size);
            write_number(packet + 2, 4, stamp);
            memcpy(packet + PIECE_HEAD, item_of(datagrams, i) + at, size);
            add_item(&out, PIECE_HEAD + size);
        }
    return finish_batch(&out);
}

static PyObject *cut_pieces(PyObject *module, PyObject *args)
{
    Batch datagrams;
    unsigned int stamp;
    int packet_size;
    if (!PyArg_ParseTuple(args, "O&Ii", to_batch, &datagrams, &stamp, &packet_size))
        return NULL;
    PyObject *result = PIECE_HEAD < packet_size && packet_size <= PIECE_HEAD + PIECE_LENGTH
                           ? cut_batch(&datagrams, stamp, packet_size - PIECE_HEAD)
                           : refuse("a packet must hold a head, and 1 to 16,383 bytes");
    release_batch(&datagrams);
    return result;
}

static PyObject *parse_batch(const Batch *packets)
{
    uint8_t shapes[MAX_PACKETS];
    Span data[MAX_PACKETS];
    for (size_t i = 0; i < packets->count; i++) {
        Span span = packets->spans[i];
        uint32_t head = span.size < PIECE_HEAD ? 0 : read_number(item_of(packets, i), 2);
        int whole = PIECE_HEAD + (head & PIECE_LENGTH) <= span.size;
        shapes[i] = whole ? head >> SHAPE_SHIFT : MALFORMED;
        data[i] = whole ? (Span){span.start + PIECE_HEAD, head & PIECE_LENGTH} : (Span){span.start, 0};
    }
    Py_ssize_t count = packets->count;
    return Py_BuildValue("y#y#", data, count * (Py_ssize_t)sizeof *data, shapes, count);
}

static PyObject *parse_pieces(PyObject *module, PyObject *args)
{
    Batch packets;
    if (!PyArg_ParseTuple(args, "O&", to_batch, &packets))
        return NULL;
    PyObject *result = packets.count <= MAX_PACKETS ? parse_batch(&packets) : refuse("more packets than a block has");
    release_batch(&packets);
    return result;
}
