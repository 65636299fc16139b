/* Sealed datagrams to frames. */

static size_t header_size_of(const uint8_t *datagram)
{
    return datagram[KIND] & FROM_RECEIVER ? RECEIVER_HEADER : HEADER;
}

/* Whether item i is sealed, has room for a tag, and comes from the party and the transfer of the first. */
static int shares_origin(const Batch *batch, size_t i)
{
    const uint8_t *first = item_of(batch, 0), *datagram = item_of(batch, i);
    size_t size = batch->spans[i].size;
    return size >= HEADER + TAG && size <= LONGEST_DATAGRAM && size >= header_size_of(datagram) + TAG &&
           datagram[KIND] & SEALED && !memcmp(datagram, first, KIND) &&
           header_size_of(datagram) == header_size_of(first) &&
           !memcmp(datagram + TRANSFER, first + TRANSFER, SEQUENCE - TRANSFER) &&
           !memcmp(datagram + HEADER, first + HEADER, header_size_of(first) - HEADER);
}

static PyObject *open_batch(const Batch *batch, void *cipher)
{
    size_t count = 0, bytes = 0;
    while (count < batch->count && shares_origin(batch, count))
        bytes += batch->spans[count++].size - TAG;
    NewBatch out;
    if (!start_batch(&out, count, bytes))
        return NULL;
    size_t header_size = count ? header_size_of(item_of(batch, 0)) : 0;
    PyThreadState *thread = release_gil_for(bytes);
    for (size_t i = 0; i < count; i++) {
        const uint8_t *datagram = item_of(batch, i);
        size_t size = batch->spans[i].size - TAG;
        uint8_t *frame = memcpy(out.bytes + out.used, datagram, header_size);
        if (gcm_begin(cipher, frame, header_size) &&
            gcm_transform(cipher, frame + header_size, datagram + header_size, size - header_size) &&
            gcm_check_tag(cipher, datagram + size))
            add_item(&out, size);
    }
    regain_gil(thread);
    return Py_BuildValue("Nn", finish_batch(&out), (Py_ssize_t)count);
}

static PyObject *open_run(PyObject *module, PyObject *args)
{
    Batch batch;
    const char *key;
    Py_ssize_t key_size;
    if (!PyArg_ParseTuple(args, "O&y#", to_batch, &batch, &key, &key_size))
        return NULL;
    void *cipher = gcm_start(key, key_size, 0);
    PyObject *result = cipher ? open_batch(&batch, cipher) : NULL;
    if (cipher)
        evp.free_context(cipher);
    release_batch(&batch);
    return result;
}
