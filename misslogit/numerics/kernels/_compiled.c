/* The loops of the headers for Python. Each call checks the sizes of its buffers and frees the GIL. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "_imputers.h"
#include "_rows.h"
#include "_joint.h"

#define SHAPE(s) &s.chains, &s.bins, &s.width, &s.rows
#define CHOSEN(t) &t.combinations, &t.columns, &t.known, &t.rows
#define BINNED(b) &b.bins, &b.width, &b.rows, &b.own, &b.sets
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

/* Takes the first three buffers, and says whether they fit. */
static int read_chosen(Chosen *t, const Py_buffer *v) {
    t->coefs = v[0].buf, t->matrix = v[1].buf, t->chosen = v[2].buf;
    return t->combinations >= 0 && v[0].len == 4. * t->combinations * t->columns &&
           v[1].len == 4. * t->columns * t->known && v[2].len == 8. * t->rows &&
           are_below(t->chosen, t->rows, t->known);
}

static PyObject *combine(PyObject *module, PyObject *arguments) {
    Chosen t;
    Py_buffer v[4];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*y*w*", CHOSEN(t), v, v + 1, v + 2, v + 3))
        return NULL;
    double count = (double)t.combinations, words[] = {count * t.rows};
    float *room = prepare(read_chosen(&t, v), v + 3, words, 1, count * PAGE * sizeof(float));
    RUN(room, combine_loop(t, v[3].buf, room));
    return finish(room, v, COUNT(v));
}

static PyObject *cross(PyObject *module, PyObject *arguments) {
    Chosen t;
    Py_buffer v[5];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*y*y*w*", CHOSEN(t), v, v + 1, v + 2, v + 3, v + 4))
        return NULL;
    double count = (double)t.combinations, words[] = {count * t.rows, 2 * count * t.columns};
    float *room = prepare(read_chosen(&t, v), v + 3, words, 2, count * PAGE * sizeof(float));
    RUN(room, cross_loop(t, v[3].buf, v[4].buf, room));
    return finish(room, v, COUNT(v));
}

/* Takes the first seven buffers, and gives room if they fit and the others are ``sound``. */
static Lanes *read_binned(Binned *b, const Py_buffer *v, int sound) {
    b->shapes = v[0].buf, b->base = v[1].buf, b->slopes = v[2].buf, b->table = v[3].buf;
    b->now = v[4].buf, b->eta = v[5].buf, b->tilt = v[6].buf;
    double n = (double)b->rows, bins = (double)b->bins, own = (double)MAX(b->own, 0);
    double lines = (b->own + 1.) * n;
    double words[] = {bins * b->width, bins, n * b->width, own * bins * b->sets, own * n, lines, lines};
    sound &= b->bins > 0 && b->width > 0 && b->rows >= 0 && b->own >= -1 && b->sets > 0;
    return prepare(sound, v, words, COUNT(words), (double)ROOM(*b) * sizeof(Lanes));
}

static PyObject *odds(PyObject *module, PyObject *arguments) {
    Binned b;
    Py_buffer v[8];
    if (!PyArg_ParseTuple(arguments, "(nnnnn)y*y*y*y*y*y*y*w*", BINNED(b), v, v + 1, v + 2, v + 3,
                          v + 4, v + 5, v + 6, v + 7))
        return NULL;
    Lanes *room = read_binned(&b, v, v[7].len == 4. * b.bins * b.rows);
    RUN(room, odds_loop(b, v[7].buf, room));
    return finish(room, v, COUNT(v));
}

static PyObject *deviance(PyObject *module, PyObject *arguments) {
    Binned b;
    Py_buffer v[12];
    if (!PyArg_ParseTuple(arguments, "(nnnnn)y*y*y*y*y*y*y*y*y*w*w*w*", BINNED(b), v, v + 1, v + 2,
                          v + 3, v + 4, v + 5, v + 6, v + 7, v + 8, v + 9, v + 10, v + 11))
        return NULL;
    int sound = v[7].len == b.rows && v[8].len == 4. * b.rows && v[9].len == 8 * (1. + b.bins) &&
                v[10].len == v[2].len && v[11].len == v[6].len;
    Lanes *room = read_binned(&b, v, sound);
    RUN(room, deviance_loop(b, v[7].buf, v[8].buf, v[9].buf, v[10].buf, v[11].buf, room));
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
    METHOD(combine), METHOD(cross),    METHOD(odds),  METHOD(deviance),       METHOD(draw),
    METHOD(search),  METHOD(products), METHOD(logit), METHOD(normal_mixture),
    {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
