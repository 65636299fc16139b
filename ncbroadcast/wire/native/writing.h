/* Runs of payloads to datagrams, each with its checksum or seal. */

typedef struct {
    unsigned char kind;
    const char *prefix, *numbers;
    Py_ssize_t prefix_size, numbers_size;
    Batch payloads;
} Run;

typedef struct {
    const uint8_t *header;
    size_t header_size;
    uint64_t sequence;
    void *cipher; /* NULL for checksums */
    NewBatch out;
} Writer;

static size_t overhead_of(const Writer *writer, const Run *run)
{
    return writer->header_size + run->prefix_size + (run->numbers_size ? NUMBER_BYTES : 0) +
           (writer->cipher ? TAG : CHECKSUM);
}

/* A payload is fetched from memory once: sealing encrypts it into place, and a checksum finds it in the cache. */
static int write_datagram(Writer *writer, const Run *run, size_t i)
{
    uint8_t *start = memcpy(writer->out.bytes + writer->out.used, writer->header, writer->header_size);
    uint8_t *body = start + writer->header_size, *payload = body + run->prefix_size;
    start[KIND] |= run->kind;
    write_number(start + SEQUENCE, HEADER - SEQUENCE, writer->sequence++);
    memcpy(body, run->prefix, run->prefix_size);
    if (run->numbers_size)
        payload = (uint8_t *)memcpy(payload, run->numbers + NUMBER_BYTES * i, NUMBER_BYTES) + NUMBER_BYTES;
    size_t size = run->payloads.spans[i].size;
    add_item(&writer->out, overhead_of(writer, run) + size);
    if (writer->cipher)
        return gcm_begin(writer->cipher, start, writer->header_size) &&
               gcm_transform(writer->cipher, body, body, payload - body) &&
               gcm_transform(writer->cipher, payload, item_of(&run->payloads, i), size) &&
               gcm_write_tag(writer->cipher, payload + size);
    memcpy(payload, item_of(&run->payloads, i), size);
    write_number(payload + size, CHECKSUM, crc32_of(start, payload - start, item_of(&run->payloads, i), size));
    return 1;
}

static PyObject *write_runs(Writer *writer, const Run *runs, size_t run_count)
{
    size_t count = 0, bytes = 0;
    for (const Run *run = runs; run < runs + run_count; run++) {
        if (run->numbers_size && (size_t)run->numbers_size != NUMBER_BYTES * run->payloads.count)
            return refuse("each payload has a number of two bytes, or none has");
        if (run->payloads.bytes > INT_MAX || run->prefix_size > LONGEST_DATAGRAM)
            return refuse("a run is too long");
        count += run->payloads.count;
        bytes += run->payloads.count * overhead_of(writer, run) + run->payloads.bytes;
    }
    if (count && (writer->sequence + count - 1) >> 48)
        return PyErr_Format(PyExc_OverflowError, "the sequence numbers have run out");
    if (!start_batch(&writer->out, count, bytes))
        return NULL;
    int written = 1;
    PyThreadState *thread = release_gil_for(bytes);
    for (const Run *run = runs; run < runs + run_count; run++)
        for (size_t i = 0; i < run->payloads.count; i++)
            written &= write_datagram(writer, run, i);
    regain_gil(thread);
    PyObject *result = finish_batch(&writer->out);
    if (written)
        return result;
    Py_XDECREF(result);
    return PyErr_Format(PyExc_RuntimeError, "OpenSSL failed to seal a datagram");
}

static PyObject *write_tuples(Writer *writer, PyObject *tuples)
{
    size_t count = PyTuple_Size(tuples), parsed = 0;
    Run *runs = PyMem_New(Run, count);
    if (!runs)
        return PyErr_NoMemory();
    for (Run *run = runs; parsed < count; parsed++, run++) {
        PyObject *tuple = PyTuple_GetItem(tuples, parsed);
        if (!(PyTuple_Check(tuple) || PyErr_Format(PyExc_TypeError, "a run is a tuple")) ||
            !PyArg_ParseTuple(tuple, "by#y#O&", &run->kind, &run->prefix, &run->prefix_size, &run->numbers,
                              &run->numbers_size, to_batch, &run->payloads))
            break;
    }
    PyObject *result = parsed == count ? write_runs(writer, runs, count) : NULL;
    while (parsed)
        release_batch(&runs[--parsed].payloads);
    PyMem_Free(runs);
    return result;
}

static PyObject *write_frames(PyObject *module, PyObject *args)
{
    Writer writer = {0};
    PyObject *list;
    const char *key;
    Py_ssize_t header_size, key_size;
    if (!PyArg_ParseTuple(args, "y#O!z#", &writer.header, &header_size, &PyList_Type, &list, &key, &key_size))
        return NULL;
    if (header_size != HEADER && header_size != RECEIVER_HEADER)
        return refuse("a header is 18 or 26 bytes");
    writer.header_size = header_size;
    writer.sequence = read_number(writer.header + SEQUENCE, HEADER - SEQUENCE);
    if (key && !(writer.cipher = gcm_start(key, key_size, 1)))
        return NULL;
    PyObject *tuples = PyList_AsTuple(list); /* holds every run, whatever becomes of the list */
    PyObject *result = tuples ? write_tuples(&writer, tuples) : NULL;
    Py_XDECREF(tuples);
    if (writer.cipher)
        evp.free_context(writer.cipher);
    return result;
}
