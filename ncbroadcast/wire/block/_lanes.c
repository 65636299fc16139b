/* SHA-256 (FIPS 180-4) of sixteen slices side by side. digest.py says when that is worth it. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <string.h>

enum { SLICES = 16, CHUNK = 64, DIGEST = 32 };

typedef void Hash(const uint8_t *data, size_t slice, uint8_t *digests);

static Hash *hashes[SLICES + 1]; /* those that this CPU runs, by how many slices they take at once */

#if defined(__x86_64__) && (__GNUC__ >= 12 || defined(__clang__))
#include <cpuid.h>

static const uint32_t initial_state[8] = {
    0x6A09E667, 0xBB67AE85, 0x3C6EF372, 0xA54FF53A, 0x510E527F, 0x9B05688C, 0x1F83D9AB, 0x5BE0CD19,
};
static const uint32_t round_constants[64] = {
    0x428A2F98, 0x71374491, 0xB5C0FBCF, 0xE9B5DBA5, 0x3956C25B, 0x59F111F1, 0x923F82A4, 0xAB1C5ED5,
    0xD807AA98, 0x12835B01, 0x243185BE, 0x550C7DC3, 0x72BE5D74, 0x80DEB1FE, 0x9BDC06A7, 0xC19BF174,
    0xE49B69C1, 0xEFBE4786, 0x0FC19DC6, 0x240CA1CC, 0x2DE92C6F, 0x4A7484AA, 0x5CB0A9DC, 0x76F988DA,
    0x983E5152, 0xA831C66D, 0xB00327C8, 0xBF597FC7, 0xC6E00BF3, 0xD5A79147, 0x06CA6351, 0x14292967,
    0x27B70A85, 0x2E1B2138, 0x4D2C6DFC, 0x53380D13, 0x650A7354, 0x766A0ABB, 0x81C2C92E, 0x92722C85,
    0xA2BFE8A1, 0xA81A664B, 0xC24B8B70, 0xC76C51A3, 0xD192E819, 0xD6990624, 0xF40E3585, 0x106AA070,
    0x19A4C116, 0x1E376C08, 0x2748774C, 0x34B0BCB5, 0x391C0CB3, 0x4ED8AA4A, 0x5B9CCA4F, 0x682E6FF3,
    0x748F82EE, 0x78A5636F, 0x84C87814, 0x8CC70208, 0x90BEFFFA, 0xA4506CEB, 0xBEF9A3F7, 0xC67178F2,
};

#define ROTATE(x, n) ((x) >> (n) | (x) << (32 - (n)))
#define PAIR(i) (i), (i) + WIDTH
#define FOUR_PAIRS(i) PAIR(i), PAIR((i) + 1), PAIR((i) + 2), PAIR((i) + 3)

#define WIDTH 8
#define NAME(name) avx2_##name
#define TARGET __attribute__((target("avx2")))
#define INTERLEAVE(i) FOUR_PAIRS(i)
#include "sha256_lanes.h"

#define WIDTH 16
#define NAME(name) avx512_##name
#define TARGET __attribute__((target("avx512f")))
#define INTERLEAVE(i) FOUR_PAIRS(i), FOUR_PAIRS((i) + 4)
#include "sha256_lanes.h"

#include "sha256_pair.h"

static int has_sha_instructions(void)
{
    unsigned a, b, c, d;
    return __get_cpuid_count(7, 0, &a, &b, &c, &d) && b & bit_SHA;
}

static void find_hashes(void)
{
    hashes[2] = has_sha_instructions() ? pair_hash : NULL;
    hashes[8] = __builtin_cpu_supports("avx2") ? avx2_hash : NULL;
    hashes[16] = __builtin_cpu_supports("avx512f") ? avx512_hash : NULL;
}
#else
static void find_hashes(void) {}
#endif

static Hash *hash_of_width(int width) { return 0 <= width && width <= SLICES ? hashes[width] : NULL; }

static PyObject *hash_slices(PyObject *module, PyObject *args)
{
    Py_buffer data;
    int width;
    if (!PyArg_ParseTuple(args, "y*i", &data, &width))
        return NULL;
    Hash *hash = hash_of_width(width);
    size_t slice = data.len / SLICES;
    uint8_t digests[SLICES * DIGEST];
    int usable = hash && data.len % (SLICES * CHUNK) == 0;
    if (usable) {
        Py_BEGIN_ALLOW_THREADS
        for (int first = 0; first < SLICES; first += width)
            hash((const uint8_t *)data.buf + first * slice, slice, digests + first * DIGEST);
        Py_END_ALLOW_THREADS
    }
    PyBuffer_Release(&data);
    if (!usable)
        return PyErr_Format(PyExc_ValueError, "need a width that runs here, and a multiple of %d bytes", SLICES * CHUNK);
    return PyBytes_FromStringAndSize((const char *)digests, sizeof digests);
}

static PyObject *has_width(PyObject *module, PyObject *args)
{
    int width;
    return PyArg_ParseTuple(args, "i", &width) ? PyBool_FromLong(hash_of_width(width) != NULL) : NULL;
}

static PyMethodDef methods[] = {
    {"has_width", has_width, METH_VARARGS, "Whether this CPU can hash that many slices at a time."},
    {"hash_slices", hash_slices, METH_VARARGS, "The digests of sixteen equal slices, `width` at a time."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_lanes", .m_methods = methods};

PyMODINIT_FUNC PyInit__lanes(void)
{
    find_hashes();
    return PyModule_Create(&definition);
}
