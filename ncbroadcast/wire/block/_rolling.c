/* The rolling hash of sketches. rolling_numpy.py is the same, slower. Hashes are in the machine's order. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

static const uint64_t FACTOR = 0x9E3779B97F4A7C15u;
enum { MOST_HASHES = 1 << 16, LEAST_SLOT_BITS = 13, EXTRA_SIEVE_BITS = 5, LARGEST_WINDOW = 8960 };

static uint64_t powers[LARGEST_WINDOW]; /* FACTOR to the LARGEST_WINDOW, and down to the first */

static uint64_t hash_of(const uint8_t *bytes, Py_ssize_t size)
{
    const uint64_t *power = powers + LARGEST_WINDOW - size;
    uint64_t hash = 0;
    for (Py_ssize_t i = 0; i < size; i++)
        hash += bytes[i] * power[i];
    return hash;
}

/* From the window at `bytes` to the next. */
static inline uint64_t roll(uint64_t hash, const uint8_t *bytes, Py_ssize_t size)
{
    return (hash + (bytes[size] - bytes[0] * powers[LARGEST_WINDOW - size])) * FACTOR;
}

static int refuse(Py_buffer *data, Py_ssize_t size, int other_fault)
{
    if (0 < size && size <= LARGEST_WINDOW && !other_fault)
        return 0;
    PyBuffer_Release(data);
    PyErr_SetString(PyExc_ValueError, "an argument is out of range");
    return 1;
}

static PyObject *take_words(uint64_t *words, Py_ssize_t count, Py_buffer *data)
{
    PyObject *result = words ? PyBytes_FromStringAndSize((char *)words, 8 * count) : PyErr_NoMemory();
    free(words);
    PyBuffer_Release(data);
    return result;
}

static PyObject *hash_packets(PyObject *module, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "y*n", &data, &size) || refuse(&data, size, 0))
        return NULL;
    Py_ssize_t count = data.len / size;
    uint64_t *hashes = calloc(count + 1, 8);
    Py_BEGIN_ALLOW_THREADS
    for (Py_ssize_t i = 0; hashes && i < count; i++)
        hashes[i] = hash_of((const uint8_t *)data.buf + i * size, size);
    Py_END_ALLOW_THREADS
    return take_words(hashes, count, &data);
}

/* The hashes that are sought, in an open-addressed table behind a sieve of one bit for each. */
typedef struct {
    int slot_bits;
    uint64_t *hashes;
    uint32_t *slots; /* one more than a hash's place, or 0 */
    uint8_t *sieve;  /* for one block's hashes, small enough to stay in the first cache */
} Table;

static uint32_t *slot_of(const Table *table, uint64_t hash)
{
    size_t at = hash >> (64 - table->slot_bits);
    while (table->slots[at] && table->hashes[table->slots[at] - 1] != hash)
        at = (at + 1) & (((size_t)1 << table->slot_bits) - 1);
    return table->slots + at;
}

static void scan(Table table, Py_ssize_t count, const uint8_t *bytes, Py_ssize_t last, Py_ssize_t size, uint64_t *ends)
{
    const int sieve_shift = 64 - table.slot_bits - EXTRA_SIEVE_BITS;
    for (Py_ssize_t i = 0; i < count; i++) {
        uint64_t bit = table.hashes[i] >> sieve_shift;
        table.sieve[bit / 8] |= 1 << bit % 8;
        *slot_of(&table, table.hashes[i]) = i + 1;
    }
    uint64_t hash = hash_of(bytes, size);
    for (Py_ssize_t at = 0;; hash = roll(hash, bytes + at++, size)) {
        uint64_t bit = hash >> sieve_shift;
        if (table.sieve[bit / 8] >> bit % 8 & 1) {
            uint32_t slot = *slot_of(&table, hash);
            if (slot && !ends[slot - 1])
                ends[slot - 1] = at + size;
        }
        if (at == last)
            break;
    }
    for (Py_ssize_t i = 0; i < count; i++) /* equal hashes share a slot */
        ends[i] = ends[*slot_of(&table, table.hashes[i]) - 1];
}

static PyObject *search(PyObject *module, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t size, length;
    const char *hashes;
    if (!PyArg_ParseTuple(args, "y*ny#", &data, &size, &hashes, &length) ||
        refuse(&data, size, length % 8 || length > 8 * MOST_HASHES))
        return NULL;
    Py_ssize_t count = length / 8;
    int bits = LEAST_SLOT_BITS;
    while (1 << bits < 2 * count)
        bits++;
    Table table = {bits, malloc(length + 1), calloc(1 << bits, 4), calloc(1 << (bits + EXTRA_SIEVE_BITS - 3), 1)};
    uint64_t *ends = table.hashes && table.slots && table.sieve ? calloc(count + 1, 8) : NULL;
    if (ends && data.len >= size) {
        memcpy(table.hashes, hashes, length);
        Py_BEGIN_ALLOW_THREADS
        scan(table, count, data.buf, data.len - size, size, ends);
        Py_END_ALLOW_THREADS
    }
    free(table.hashes);
    free(table.slots);
    free(table.sieve);
    return take_words(ends, count, &data);
}

static PyObject *anchors(PyObject *module, PyObject *args)
{
    Py_buffer data;
    Py_ssize_t size, most, count = 0;
    int bits;
    if (!PyArg_ParseTuple(args, "y*nin", &data, &size, &bits, &most) ||
        refuse(&data, size, bits < 1 || bits > 63 || most < 0 || most > MOST_HASHES))
        return NULL;
    uint64_t *found = calloc(2 * most + 1, 8);
    if (found && data.len >= size) {
        Py_BEGIN_ALLOW_THREADS
        const uint8_t *bytes = data.buf;
        uint64_t hash = hash_of(bytes, size);
        for (Py_ssize_t at = 0; count < most; hash = roll(hash, bytes + at++, size)) {
            if (hash >> (64 - bits) == 1) {
                found[2 * count] = at;
                found[2 * count++ + 1] = hash;
            }
            if (at == data.len - size)
                break;
        }
        Py_END_ALLOW_THREADS
    }
    return take_words(found, 2 * count, &data);
}

static PyMethodDef methods[] = {
    {"hash_packets", hash_packets, METH_VARARGS, "The hash of each whole packet of a size."},
    {"search", search, METH_VARARGS, "For each hash, where the first window of a size that has it ends, or 0."},
    {"anchors", anchors, METH_VARARGS, "The start and hash of the first windows whose top bits make 1."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_rolling", .m_methods = methods};

PyMODINIT_FUNC PyInit__rolling(void)
{
    uint64_t power = 1;
    for (int i = LARGEST_WINDOW; i--;)
        powers[i] = power *= FACTOR;
    return PyModule_Create(&definition);
}
