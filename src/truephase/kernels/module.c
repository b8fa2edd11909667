/* The module `truephase._kernels`: the list of the kernels, and the handling of their arguments. */
#include "call.h"

#define KERNELS(X)                                                              \
    X(row_median) X(median_of_the_others) X(interpolated_mean)                  \
    X(split_variables) X(from_the_believed)                                     \
    X(shape_information) X(steps_within)                                        \
    X(frame_turns) X(turn_deviations) X(far_values)                             \
    X(phase_integral) X(phase_means) X(sign_tests) X(count_tests)               \
    X(count_marks) X(split_cells) X(plain_numbers) X(short_decimals)            \
    X(solve) X(chord_step) X(link_readings) X(epochs_of) X(load_beliefs)        \
    X(first_rotations) X(residuals) X(are_near) X(are_close_in_sum)             \
    X(shape_jumps) X(finish_states) X(blocks_times) X(blocks_power)             \
    X(largest_pairs) X(channel_changes) X(latest_levels) X(largest_of_runs)

/* Giving up the interpreter's lock for less work than this costs more than it gains. */
#define LEAST_BYTES_TO_PAUSE (1 << 17)

static const char *const NAMES[TYPES] = {"?", "u1", "i4", "i8", "f4", "f8", "c8", "c16"};
static const char *const FORMATS[TYPES] = {"?", "B", "i", sizeof(long) == 8 ? "l" : "q", "f", "d", "Zf", "Zd"};
static PyObject *dtypes[TYPES], *empty, *as_contiguous;

void require(Call *call, int holds, const char *what) {
    if (!holds && !call->failed) {
        PyErr_Format(PyExc_ValueError, "at argument %zd of a kernel, this fails: %s", call->taken, what);
        call->failed = 1;
    }
}

static PyObject *next_argument(Call *call) {
    REQUIRE(call->taken < call->given);
    return call->failed ? NULL : call->arguments[call->taken++];
}

/* Return a view of an array, or NULL if it is not of this type with its rows end to end. */
static Py_buffer *view_of(Call *call, PyObject *array, Type type, int flags) {
    Py_buffer *view = &call->views[call->view_count];
    if (PyObject_GetBuffer(array, view, flags | PyBUF_C_CONTIGUOUS | PyBUF_FORMAT)) {
        PyErr_Clear();
        return NULL;
    }
    if (strcmp(view->format, FORMATS[type]) && !(type == TYPE_i8 && !strcmp(view->format, "q"))) {
        PyBuffer_Release(view);
        return NULL;
    }
    call->view_count++;
    call->bytes += view->len;
    return view;
}

void *take_array(Call *call, Type type, const char *shape, int is_changed) {
    PyObject *array = next_argument(call);
    Py_buffer *view = array ? view_of(call, array, type, is_changed ? PyBUF_WRITABLE : 0) : NULL;
    if (array && !view && !is_changed) {
        PyObject *copy = PyObject_CallFunctionObjArgs(as_contiguous, array, dtypes[type], NULL);
        call->failed = !copy;
        view = copy ? view_of(call, copy, type, 0) : NULL;
        Py_XDECREF(copy); /* The view keeps it. */
    }
    REQUIRE(view && view->ndim == (int)strlen(shape));
    for (int axis = 0; !call->failed && shape[axis]; axis++) {
        Py_ssize_t *size = &SIZE((int)shape[axis]);
        REQUIRE(*size < 0 || *size == view->shape[axis]);
        *size = view->shape[axis];
    }
    return call->failed ? NULL : view->buf;
}

const i8 *take_indices(Call *call, const char *shape, i8 least, i8 stop) {
    const i8 *indices = IN(i8, shape);
    int are_in_range = 1;
    EACH(k, indices ? call->views[call->view_count - 1].len / 8 : 0)
        are_in_range &= (indices[k] >= least) & (indices[k] < stop);
    REQUIRE(are_in_range);
    return indices;
}

f8 take_number(Call *call) {
    PyObject *given = next_argument(call);
    f8 number = given ? PyFloat_AsDouble(given) : 0;
    call->failed |= PyErr_Occurred() != NULL;
    return number;
}

i8 take_integer(Call *call) {
    PyObject *given = next_argument(call);
    i8 number = given ? PyLong_AsLongLong(given) : 0;
    call->failed |= PyErr_Occurred() != NULL;
    return number;
}

void *make_result(Call *call, Type type, const char *shape) {
    if (call->failed) return NULL;
    PyObject *sizes = PyTuple_New(strlen(shape)), *array = NULL;
    for (int axis = 0; sizes && shape[axis]; axis++)
        PyTuple_SetItem(sizes, axis, PyLong_FromSsize_t(SIZE((int)shape[axis])));
    if (!PyErr_Occurred()) array = PyObject_CallFunctionObjArgs(empty, sizes, dtypes[type], NULL);
    Py_XDECREF(sizes);
    if ((call->failed = !array)) return NULL;
    call->results[call->result_count++] = array;
    Py_buffer *view = view_of(call, array, type, PyBUF_WRITABLE);
    REQUIRE(view != NULL);
    return view ? view->buf : NULL;
}

void *make_scratch(Call *call, Py_ssize_t bytes) {
    if (call->failed) return NULL;
    void *memory = call->scratch[call->scratch_count++] = malloc(LARGER(bytes, 0) + 64);
    if ((call->failed = !memory)) return PyErr_NoMemory();
    return (void *)(((uintptr_t)memory + 63) & ~(uintptr_t)63); /* On a cache line. */
}

int is_ready(Call *call) {
    REQUIRE(call->taken == call->given);
    if (!call->failed && call->bytes > LEAST_BYTES_TO_PAUSE) call->paused = PyEval_SaveThread();
    return !call->failed;
}

/* Return nothing, the one result, or a tuple of them. */
static PyObject *run(void (*kernel)(Call *), PyObject *const *arguments, Py_ssize_t given) {
    Call call;
    call.arguments = arguments, call.given = given, call.paused = NULL;
    call.taken = call.bytes = call.view_count = call.result_count = call.scratch_count = call.failed = 0;
    memset(call.size, -1, sizeof call.size);
    kernel(&call);
    if (call.paused) PyEval_RestoreThread(call.paused);
    EACH(k, call.view_count) PyBuffer_Release(&call.views[k]);
    EACH(k, call.scratch_count) free(call.scratch[k]);
    if (!call.failed && call.result_count < 2)
        return call.result_count ? call.results[0] : Py_NewRef(Py_None);
    PyObject *results = call.failed ? NULL : PyTuple_New(call.result_count);
    EACH(k, call.result_count) {
        if (results) PyTuple_SetItem(results, k, call.results[k]);
        else Py_DECREF(call.results[k]);
    }
    return results;
}

#define ENTRY(name)                                                                           \
    void kernel_##name(Call *call);                                                           \
    static PyObject *entry_##name(PyObject *self, PyObject *const *arguments, Py_ssize_t given) { \
        return run(kernel_##name, arguments, given);                                          \
    }
#define METHOD(name) {#name, (PyCFunction)(void (*)(void))entry_##name, METH_FASTCALL, NULL},

KERNELS(ENTRY)
static PyMethodDef methods[] = {KERNELS(METHOD){NULL, NULL, 0, NULL}};
static PyModuleDef module = {PyModuleDef_HEAD_INIT, "_kernels", NULL, -1, methods};

PyMODINIT_FUNC PyInit__kernels(void) {
    PyObject *numpy = PyImport_ImportModule("numpy");
    int is_sound = numpy && (empty = PyObject_GetAttrString(numpy, "empty")) &&
                   (as_contiguous = PyObject_GetAttrString(numpy, "ascontiguousarray"));
    EACH(type, TYPES)
        is_sound = is_sound && (dtypes[type] = PyObject_CallMethod(numpy, "dtype", "s", NAMES[type]));
    Py_XDECREF(numpy);
    return is_sound ? PyModule_Create(&module) : NULL;
}
