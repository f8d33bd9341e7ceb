/* The loops of the headers for Python. Each call checks the sizes of its buffers and frees the GIL. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "_imputers.h"
#include "_rows.h"
#include "_joint.h"

#define SHAPE(s) &s.chains, &s.bins, &s.width, &s.rows
#define RUN(room, statement) \
    if (room) { Py_BEGIN_ALLOW_THREADS statement; Py_END_ALLOW_THREADS }

/* Room for a loop, if the sizes are ``sound`` and each buffer has so many words of four bytes. */
static void *prepare(int sound, const Py_buffer *views, const double *words, int count,
                     double bytes) {
    for (int k = 0; k < count; k++) sound &= (double)views[k].len == 4 * words[k];
    if (!sound) {
        PyErr_SetString(PyExc_ValueError, "The arrays do not fit the stated shapes.");
        return NULL;
    }
    void *room = bytes < (double)PY_SSIZE_T_MAX ? malloc((size_t)bytes + 1) : NULL;
    if (!room) PyErr_NoMemory();
    return room;
}

static PyObject *finish(void *room, Py_buffer *views, int count) {
    PyObject *result = room ? Py_BuildValue("") : NULL;
    for (int k = 0; k < count; k++) PyBuffer_Release(views + k);
    free(room);
    return result;
}

static int is_sound(Shape s) { return s.chains > 0 && s.bins > 0 && s.width > 0 && s.rows >= 0; }

static int are_below(const int64_t *places, Size count, Size end) {
    int sound = 1;
    for (Size i = 0; i < count; i++) sound &= (uint64_t)places[i] < (uint64_t)end;
    return sound;
}

static PyObject *gather(PyObject *module, PyObject *arguments) {
    Size all, known;
    int halves;
    Py_buffer v[4];
    if (!PyArg_ParseTuple(arguments, "(nn)py*y*y*w*", &all, &known, &halves, v, v + 1, v + 2, v + 3))
        return NULL;
    Size count = v[1].len / 8, rows = v[2].len / 8;
    double words[] = {(halves ? 0.5 : 1) * all * known, 2. * count, 2. * rows, (double)count * rows};
    int sound = all >= 0 && are_below(v[1].buf, count, all) && are_below(v[2].buf, rows, known);
    void *room = prepare(sound, v, words, COUNT(v), 0);
    RUN(room, gather_loop(count, known, rows, halves, v[0].buf, v[1].buf, v[2].buf, v[3].buf));
    return finish(room, v, COUNT(v));
}

/* The offset may be empty, and so may the weights with the bins. The sums start at zero. */
static PyObject *residuals(PyObject *module, PyObject *arguments) {
    Binned b;
    Py_buffer v[9];
    if (!PyArg_ParseTuple(arguments, "(nnn)y*y*y*y*y*y*w*w*w*", &b.count, &b.width, &b.rows, v,
                          v + 1, v + 2, v + 3, v + 4, v + 5, v + 6, v + 7, v + 8))
        return NULL;
    double count = (double)b.count, width = (double)b.width, n = (double)b.rows;
    double offset = v[3].len ? count * n : 0, seen = v[5].len ? n : 0;
    double words[] = {count * width, count, width * n, offset, seen, seen / 4,
                      2 + 2 * count, count * n, width * n};
    b.shapes = v[0].buf, b.base = v[1].buf, b.slopes = v[2].buf, b.weights = v[4].buf;
    b.offset = v[3].len ? v[3].buf : NULL, b.bins = v[5].len ? v[5].buf : NULL;
    int sound = b.count > 0 && b.width > 0 && b.rows >= 0;
    for (Size i = 0; i < v[5].len; i++) sound &= b.bins[i] < b.count;
    Lanes *room = prepare(sound, v, words, COUNT(v), (2 * count + width + 1) * sizeof(Lanes));
    RUN(room, residuals_loop(b, v[6].buf, v[7].buf, v[8].buf, room));
    return finish(room, v, COUNT(v));
}

static PyObject *logs(PyObject *module, PyObject *arguments) {
    Offered s;
    Py_buffer v[4];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*y*w*", &s.count, &s.own, &s.rows, &s.period, v,
                          v + 1, v + 2, v + 3))
        return NULL;
    double count = (double)s.count, own = (double)s.own, n = (double)s.rows;
    double words[] = {own * count * (s.period + (double)LANES), own * n, n, count * n};
    void *room = prepare(s.count > 0 && s.own >= 0 && s.period > 0, v, words, COUNT(v), 0);
    RUN(room, logs_loop(s, v[0].buf, v[1].buf, v[2].buf, v[3].buf));
    return finish(room, v, COUNT(v));
}

/* The shapes are d by bins. */
static PyObject *draw(PyObject *module, PyObject *arguments) {
    Shape s;
    Py_buffer v[5];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*y*y*w*", SHAPE(s), v, v + 1, v + 2, v + 3, v + 4))
        return NULL;
    double n = (double)s.chains * s.rows, bins = (double)s.bins, width = (double)s.width;
    double words[] = {2 * bins * width, 2 * bins * s.chains, 2 * n * width, 2 * n, 2 * n};
    double *room = prepare(is_sound(s), v, words, COUNT(v), bins * sizeof(double));
    RUN(room, draw_loop(s, v[0].buf, v[1].buf, v[2].buf, v[3].buf, v[4].buf, room));
    return finish(room, v, COUNT(v));
}

static PyObject *search(PyObject *module, PyObject *arguments) {
    Py_buffer v[3];
    if (!PyArg_ParseTuple(arguments, "y*y*w*", v, v + 1, v + 2)) return NULL;
    Size size = v[0].len / 8, count = v[1].len / 8;
    double words[] = {2. * size, 2. * count, 2. * count};
    Size steps = 8 * count > size ? MIN(size, count) + 1 : 1; /* few values would not repay them */
    Size *room = prepare(1, v, words, COUNT(v), (steps + 1.) * sizeof(Size));
    RUN(room, search_loop(v[0].buf, size, v[1].buf, count, v[2].buf, steps, room));
    return finish(room, v, COUNT(v));
}

/* The weights may be empty. */
static PyObject *products(PyObject *module, PyObject *arguments) {
    Size left, right, rows;
    Py_buffer v[4];
    if (!PyArg_ParseTuple(arguments, "(nnn)y*y*y*w*", &left, &right, &rows, v, v + 1, v + 2, v + 3))
        return NULL;
    double words[] = {2. * left * rows, 2. * right * rows, v[2].len ? 2. * rows : 0,
                      2. * left * right};
    double *weights = v[2].len ? v[2].buf : NULL;
    void *room = prepare(left >= 0 && right >= 0, v, words, COUNT(v), 0);
    RUN(room, products_loop(left, right, rows, v[0].buf, v[1].buf, weights, v[3].buf));
    return finish(room, v, COUNT(v));
}

/* The weights may be empty. The first cell of the result is the log-likelihood. */
static PyObject *logit(PyObject *module, PyObject *arguments) {
    Py_buffer v[4];
    if (!PyArg_ParseTuple(arguments, "y*y*y*w*", v, v + 1, v + 2, v + 3)) return NULL;
    Size rows = v[0].len / 8;
    double words[] = {2. * rows, 2. * rows, v[2].len ? 2. * rows : 0, 2 + 4. * rows};
    double *out = v[3].buf, *weights = v[2].len ? v[2].buf : NULL;
    void *room = prepare(1, v, words, COUNT(v), 0);
    RUN(room, *out = logit_loop(rows, v[0].buf, v[1].buf, weights, out + 1, out + 1 + rows));
    return finish(room, v, COUNT(v));
}

static PyObject *normal_mixture(PyObject *module, PyObject *arguments) {
    Py_buffer v[6];
    if (!PyArg_ParseTuple(arguments, "y*y*y*y*y*w*", v, v + 1, v + 2, v + 3, v + 4, v + 5))
        return NULL;
    Size scales = v[0].len / 8, rows = v[3].len / 8;
    double words[] = {2. * scales, 2. * scales, 2. * TAIL_TERMS, 2. * rows, 2. * rows, 10. * rows};
    void *room = prepare(1, v, words, COUNT(v), 0);
    RUN(room, mixture_loop(scales, rows, v[0].buf, v[1].buf, v[2].buf, v[3].buf, v[4].buf, v[5].buf));
    return finish(room, v, COUNT(v));
}

#define METHOD(name) {#name, name, METH_VARARGS, NULL}
static PyMethodDef methods[] = {
    METHOD(gather),   METHOD(residuals), METHOD(draw),           METHOD(search),
    METHOD(products), METHOD(logit),     METHOD(normal_mixture), METHOD(logs),
    {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
