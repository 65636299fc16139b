/* Every loop over the datagrams of a batch. frames.py, sealing.py and pieces.py describe them, and stand in. */
#include "../../batch.h"

#include "crc32.h"
#include "gcm.h"
#include "index_set.h"
#include "layout.h"

#include "merging.h"
#include "opening.h"
#include "pieces.h"
#include "writing.h"

static PyObject *can_seal(PyObject *module, PyObject *unused) { return PyBool_FromLong(find_openssl()); }

static PyMethodDef methods[] = {
    {"can_seal", can_seal, METH_NOARGS, "Whether OpenSSL 3 is installed."},
    {"write", write_frames, METH_VARARGS, "A datagram for each payload of some runs, sealed if there is a key."},
    {"open_run", open_run, METH_VARARGS, "Of the datagrams in a row from one party, the genuine ones, and how many."},
    {"merge", merge, METH_VARARGS, "The frames, with neighbouring data packets of a block as one tuple."},
    {"cut_pieces", cut_pieces, METH_VARARGS, "The packets for a live stream's datagrams."},
    {"parse_pieces", parse_pieces, METH_VARARGS, "The spans of the data in a live stream's packets, and their shapes."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_frames", .m_methods = methods};

PyMODINIT_FUNC PyInit__frames(void)
{
    crc_setup();
    return PyModule_Create(&definition);
}
