/* Seals and opens a burst of a sender's datagrams in one call, by the system's OpenSSL. sealing.py describes both.
 * The library is looked for at run time, so that neither building nor running needs it. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <dlfcn.h>
#include <string.h>

/* Offsets and flags, as in header.py and sealing.py. */
enum { KIND = 3, TRANSFER = 4, NONCE = 6, SEQUENCE = 12, HEAD = 18, KEY = 32, TAG = 16, LONGEST = 65536 };
enum { SEALED = 0x80, FROM_RECEIVER = 0x40 };
enum { GET_TAG = 0x10, SET_TAG = 0x11, SAME_DIRECTION = -1 }; /* as in openssl/evp.h */

static struct {
    void *(*new_context)(void);
    void (*free_context)(void *);
    const void *(*aes_256_gcm)(void);
    int (*init)(void *, const void *cipher, void *engine, const char *key, const char *nonce, int encrypt);
    int (*update)(void *, char *out, int *out_size, const char *in, int size);
    int (*final)(void *, char *out, int *out_size);
    int (*control)(void *, int request, int size, void *data);
} evp;

static int find_openssl(void)
{
    void *library = dlopen("libcrypto.so.3", RTLD_NOW);
    return library && (evp.new_context = dlsym(library, "EVP_CIPHER_CTX_new")) &&
           (evp.free_context = dlsym(library, "EVP_CIPHER_CTX_free")) &&
           (evp.aes_256_gcm = dlsym(library, "EVP_aes_256_gcm")) && (evp.init = dlsym(library, "EVP_CipherInit_ex")) &&
           (evp.update = dlsym(library, "EVP_CipherUpdate")) && (evp.final = dlsym(library, "EVP_CipherFinal_ex")) &&
           (evp.control = dlsym(library, "EVP_CIPHER_CTX_ctrl"));
}

/* Copies the header and transforms the body, of `size` bytes together. The tag follows the sealed one of the two. */
static int transform(void *context, char *out, char *in, Py_ssize_t size, int sealing)
{
    int ignored;
    memcpy(out, in, HEAD);
    return evp.init(context, NULL, NULL, NULL, in + NONCE, SAME_DIRECTION) > 0 &&
           evp.update(context, NULL, &ignored, in, HEAD) > 0 &&
           evp.update(context, out + HEAD, &ignored, in + HEAD, (int)size - HEAD) > 0 &&
           (sealing || evp.control(context, SET_TAG, TAG, in + size) > 0) &&
           evp.final(context, out + size, &ignored) > 0 && (!sealing || evp.control(context, GET_TAG, TAG, out + size) > 0);
}

static int is_like(const char *bytes, const char *model)
{
    return !memcmp(bytes, model, KIND) && (bytes[KIND] & (SEALED | FROM_RECEIVER)) == SEALED &&
           !memcmp(bytes + TRANSFER, model + TRANSFER, SEQUENCE - TRANSFER);
}

static PyObject *run(PyObject *args, int sealing)
{
    const char *key, *model;
    Py_ssize_t key_size, model_size, first;
    PyObject *list;
    if (!PyArg_ParseTuple(args, "y#y#O!n", &key, &key_size, &model, &model_size, &PyList_Type, &list, &first))
        return NULL;
    if (key_size != KEY || model_size < HEAD || first < 0)
        return PyErr_Format(PyExc_ValueError, "a key is %d bytes, a model has a header, and a list starts at 0", KEY);
    void *context = evp.new_context();
    PyObject *results = PyList_New(0);
    int going = context && evp.init(context, evp.aes_256_gcm(), NULL, key, NULL, sealing) > 0;
    for (Py_ssize_t i = first; going && results && i < PyList_Size(list); i++) {
        PyObject *item = Py_NewRef(PyList_GetItem(list, i)), *result = NULL;
        Py_ssize_t size = PyBytes_Check(item) ? PyBytes_Size(item) - (sealing ? 0 : TAG) : 0;
        going = size > HEAD && size < LONGEST && is_like(PyBytes_AsString(item), model) &&
                (result = PyBytes_FromStringAndSize(NULL, size + (sealing ? TAG : 0))) &&
                transform(context, PyBytes_AsString(result), PyBytes_AsString(item), size, sealing) &&
                !PyList_Append(results, result);
        Py_XDECREF(result);
        Py_DECREF(item);
    }
    evp.free_context(context);
    if (PyErr_Occurred())
        Py_CLEAR(results);
    return results;
}

static PyObject *seal_run(PyObject *module, PyObject *args) { return run(args, 1); }

static PyObject *open_run(PyObject *module, PyObject *args) { return run(args, 0); }

static PyMethodDef methods[] = {
    {"seal_run", seal_run, METH_VARARGS, "The frames from an index on, sealed, as far as they are the model's sender's."},
    {"open_run", open_run, METH_VARARGS, "The same for datagrams, as far as they also open."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_gcm", .m_methods = methods};

PyMODINIT_FUNC PyInit__gcm(void)
{
    return find_openssl() ? PyModule_Create(&definition) : PyErr_Format(PyExc_ImportError, "OpenSSL 3 is not installed");
}
