/* What the C modules share: batches as in batch.py, and sets of packets as Python's integers. */
#ifndef NCB_BATCH_H
#define NCB_BATCH_H

#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { MAX_PACKETS = 4096, MASK_BYTES = MAX_PACKETS / 8 };

typedef struct {
    uint32_t start, size;
} Span;

typedef struct {
    Py_buffer buffer;
    PyObject *table; /* bytes, so that the spans stay as they were checked */
    const Span *spans;
    size_t count, bytes;
} Batch;

static inline const uint8_t *item_of(const Batch *batch, size_t i)
{
    return (const uint8_t *)batch->buffer.buf + batch->spans[i].start;
}

static inline PyObject *refuse(const char *reason)
{
    PyErr_SetString(PyExc_ValueError, reason);
    return NULL;
}

static inline void release_batch(Batch *batch)
{
    PyBuffer_Release(&batch->buffer);
    Py_CLEAR(batch->table);
}

static inline int check_spans(Batch *batch)
{
    char *table;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(batch->table, &table, &size))
        return 0;
    batch->spans = (const Span *)table;
    batch->count = (size_t)size / sizeof(Span);
    uint64_t end = 0;
    for (size_t i = 0; i < batch->count; i++) {
        uint64_t stop = (uint64_t)batch->spans[i].start + batch->spans[i].size;
        end = stop > end ? stop : end;
        batch->bytes += batch->spans[i].size;
    }
    return (size % sizeof(Span) == 0 && end <= (uint64_t)batch->buffer.len) || refuse("a span lies outside its buffer");
}

/* An "O&" converter. The caller releases the batch. */
static inline int to_batch(PyObject *object, void *address)
{
    Batch *batch = address;
    if (object) {
        *batch = (Batch){0};
        PyObject *buffer = PyObject_GetAttrString(object, "buffer");
        int held = buffer && !PyObject_GetBuffer(buffer, &batch->buffer, PyBUF_SIMPLE);
        Py_XDECREF(buffer);
        if (held && (batch->table = PyObject_GetAttrString(object, "spans")) && check_spans(batch))
            return Py_CLEANUP_SUPPORTED;
    }
    release_batch(batch);
    return 0;
}

/* Room for a new batch. `finish_batch` gives (buffer, spans) of its first `count` items. */
typedef struct {
    PyObject *buffer, *table;
    uint8_t *bytes;
    Span *spans;
    size_t count, used;
} NewBatch;

static inline int start_batch(NewBatch *batch, size_t count, size_t bytes)
{
    *batch = (NewBatch){0};
    if (bytes > UINT32_MAX)
        return refuse("a batch holds less than 4 GiB") != NULL;
    batch->buffer = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)bytes);
    batch->table = batch->buffer ? PyBytes_FromStringAndSize(NULL, (Py_ssize_t)(count * sizeof(Span))) : NULL;
    if (!batch->table) {
        Py_CLEAR(batch->buffer);
        return 0;
    }
    batch->bytes = (uint8_t *)PyBytes_AsString(batch->buffer);
    batch->spans = (Span *)PyBytes_AsString(batch->table);
    return 1;
}

/* Counts the next `size` bytes, which have been written, as an item. */
static inline void add_item(NewBatch *batch, size_t size)
{
    batch->spans[batch->count++] = (Span){(uint32_t)batch->used, (uint32_t)size};
    batch->used += size;
}

static inline PyObject *finish_batch(NewBatch *batch)
{
    memset(batch->bytes + batch->used, 0, (size_t)PyBytes_Size(batch->buffer) - batch->used);
    PyObject *result = Py_BuildValue("Ny#n", batch->buffer, (const char *)batch->spans,
                                     (Py_ssize_t)(batch->count * sizeof(Span)), (Py_ssize_t)batch->used);
    Py_DECREF(batch->table);
    return result;
}

/* Winning the GIL back can take 5 ms, so it is released only for about 20 microseconds of copying or more. */
static inline PyThreadState *release_gil_for(size_t bytes) { return bytes >= 256 << 10 ? PyEval_SaveThread() : NULL; }

static inline void regain_gil(PyThreadState *thread)
{
    if (thread)
        PyEval_RestoreThread(thread);
}

static inline int has_bit(const uint8_t *mask, size_t bit) { return mask[bit / 8] >> bit % 8 & 1; }

static inline void set_bit(uint8_t *mask, size_t bit) { mask[bit / 8] |= 1 << bit % 8; }

static inline PyObject *mask_to_int(const uint8_t *mask, size_t bits)
{
    return PyObject_CallMethod((PyObject *)&PyLong_Type, "from_bytes", "y#s", mask, (Py_ssize_t)(bits + 7) / 8, "little");
}

/* Steals `item`, which may be NULL. On failure, clears the list. */
static inline void append_or_clear(PyObject **list, PyObject *item)
{
    if (!item || PyList_Append(*list, item) < 0)
        Py_CLEAR(*list);
    Py_XDECREF(item);
}

#endif
