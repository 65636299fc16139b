/* recvmmsg and sendmmsg, which Python lacks. Linux only: elsewhere this fails to build, as it should. */
#include "../batch.h"

#include <errno.h>
#include <netinet/in.h>
#include <netinet/udp.h>
#include <sys/socket.h>

#ifndef UDP_GRO
#define UDP_GRO 104
#endif
#ifndef UDP_SEGMENT
#define UDP_SEGMENT 103
#endif

enum { SLOTS = 256, FIRST_SLOTS = 16 }; /* of the arena, and of a first read, after which their yield is known */
enum { STRIDE = 65536 + 64 };           /* odd, which spreads the slots over the cache's sets */
enum { SEGMENTS = 64, SEGMENTED_BYTES = 65000 }; /* the most in one message */
enum { MESSAGES = 128, VECTORS = 1024 };         /* the most in one send */

typedef struct {
    struct sockaddr_in6 source;
    struct iovec buffer;
    _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(struct timespec)) + 2 * CMSG_SPACE(sizeof(int))];
    double arrived; /* 0 where unknown */
    uint32_t size, segment, datagrams;
} Slot;

typedef struct {
    Slot slots[SLOTS];
    size_t filled, datagrams;
    uint32_t overflows;
    int error, emptied;
} Reading;

static void take_message(Reading *reading, struct mmsghdr *message)
{
    Slot *slot = reading->slots + reading->filled++;
    int segment = 0;
    for (struct cmsghdr *item = CMSG_FIRSTHDR(&message->msg_hdr); item; item = CMSG_NXTHDR(&message->msg_hdr, item)) {
        struct timespec time;
        if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SCM_TIMESTAMPNS &&
            item->cmsg_len == CMSG_LEN(sizeof time)) {
            memcpy(&time, CMSG_DATA(item), sizeof time);
            slot->arrived = time.tv_sec + time.tv_nsec / 1e9;
        } else if (item->cmsg_len != CMSG_LEN(sizeof(int))) {
            continue;
        } else if (item->cmsg_level == SOL_SOCKET && item->cmsg_type == SO_RXQ_OVFL) {
            memcpy(&reading->overflows, CMSG_DATA(item), sizeof reading->overflows);
        } else if (item->cmsg_level == IPPROTO_UDP && item->cmsg_type == UDP_GRO) {
            memcpy(&segment, CMSG_DATA(item), sizeof segment);
        }
    }
    slot->size = message->msg_len;
    slot->segment = segment > 0 ? (uint32_t)segment : slot->size;
    slot->datagrams = slot->size ? (slot->size - 1) / slot->segment + 1 : 1;
    reading->datagrams += slot->datagrams;
}

static void read_messages(int descriptor, char *arena, size_t count, Reading *reading)
{
    struct mmsghdr messages[SLOTS];
    for (size_t i = 0, at = reading->filled; i < count; i++, at++) {
        Slot *slot = reading->slots + at;
        *slot = (Slot){.buffer = {arena + at * STRIDE, STRIDE}};
        messages[i].msg_hdr = (struct msghdr){
            .msg_name = &slot->source,
            .msg_namelen = sizeof slot->source,
            .msg_iov = &slot->buffer,
            .msg_iovlen = 1,
            .msg_control = slot->control,
            .msg_controllen = sizeof slot->control,
        };
    }
    int got = recvmmsg(descriptor, messages, count, MSG_DONTWAIT, NULL);
    reading->error = got < 0 && errno != EAGAIN ? errno : 0;
    reading->emptied = got < (int)count;
    for (int i = 0; i < got; i++)
        take_message(reading, messages + i);
}

/* One group: the slots from `first` to `stop`, with the kernel's coalescing undone. */
static PyObject *make_group(const Slot *slots, size_t first, size_t stop, size_t datagrams)
{
    PyObject *table = PyBytes_FromStringAndSize(NULL, datagrams * sizeof(Span));
    if (!table)
        return NULL;
    Span *span = (Span *)PyBytes_AsString(table);
    Py_ssize_t bytes = 0;
    for (size_t i = first; i < stop; bytes += slots[i++].size)
        for (uint32_t n = 0, at = 0; n < slots[i].datagrams; n++, at += slots[i].segment)
            *span++ = (Span){i * STRIDE + at, Py_MIN(slots[i].segment, slots[i].size - at)};
    return Py_BuildValue("y#Nndd", &slots[first].source, (Py_ssize_t)sizeof slots->source, table, bytes,
                         slots[first].arrived, slots[stop - 1].arrived);
}

static PyObject *make_groups(const Reading *reading)
{
    const Slot *slots = reading->slots;
    PyObject *groups = PyList_New(0);
    for (size_t first = 0, stop = 0; groups && first < reading->filled; first = stop) {
        size_t datagrams = 0;
        while (stop < reading->filled && !memcmp(&slots[first].source, &slots[stop].source, sizeof slots->source))
            datagrams += slots[stop++].datagrams;
        append_or_clear(&groups, make_group(slots, first, stop, datagrams));
    }
    return groups;
}

static PyObject *receive(PyObject *module, PyObject *args)
{
    int descriptor;
    Py_buffer arena;
    unsigned short enough;
    if (!PyArg_ParseTuple(args, "iw*H", &descriptor, &arena, &enough))
        return NULL;
    if (arena.len < SLOTS * STRIDE) {
        PyBuffer_Release(&arena);
        return PyErr_Format(PyExc_ValueError, "the arena needs %d bytes", SLOTS * STRIDE);
    }
    Reading reading;
    reading.filled = reading.datagrams = reading.overflows = 0;
    Py_BEGIN_ALLOW_THREADS
    read_messages(descriptor, arena.buf, FIRST_SLOTS, &reading);
    if (!reading.emptied && reading.datagrams < enough) {
        size_t count = (enough - reading.datagrams) * FIRST_SLOTS / reading.datagrams + 1;
        read_messages(descriptor, arena.buf, Py_MIN(count, SLOTS - FIRST_SLOTS), &reading);
    }
    Py_END_ALLOW_THREADS
    PyBuffer_Release(&arena);
    if (reading.error && !reading.filled) { /* otherwise raising would lose what was read */
        errno = reading.error;
        return PyErr_SetFromErrno(PyExc_OSError);
    }
    return Py_BuildValue("NnIN", make_groups(&reading), (Py_ssize_t)reading.filled, reading.overflows,
                         PyBool_FromLong(!reading.emptied));
}

typedef struct {
    _Alignas(struct cmsghdr) char bytes[CMSG_SPACE(sizeof(uint16_t))];
} SegmentSize;

/* How many datagrams the kernel can take in one GSO message: all of one size, but the last may be shorter. */
static size_t count_segments(const Span *datagrams, size_t count)
{
    size_t size = datagrams->size, taken = 1;
    while (taken < count && taken < SEGMENTS && (taken + 1) * size <= SEGMENTED_BYTES &&
           datagrams[taken - 1].size == size && datagrams[taken].size && datagrams[taken].size <= size)
        taken++;
    return taken;
}

static void ask_for_segments(struct msghdr *message, SegmentSize *control, uint16_t size)
{
    message->msg_control = memset(control, 0, sizeof *control);
    message->msg_controllen = sizeof *control;
    struct cmsghdr *item = CMSG_FIRSTHDR(message);
    item->cmsg_len = CMSG_LEN(sizeof size);
    item->cmsg_level = IPPROTO_UDP;
    item->cmsg_type = UDP_SEGMENT;
    memcpy(CMSG_DATA(item), &size, sizeof size);
}

/* Datagrams that lie end to end share a vector, which the kernel copies at once. Gives how many it took. */
static size_t fill_vectors(struct iovec *vectors, const Batch *batch, size_t first, size_t count)
{
    size_t used = 0;
    for (size_t i = first; i < first + count; i++) {
        if (i == first || batch->spans[i].start != (uint64_t)batch->spans[i - 1].start + batch->spans[i - 1].size)
            vectors[used++] = (struct iovec){(void *)item_of(batch, i), 0};
        vectors[used - 1].iov_len += batch->spans[i].size;
    }
    return used;
}

static PyObject *send_batch(int descriptor, const Batch *batch, struct msghdr addressed, int segmenting)
{
    struct mmsghdr messages[MESSAGES];
    struct iovec vectors[VECTORS];
    SegmentSize controls[MESSAGES];
    size_t taken[MESSAGES + 1] = {0}; /* datagrams before each message */
    int ready = 0, sent;
    for (size_t used = 0; taken[ready] < batch->count && ready < MESSAGES && used <= VECTORS - SEGMENTS; ready++) {
        size_t at = taken[ready], count = segmenting ? count_segments(batch->spans + at, batch->count - at) : 1;
        addressed.msg_iov = vectors + used;
        used += addressed.msg_iovlen = fill_vectors(vectors + used, batch, at, count);
        messages[ready].msg_hdr = addressed;
        if (count > 1)
            ask_for_segments(&messages[ready].msg_hdr, controls + ready, batch->spans[at].size);
        taken[ready + 1] = at + count;
    }
    Py_BEGIN_ALLOW_THREADS
    sent = sendmmsg(descriptor, messages, ready, MSG_DONTWAIT);
    Py_END_ALLOW_THREADS
    if (sent < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    Py_ssize_t bytes = 0;
    for (int i = 0; i < sent; i++)
        bytes += messages[i].msg_len;
    return Py_BuildValue("nn", (Py_ssize_t)taken[sent], bytes);
}

static PyObject *send_some(PyObject *module, PyObject *args)
{
    int descriptor, segmenting;
    Batch batch;
    char *address;
    Py_ssize_t size;
    if (!PyArg_ParseTuple(args, "iO&y#p", &descriptor, to_batch, &batch, &address, &size, &segmenting))
        return NULL;
    struct msghdr addressed = {.msg_name = address, .msg_namelen = (socklen_t)size};
    PyObject *result = size > (Py_ssize_t)sizeof(struct sockaddr_storage)
                           ? refuse("the address is too long")
                           : send_batch(descriptor, &batch, addressed, segmenting);
    release_batch(&batch);
    return result;
}

static PyMethodDef methods[] = {
    {"receive", receive, METH_VARARGS,
     "Reads about `enough` datagrams into the arena. Gives (source, spans, bytes, first and last arrival) for each\n"
     "run from one source, the number of messages that held them, the socket's count of overflows, and\n"
     "whether more may be waiting."},
    {"send", send_some, METH_VARARGS,
     "Sends the first datagrams of a batch to a sockaddr, and gives their number and their bytes.\n"
     "Raises OSError only if it sent none."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, .m_name = "_mmsg", .m_methods = methods};

PyMODINIT_FUNC PyInit__mmsg(void)
{
    PyObject *module = PyModule_Create(&definition);
    if (module && (PyModule_AddIntConstant(module, "ARENA_BYTES", SLOTS * STRIDE) ||
                   PyModule_AddIntConstant(module, "SO_TIMESTAMPNS", SO_TIMESTAMPNS)))
        Py_CLEAR(module);
    return module;
}
