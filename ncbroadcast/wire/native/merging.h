/* Frames to the data of blocks. No payload is copied. */

typedef struct {
    const uint8_t *bytes; /* NULL unless it is an intact data packet */
    Span payload;
    uint64_t sequence;
    int kind, packets, index, head_size; /* the head ends before the index or the seed, or with an XOR's members */
} Frame;

static Frame parse(const Batch *batch, size_t i, int checksum)
{
    const Frame other = {NULL};
    const uint8_t *bytes = item_of(batch, i);
    if (batch->spans[i].size <= INDEX + NUMBER_BYTES + (checksum ? CHECKSUM : 0u))
        return other;
    size_t size = batch->spans[i].size - (checksum ? CHECKSUM : 0);
    Frame frame = {
        .bytes = bytes,
        .sequence = read_number(bytes + SEQUENCE, HEADER - SEQUENCE),
        .kind = bytes[KIND] ^ (checksum ? 0 : SEALED),
        .packets = (int)read_number(bytes + PACKETS, 2),
        .index = (int)read_number(bytes + INDEX, NUMBER_BYTES),
    };
    if (memcmp(bytes, "NC\1", KIND) || frame.kind < SOURCE || frame.kind > MIX || !frame.packets ||
        frame.packets > MAX_PACKETS || (checksum && crc32_of(NULL, 0, bytes, size) != read_number(bytes + size, CHECKSUM)))
        return other;
    uint8_t mask[MASK_BYTES];
    const uint8_t *after = frame.kind != SOURCE      ? read_set(bytes + INDEX, bytes + size, frame.packets, mask)
                           : frame.index < frame.packets ? bytes + INDEX
                                                         : NULL;
    size_t at = after ? (size_t)(after - bytes) + (frame.kind == XOR ? 0 : NUMBER_BYTES) : size;
    if (at >= size)
        return other;
    frame.head_size = (int)(after - bytes);
    frame.payload = (Span){batch->spans[i].start + at, size - at};
    return frame;
}

/* Whether frames[nth] is a later packet of the same block as those before it. */
static int continues_block(const Frame *frames, size_t nth)
{
    const Frame *next = frames + nth;
    return frames->bytes && next->bytes && next->payload.size == frames->payload.size &&
           next->packets == frames->packets &&
           !memcmp(next->bytes + TRANSFER, frames->bytes + TRANSFER, SEQUENCE - TRANSFER) &&
           !memcmp(next->bytes + BLOCK, frames->bytes + BLOCK, PACKETS - BLOCK) &&
           next->sequence > next[-1].sequence && next->sequence - frames->sequence < MAX_PACKETS;
}

/* Whether it is a later source packet than the one before it, or another mix of the same members. */
static int continues_part(const Frame *next)
{
    const Frame *last = next - 1;
    if (next->kind != last->kind || next->kind == XOR)
        return 0;
    if (next->kind == SOURCE)
        return next->index > last->index;
    return next->head_size == last->head_size &&
           !memcmp(next->bytes + INDEX, last->bytes + INDEX, next->head_size - INDEX);
}

/* (members, seeds or None for sources, spans). There are at most MAX_PACKETS frames. */
static PyObject *make_part(const Frame *frames, size_t count)
{
    uint8_t mask[MASK_BYTES] = {0}, seeds[NUMBER_BYTES * MAX_PACKETS];
    Span spans[MAX_PACKETS];
    for (size_t i = 0; i < count; i++) {
        spans[i] = frames[i].payload;
        if (frames->kind == SOURCE)
            set_bit(mask, frames[i].index);
        else if (frames->kind == MIX)
            memcpy(seeds + NUMBER_BYTES * i, frames[i].bytes + frames[i].head_size, NUMBER_BYTES);
    }
    if (frames->kind != SOURCE)
        read_set(frames->bytes + INDEX, frames->bytes + frames->head_size, frames->packets, mask);
    return Py_BuildValue("Ny#y#", mask_to_int(mask, frames->packets), frames->kind == SOURCE ? NULL : seeds,
                         (Py_ssize_t)(frames->kind == MIX ? NUMBER_BYTES * count : 0), spans,
                         (Py_ssize_t)(count * sizeof(Span)));
}

static PyObject *make_merged(const Frame *frames, size_t count)
{
    PyObject *parts = PyList_New(0);
    for (size_t i = 0, length; parts && i < count; i += length) {
        for (length = 1; i + length < count && continues_part(frames + i + length);)
            length++;
        append_or_clear(&parts, make_part(frames + i, length));
    }
    if (!parts)
        return NULL;
    uint8_t sequences[MASK_BYTES] = {0};
    uint64_t last = frames[count - 1].sequence;
    for (size_t i = 0; i < count; i++)
        set_bit(sequences, last - frames[i].sequence);
    return Py_BuildValue("y#KNkiIN", frames->bytes + TRANSFER, (Py_ssize_t)(SEQUENCE - TRANSFER),
                         (unsigned long long)last, mask_to_int(sequences, last - frames->sequence + 1),
                         (unsigned long)read_number(frames->bytes + BLOCK, 4), frames->packets, frames->payload.size,
                         parts);
}

static PyObject *merge(PyObject *module, PyObject *args)
{
    Batch batch;
    int checksum;
    if (!PyArg_ParseTuple(args, "O&p", to_batch, &batch, &checksum))
        return NULL;
    Frame *frames = PyMem_New(Frame, batch.count);
    PyObject *merged = frames ? PyList_New(0) : PyErr_NoMemory();
    PyThreadState *thread = release_gil_for(checksum ? batch.bytes : 0);
    for (size_t i = 0; merged && i < batch.count; i++)
        frames[i] = parse(&batch, i, checksum);
    regain_gil(thread);
    for (size_t i = 0, length; merged && i < batch.count; i += length) {
        for (length = 1; i + length < batch.count && continues_block(frames + i, length);)
            length++;
        append_or_clear(&merged, frames[i].bytes
                                     ? make_merged(frames + i, length)
                                     : PyBytes_FromStringAndSize((const char *)item_of(&batch, i), batch.spans[i].size));
    }
    PyMem_Free(frames);
    release_batch(&batch);
    return merged;
}
