/* The loops of the headers for Python. Each call checks the sizes of its buffers and frees the GIL. */
#define Py_LIMITED_API 0x030B0000
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdlib.h>

#include "_imputers.h"
#include "_rows.h"
#include "_joint.h"

#define SHAPE(s) &s.chains, &s.bins, &s.width, &s.rows
#define CODED(t) &t.chains, &t.variables, &t.columns, &t.rows, &t.known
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

/* Of an array that may be empty, the part from some cell on. */
static const float *optional(Py_buffer view, Size start) {
    return view.len ? (float *)view.buf + start : NULL;
}

static PyObject *logistic(PyObject *module, PyObject *arguments) {
    Shape s;
    Py_buffer v[3];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*w*", SHAPE(s), v, v + 1, v + 2)) return NULL;
    double n = (double)s.chains * s.rows, bins = (double)s.bins, width = (double)s.width;
    double words[] = {bins * width, n * width, n * bins};
    Lanes *room = prepare(is_sound(s), v, words, COUNT(v), width * sizeof(Lanes));
    RUN(room, logistic_loop(s, v[0].buf, v[1].buf, v[2].buf, room));
    return finish(room, v, COUNT(v));
}

/* The factor may be empty. */
static PyObject *odds(PyObject *module, PyObject *arguments) {
    Shape s;
    Py_buffer v[5];
    if (!PyArg_ParseTuple(arguments, "(nnnn)y*y*y*y*w*", SHAPE(s), v, v + 1, v + 2, v + 3, v + 4))
        return NULL;
    double n = (double)s.chains * s.rows, bins = (double)s.bins, width = (double)s.width;
    double words[] = {bins * width, bins * s.chains, n * width, v[3].len ? n * bins : 0, n * bins};
    Lanes *room = prepare(is_sound(s), v, words, COUNT(v), (width + bins) * sizeof(Lanes));
    RUN(room, odds_loop(s, v[0].buf, v[1].buf, v[2].buf, optional(v[3], 0), v[4].buf, room));
    return finish(room, v, COUNT(v));
}

/* The shifts and the factor may be empty, and the chains may share one row of bins. */
static PyObject *deviance(PyObject *module, PyObject *arguments) {
    Shape s;
    Size q, shared;
    Py_buffer v[10];
    if (!PyArg_ParseTuple(arguments, "(nnnnnn)y*y*y*y*y*y*y*y*w*w*", SHAPE(s), &q, &shared, v,
                          v + 1, v + 2, v + 3, v + 4, v + 5, v + 6, v + 7, v + 8, v + 9))
        return NULL;
    double m = (double)s.chains, n = m * s.rows, bins = (double)s.bins, width = (double)s.width;
    int own_bins = v[7].len == 8 * n;
    double words[] = {bins * width, bins * m, m * width * q, n * q,
                      v[4].len ? n * width : 0, v[5].len ? n * bins : 0, n,
                      2 * (own_bins ? n : s.rows), n * width, 2 * m * (1 + bins + width * q)};
    double bytes = (width + 2 * bins + q) * sizeof(Lanes) + width * q * sizeof(Quarter);
    Lanes *room = prepare(is_sound(s) && 0 <= shared && shared <= q, v, words, COUNT(v), bytes);
    if (room) {
        Py_BEGIN_ALLOW_THREADS
        for (Size c = 0, row = 0; c < s.chains; c++, row += s.rows) {
            Regression r = {q, shared, s.chains * s.rows, v[0].buf, optional(v[1], c * s.bins),
                            optional(v[2], c * s.width * q), optional(v[3], row),
                            optional(v[4], row * s.width), optional(v[5], row * s.bins),
                            optional(v[6], row), (int64_t *)v[7].buf + own_bins * row,
                            (float *)v[8].buf + row * s.width,
                            (double *)v[9].buf + c * (1 + s.bins + s.width * q)};
            deviance_loop(s, r, room);
        }
        Py_END_ALLOW_THREADS
    }
    return finish(room, v, COUNT(v));
}

static PyObject *invert(PyObject *module, PyObject *arguments) {
    Shape s = {.width = 1};
    Py_buffer v[3];
    if (!PyArg_ParseTuple(arguments, "(nnn)y*y*w*", &s.chains, &s.bins, &s.rows, v, v + 1, v + 2))
        return NULL;
    double n = (double)s.chains * s.rows, words[] = {n * s.bins, n, 2 * n};
    Lanes *room = prepare(is_sound(s), v, words, COUNT(v), (double)s.bins * sizeof(Lanes));
    RUN(room, invert_loop(s, v[0].buf, v[1].buf, v[2].buf, room));
    return finish(room, v, COUNT(v));
}

/* The scores are d by bins. */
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

/* Takes the first four buffers, and says whether they fit. */
static int read_coded(Coded *t, const Py_buffer *v) {
    t->table = v[0].buf, t->where = v[1].buf, t->codes = v[2].buf, t->chosen = v[3].buf;
    t->cells = v[0].len / 4;
    int sound = t->chains > 0 && t->variables > 0 && t->cells >= CODES &&
                v[1].len == 24. * t->columns && v[3].len == 8. * t->rows &&
                v[2].len == 2. * t->variables * t->chains * t->known;
    return sound && are_below(t->chosen, t->rows, t->known);
}

static PyObject *look_up(PyObject *module, PyObject *arguments) {
    Coded t;
    Py_buffer v[5];
    if (!PyArg_ParseTuple(arguments, "(nnnnn)y*y*y*y*w*", CODED(t), v, v + 1, v + 2, v + 3, v + 4))
        return NULL;
    double n = (double)t.chains * t.rows, words[] = {n * t.columns};
    uint16_t *room = prepare(read_coded(&t, v), v + 4, words, 1, n * sizeof(uint16_t));
    RUN(room, look_up_loop(t, v[4].buf, room));
    return finish(room, v, COUNT(v));
}

static PyObject *look_up_product(PyObject *module, PyObject *arguments) {
    Coded t;
    Size width;
    Py_buffer v[6];
    if (!PyArg_ParseTuple(arguments, "(nnnnn)y*y*y*y*ny*w*", CODED(t), v, v + 1, v + 2, v + 3,
                          &width, v + 4, v + 5))
        return NULL;
    double count = (double)t.chains * width, words[] = {count * t.columns, count * t.rows};
    float *room = prepare(read_coded(&t, v) && width > 0, v + 4, words, 2, CODES * sizeof(float));
    RUN(room, look_up_product_loop(t, width, v[4].buf, v[5].buf, room));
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

static PyObject *descend(PyObject *module, PyObject *arguments) {
    Size nodes, rows, width;
    Py_buffer v[5];
    if (!PyArg_ParseTuple(arguments, "(nnn)y*y*y*y*w*", &nodes, &rows, &width, v, v + 1, v + 2,
                          v + 3, v + 4))
        return NULL;
    double words[] = {(double)nodes, 2. * nodes, 2. * nodes, (double)rows * width, 2. * rows};
    void *room = prepare(nodes > 0 && width > 0, v, words, COUNT(v), 0);
    RUN(room, descend_loop(nodes, rows, width, v[0].buf, v[1].buf, v[2].buf, v[3].buf, v[4].buf));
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
    METHOD(logistic), METHOD(odds),     METHOD(deviance),        METHOD(invert),
    METHOD(draw),     METHOD(look_up),  METHOD(look_up_product), METHOD(search),
    METHOD(descend),  METHOD(products), METHOD(normal_mixture),
    METHOD(logit),    {NULL}};
static struct PyModuleDef definition = {PyModuleDef_HEAD_INIT, "_compiled", NULL, 0, methods};

PyMODINIT_FUNC PyInit__compiled(void) { return PyModuleDef_Init(&definition); }
