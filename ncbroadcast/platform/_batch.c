/* recvmmsg and sendmmsg, which Python lacks. Linux only: elsewhere this fails to build, as it should. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <string.h>
#include <sys/socket.h>

#ifndef UDP_GRO
#define UDP_GRO 104
#endif
#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif

enum { MESSAGES = 64, STRIDE = 65536 + 64 }; /* the odd stride spreads the buffers over the cache's sets */
enum { SEGMENTS = 64, SEGMENTED_BYTES = 65000, DATAGRAMS = 512 }; /* the most in a message, and in a send */

typedef struct {
    struct sockaddr_in6 source;
    struct iovec buffer;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct timespec)) + 2 * CMSG_SPACE(sizeof(int))];
} Slot;

typedef struct {
    double arrived; /* 0 where unknown, as are the others */
    int segment;
    uint32_t overflows;
} Ancillary;

static Ancillary read_ancillary(struct msghdr *message)
{
    Ancillary found = {0};
    for (struct cmsghdr *item = CMSG_FIRSTHDR(message); item; item = CMSG_NXTHDR(message, item)) {
        struct timespec time;
        if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS &&
            item->cmsg_len == CMSG_LEN(sizeof time)) {
            memcpy(&time, CMSG_DATA(item), sizeof time);
            found.arrived = time.tv_sec + time.tv_nsec / 1e9;
        } else if (item->cmsg_len != CMSG_LEN(sizeof(int))) {
            continue;
        } else if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SO_RXQ_OVFL) {
            memcpy(&found.overflows, CMSG_DATA(item), sizeof found.overflows);
        } else if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == UDP_GRO) {
            memcpy(&found.segment, CMSG_DATA(item), sizeof found.segment);
        }
    }
    return found;
}

static int append_new(PyObject *list, PyObject *item)
{
    int failed = !item || PyList_Append(list, item);
    Py_XDECREF(item);
    return failed;
}

/* Undoes the kernel's coalescing. */
static int append_segments(PyObject *datagrams, const char *bytes, size_t size, size_t segment)
{
    do { /* at least once, since a datagram may be empty */
        size_t step = segment && segment < size ? segment : size;
        if (append_new(datagrams, PyBytes_FromStringAndSize(bytes, step)))
            return 1;
        bytes += step;
        size -= step;
    } while (size);
    return 0;
}

/* What one call has read so far. Datagrams in a row from one source make a group. */
typedef struct {
    PyObject *groups, *datagrams; /* `datagrams` is the group being filled, or NULL */
    struct sockaddr_in6 source;
    double arrived;
    Py_ssize_t messages, count;
    uint32_t overflows;
} Batch;

/* This and `add_message` return 0, or 1 with an exception set. */
static int close_group(Batch *batch)
{
    int failed = batch->datagrams &&
                 append_new(batch->groups, Py_BuildValue("y#Od", &batch->source, (Py_ssize_t)sizeof batch->source,
                                                        batch->datagrams, batch->arrived));
    Py_CLEAR(batch->datagrams);
    return failed;
}

static int add_message(Batch *batch, struct mmsghdr *message, const Slot *slot)
{
    if (memcmp(&batch->source, &slot->source, sizeof slot->source) && close_group(batch))
        return 1;
    if (!batch->datagrams && !(batch->datagrams = PyList_New(0)))
        return 1;
    Ancillary extra = read_ancillary(&message->msg_hdr);
    batch->source = slot->source;
    batch->arrived = extra.arrived;
    batch->overflows = extra.overflows ? extra.overflows : batch->overflows;
    batch->messages++;
    batch->count += extra.segment && message->msg_len ? (message->msg_len - 1) / extra.segment + 1 : 1;
    return append_segments(batch->datagrams, slot->buffer.iov_base, message->msg_len, extra.segment);
}

/* How many messages it added, or -1 with an exception set. */
static int receive_once(int descriptor, char *arena, Batch *batch)
{
    Slot slots[MESSAGES];
    struct mmsghdr messages[MESSAGES];
    for (int i = 0; i < MESSAGES; i++) {
        slots[i] = (Slot){.buffer = {arena + i * STRIDE, STRIDE}};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &slots[i].source,
            .msg_namelen = sizeof slots[i].source,
            .msg_iov = &slots[i].buffer,
            .msg_iovlen = 1,
            .msg_control = slots[i].control,
            .msg_controllen = sizeof slots[i].control,
        };
    }
    /* It never waits, so it keeps the GIL: winning that back would take longer than the call. */
    int count = recvmmsg(descriptor, messages, MESSAGES, MSG_DONTWAIT, NULL);
    if (count < 0 && errno != EAGAIN && !batch->messages) { /* raising later would lose what was read */
        PyErr_SetFromErrno(PyExc_OSError);
        return -1;
    }
    for (int i = 0; i < count; i++)
        if (add_message(batch, messages + i, slots + i))
            return -1;
    return count < 0 ? 0 : count;
}

static PyObject *receive(PyObject *module, PyObject *args)
{
    int descriptor;
    Py_buffer arena;
    Py_ssize_t enough;
    if (!PyArg_ParseTuple(args, "iw*n", &descriptor, &arena, &enough))
        return NULL;
    if (arena.len < MESSAGES * STRIDE) {
        PyBuffer_Release(&arena);
        return PyErr_Format(PyExc_ValueError, "the arena needs %d bytes", MESSAGES * STRIDE);
    }
    Batch batch = {.groups = PyList_New(0)};
    int count = batch.groups ? MESSAGES : -1;
    while (count == MESSAGES && batch.count < enough)
        count = receive_once(descriptor, arena.buf, &batch);
    PyBuffer_Release(&arena);
    if (count >= 0 && !close_group(&batch))
        return Py_BuildValue("NnI", batch.groups, batch.messages, batch.overflows);
    Py_XDECREF(batch.groups);
    Py_XDECREF(batch.datagrams);
    return NULL;
}

typedef struct {
    _Alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(uint16_t))];
} SegmentSize;

/* How many datagrams the kernel can take in one GSO message: all of one size, but the last may be shorter. */
static size_t count_segments(const struct iovec *datagrams, size_t count)
{
    size_t size = datagrams->iov_len, taken = 1;
    while (taken < count && taken < SEGMENTS && (taken + 1) * size <= SEGMENTED_BYTES &&
           datagrams[taken - 1].iov_len == size && datagrams[taken].iov_len && datagrams[taken].iov_len <= size)
        taken++;
    return taken;
}

static void ask_for_segments(struct msghdr *message, SegmentSize *control)
{
    uint16_t size = (uint16_t)message->msg_iov->iov_len;
    message->msg_control = memset(control, 0, sizeof *control);
    message->msg_controllen = sizeof *control;
    struct cmsghdr *item = CMSG_FIRSTHDR(message);
    item->cmsg_len = CMSG_LEN(sizeof size);
    item->cmsg_level = IPPROTO_UDP;
    item->cmsg_type = UDP_SEGMENT;
    memcpy(CMSG_DATA(item), &size, sizeof size);
}

static PyObject *send_buffers(int descriptor, struct iovec *datagrams, size_t count, struct msghdr addressed,
                              int segmenting)
{
    struct mmsghdr messages[MESSAGES];
    SegmentSize controls[MESSAGES];
    int ready = 0, sent;
    for (size_t at = 0; at < count && ready < MESSAGES; at += addressed.msg_iovlen, ready++) {
        addressed.msg_iov = datagrams + at;
        addressed.msg_iovlen = segmenting ? count_segments(datagrams + at, count - at) : 1;
        messages[ready].msg_hdr = addressed;
        if (addressed.msg_iovlen > 1)
            ask_for_segments(&messages[ready].msg_hdr, controls + ready);
    }
    Py_BEGIN_ALLOW_THREADS
    sent = sendmmsg(descriptor, messages, ready, MSG_DONTWAIT);
    Py_END_ALLOW_THREADS
    if (sent < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_ssize_t taken = 0, bytes = 0;
    for (int i = 0; i < sent; i++) {
        taken += messages[i].msg_hdr.msg_iovlen;
        bytes += messages[i].msg_len;
    }
    return Py_BuildValue("nn", taken, bytes);
}

static PyObject *send_some(PyObject *module, PyObject *args)
{
    int descriptor, segmenting;
    PyObject *list;
    char *address;
    Py_ssize_t address_size;
    if (!PyArg_ParseTuple(args, "iO!y#p", &descriptor, &PyList_Type, &list, &address, &address_size, &segmenting))
        return NULL;
    if (address_size > (Py_ssize_t)sizeof(struct sockaddr_storage))
        return PyErr_Format(PyExc_ValueError, "the address is too long");
    PyObject *held = PyList_GetSlice(list, 0, DATAGRAMS), *result = NULL; /* another thread may change the list */
    if (!held)
        return NULL;
    struct iovec datagrams[DATAGRAMS];
    Py_ssize_t count = 0, size;
    for (char *bytes; count < PyList_Size(held); count++) {
        if (PyBytes_AsStringAndSize(PyList_GetItem(held, count), &bytes, &size))
            break;
        datagrams[count] = (struct iovec){bytes, size};
    }
    if (!PyErr_Occurred()) {
        struct msghdr addressed = {.msg_name = address, .msg_namelen = (socklen_t)address_size};
        result = send_buffers(descriptor, datagrams, count, addressed, segmenting);
    }
    Py_DECREF(held);
    return result;
}

static PyMethodDef methods[] = {
    {"receive", receive, METH_VARARGS,
     "Waiting datagrams as (source, datagrams, arrival of the last) groups, the number of messages\n"
     "that held them, and the socket's count of overflows. It stops reading once it has enough."},
    {"send", send_some, METH_VARARGS,
     "Sends the first datagrams of a list to a sockaddr, and gives their number and their bytes.\n"
     "Raises OSError only if it sent none."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_batch", .m_methods = methods};

PyMODINIT_FUNC PyInit__batch(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntConstant(module, "ARENA_BYTES", MESSAGES * STRIDE) ||
                   PyModule_AddIntConstant(module, "SO_TIMESTAMPNS", SO_TIMESTAMPNS)))
        Py_CLEAR(module);
    return module;
}
