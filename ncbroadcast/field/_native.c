/* Python's way into the kernels. It checks every length and index, which the kernels then trust. */
#include "../batch.h"

#include "coefficients.h"
#include "elimination.h"
#include "product.h"

/* About 0.1 ms of work. Winning the GIL back can take 5 ms, so smaller products keep it. */
#define RELEASE_GIL_BYTES ((size_t)4 << 20)

/* An "O&" converter from a name to a kernel that this CPU can run. */
static int to_kernel(PyObject *name, void *kernel)
{
    const char *text = PyUnicode_AsUTF8AndSize(name, NULL);
    if (!text)
        return 0;
    if ((*(const gf_kernel **)kernel = gf_find_kernel(text)))
        return 1;
    PyErr_Format(PyExc_ValueError, "no kernel named %R runs on this CPU", name);
    return 0;
}

static PyObject *kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(args))
{
    PyObject *names = PyList_New(0);
    for (size_t i = 0; names && i < KERNEL_COUNT; i++)
        if (gf_kernels[i].supported())
            append_or_clear(&names, PyUnicode_FromString(gf_kernels[i].name));
    return names;
}

/* Whether `size` is count * each, without overflow. */
static int is_product(Py_ssize_t size, Py_ssize_t count, Py_ssize_t each)
{
    return each ? size % each == 0 && size / each == count : size == 0;
}

static int locate_rows(uint8_t **rows, Py_ssize_t count, PyObject *indexes, const Py_buffer *dest,
                       Py_ssize_t row_bytes)
{
    for (Py_ssize_t i = 0; i < count; i++) {
        PyObject *item = PySequence_GetItem(indexes, i);
        if (!item)
            return 0;
        Py_ssize_t index = PyNumber_AsSsize_t(item, NULL); /* Clamps, so huge is out of range. */
        Py_DECREF(item);
        if (index < 0 || index >= dest->len / row_bytes) {
            if (!PyErr_Occurred())
                refuse("dest_rows names a row outside dest");
            return 0;
        }
        rows[i] = (uint8_t *)dest->buf + index * row_bytes;
    }
    return 1;
}

static PyObject *accumulate_buffers(const gf_kernel *kernel, const Py_buffer *dest, PyObject *dest_rows,
                                    const Py_buffer *coefficients, const Py_buffer *source,
                                    Py_ssize_t row_bytes)
{
    if (row_bytes <= 0 || dest->len % row_bytes || source->len % row_bytes)
        return refuse("dest and source must be whole rows of at least one byte");
    const Py_ssize_t rows = PySequence_Size(dest_rows), columns = source->len / row_bytes;
    if (rows < 0)
        return NULL;
    if (!is_product(coefficients->len, rows, columns))
        return refuse("there must be one coefficient for each dest row and source row");

    uint8_t **targets = PyMem_New(uint8_t *, (size_t)rows);
    if (!targets)
        return PyErr_NoMemory();
    const int located = locate_rows(targets, rows, dest_rows, dest, row_bytes);
    if (located) {
        const gf_matrix_product product = {
            .dest = targets, .coefficients = coefficients->buf, .source = source->buf,
            .rows = (size_t)rows, .columns = (size_t)columns,
            .stride = (size_t)row_bytes, .bytes = (size_t)row_bytes,
        };
        const size_t terms = gf_count_above(0, coefficients->buf, (size_t)coefficients->len);
        PyThreadState *thread = terms > RELEASE_GIL_BYTES / product.bytes ? PyEval_SaveThread() : NULL;
        gf_accumulate(kernel, &product);
        regain_gil(thread);
    }
    PyMem_Free(targets);
    return located ? Py_NewRef(Py_None) : NULL;
}

static PyObject *accumulate(PyObject *Py_UNUSED(module), PyObject *args)
{
    const gf_kernel *kernel;
    Py_buffer dest, coefficients, source;
    PyObject *dest_rows;
    Py_ssize_t row_bytes;
    if (!PyArg_ParseTuple(args, "O&w*Oy*y*n:accumulate", to_kernel, &kernel, &dest, &dest_rows,
                          &coefficients, &source, &row_bytes))
        return NULL;
    PyObject *result = accumulate_buffers(kernel, &dest, dest_rows, &coefficients, &source, row_bytes);
    PyBuffer_Release(&dest);
    PyBuffer_Release(&coefficients);
    PyBuffer_Release(&source);
    return result;
}

/* A set of a block's packets. */
typedef struct {
    uint16_t members[MAX_PACKETS];
    size_t count, stop; /* `stop` follows the last member */
} Set;

/* An "O&" converter from a little-endian mask. */
static int to_set(PyObject *object, void *address)
{
    Set *set = address;
    char *mask;
    Py_ssize_t size;
    if (PyBytes_AsStringAndSize(object, &mask, &size) || (size > MASK_BYTES && !refuse("a set has too many rows")))
        return 0;
    set->count = set->stop = 0;
    for (Py_ssize_t i = 0; i < size; i++)
        for (unsigned bits = (uint8_t)mask[i]; bits; bits &= bits - 1)
            set->stop = 1 + (set->members[set->count++] = (uint16_t)(8 * i + __builtin_ctz(bits)));
    return 1;
}

static PyObject *blank(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "n:blank", &size))
        return NULL;
    return size < 0 ? refuse("a size cannot be negative") : PyByteArray_FromStringAndSize(NULL, size);
}

static PyObject *place_batch(const Py_buffer *dest, Py_ssize_t row_bytes, const Set *rows, const Batch *batch)
{
    int fits = row_bytes > 0 && rows->count == batch->count && rows->stop <= (size_t)(dest->len / row_bytes);
    for (size_t i = 0; fits && i < batch->count; i++)
        fits = batch->spans[i].size <= (size_t)row_bytes;
    if (!fits)
        return refuse("each item needs a row of dest that holds it");
    PyThreadState *thread = release_gil_for(batch->bytes);
    for (size_t i = 0; i < batch->count; i++) {
        uint8_t *row = (uint8_t *)dest->buf + (size_t)rows->members[i] * row_bytes;
        size_t size = batch->spans[i].size;
        memmove(row, item_of(batch, i), size);
        if (size < (size_t)row_bytes)
            memset(row + size, 0, row_bytes - size);
    }
    regain_gil(thread);
    return Py_NewRef(Py_None);
}

static PyObject *place(PyObject *Py_UNUSED(module), PyObject *args)
{
    Py_buffer dest;
    Py_ssize_t row_bytes;
    Set rows;
    Batch batch;
    if (!PyArg_ParseTuple(args, "w*nO&O&:place", &dest, &row_bytes, to_set, &rows, to_batch, &batch))
        return NULL;
    PyObject *result = place_batch(&dest, row_bytes, &rows, &batch);
    PyBuffer_Release(&dest);
    release_batch(&batch);
    return result;
}

static PyObject *coefficients(PyObject *Py_UNUSED(module), PyObject *args)
{
    const uint8_t *mask, *seeds;
    Py_ssize_t mask_bytes, seed_bytes;
    int packets;
    if (!PyArg_ParseTuple(args, "y#y#i:coefficients", &mask, &mask_bytes, &seeds, &seed_bytes, &packets))
        return NULL;
    if (seed_bytes % 2 || packets < 1 || mask_bytes > (packets + 7LL) / 8 ||
        (8 * mask_bytes > packets && mask[mask_bytes - 1] >> packets % 8))
        return refuse("seeds are two bytes each, and members lie within a row");
    const Py_ssize_t rows = seed_bytes ? seed_bytes / 2 : 1;
    uint32_t *members = rows <= PY_SSIZE_T_MAX / packets ? PyMem_New(uint32_t, packets) : NULL;
    PyObject *matrix = members ? PyByteArray_FromStringAndSize(NULL, rows * packets) : PyErr_NoMemory();
    if (matrix) {
        uint8_t *row = memset(PyByteArray_AsString(matrix), 0, rows * packets);
        size_t count = 0;
        for (Py_ssize_t i = 0; i < mask_bytes; i++)
            for (unsigned bits = mask[i]; bits; bits &= bits - 1)
                row[members[count++] = (uint32_t)(8 * i + __builtin_ctz(bits))] = 1;
        for (Py_ssize_t at = 0; at < seed_bytes; at += 2, row += packets)
            gf_coefficients(row, seeds + at, members, count);
    }
    PyMem_Free(members);
    return matrix;
}

typedef struct {
    const gf_kernel *kernel;
    Py_buffer matrix, states, rows;
    Set columns, unknown;
    Py_ssize_t packets;
} Elimination;

static PyObject *eliminate_rows(const Elimination *job)
{
    const size_t width = job->columns.count, packets = (size_t)job->packets;
    if (!width || (size_t)job->states.len != width || (size_t)job->matrix.len != 2 * width * width)
        return refuse("W unknowns, at least one, need W states and a matrix of W x 2W");
    if (job->packets < (Py_ssize_t)job->columns.stop || job->rows.len % job->packets)
        return refuse("equations must be whole rows, which hold all the unknowns");
    const size_t count = (size_t)job->rows.len / packets;
    PyObject *flags = PyBytes_FromStringAndSize(NULL, (Py_ssize_t)count);
    if (!flags)
        return NULL;
    char *kept = PyBytes_AsString(flags);
    uint8_t unknown[MASK_BYTES] = {0}, pivots[MASK_BYTES] = {0}, solved[MASK_BYTES] = {0}, equation[MAX_UNKNOWNS];
    uint16_t solved_columns[MAX_UNKNOWNS];
    const uint16_t *packet_of = job->columns.members;
    for (size_t i = 0; i < job->unknown.count; i++)
        set_bit(unknown, job->unknown.members[i]);
    PyThreadState *thread = count * width * width > RELEASE_GIL_BYTES ? PyEval_SaveThread() : NULL;
    for (size_t i = 0; i < count; i++) {
        uint8_t *row = (uint8_t *)job->rows.buf + i * packets;
        for (size_t column = 0; column < width; column++) {
            equation[column] = row[packet_of[column]] * has_bit(unknown, packet_of[column]);
            row[packet_of[column]] ^= equation[column];
        }
        size_t newly_solved, pivot = gf_eliminate(job->kernel, job->matrix.buf, job->states.buf, width, equation,
                                                  solved_columns, &newly_solved);
        if ((kept[i] = pivot < width))
            set_bit(pivots, packet_of[pivot]);
        while (newly_solved)
            set_bit(solved, packet_of[solved_columns[--newly_solved]]);
    }
    regain_gil(thread);
    return Py_BuildValue("NNN", flags, mask_to_int(pivots, job->columns.stop), mask_to_int(solved, job->columns.stop));
}

static PyObject *eliminate(PyObject *Py_UNUSED(module), PyObject *args)
{
    Elimination job;
    if (!PyArg_ParseTuple(args, "O&w*w*O&w*nO&:eliminate", to_kernel, &job.kernel, &job.matrix, &job.states, to_set,
                          &job.columns, &job.rows, &job.packets, to_set, &job.unknown))
        return NULL;
    PyObject *result = eliminate_rows(&job);
    PyBuffer_Release(&job.matrix);
    PyBuffer_Release(&job.states);
    PyBuffer_Release(&job.rows);
    return result;
}

static PyMethodDef methods[] = {
    {"kernels", kernels, METH_NOARGS, "The kernels that this CPU can run, fastest first."},
    {"accumulate", accumulate, METH_VARARGS, "Kernel.accumulate, on the kernel named first."},
    {"blank", blank, METH_VARARGS, "Kernel.blank."},
    {"place", place, METH_VARARGS, "Kernel.place. Here and below, a set is little-endian bytes."},
    {"coefficients", coefficients, METH_VARARGS, "Kernel.coefficients."},
    {"eliminate", eliminate, METH_VARARGS, "Kernel.eliminate, on the kernel named first."},
    {0},
};

static PyModuleDef definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "ncbroadcast.field._native",
    .m_doc = "GF(2^8) kernels in C.",
    .m_size = -1,
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__native(void)
{
    gf_build_tables();
    keccak_build_constants();
    return PyModule_Create(&definition);
}
