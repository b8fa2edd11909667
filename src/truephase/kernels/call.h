/* How a kernel takes its arguments from Python, and gives its results back.
 *
 * A kernel first names its arguments in order, and then its results. Each letter of a shape is a
 * size, which must be the same wherever it stands. An argument of another type or layout is
 * converted. After READY a kernel touches no Python object, so other threads may run.
 *
 *     KERNEL(row_sums) {
 *         const f8 *values = IN(f8, "rc");
 *         f8 *sums = OUT(f8, "r");
 *         READY;
 *         EACH(r, SIZE('r')) ...
 *     }
 *
 * `_kernels.pyi` documents each kernel, and `tests/kernels` states each in plain NumPy.
 */
#pragma once

#define Py_LIMITED_API 0x030B0000 /* One build serves Python 3.11 and all later ones. */
#include <Python.h>
#include <math.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

/* The types have NumPy's names, which count bytes. */
typedef uint8_t b1, u1;
typedef int32_t i4;
typedef int64_t i8;
typedef float f4;
typedef double f8;
typedef struct { f4 re, im; } c8;
typedef struct { f8 re, im; } c16;
typedef enum { TYPE_b1, TYPE_u1, TYPE_i4, TYPE_i8, TYPE_f4, TYPE_f8, TYPE_c8, TYPE_c16, TYPES } Type;

#define MOST_ARRAYS 40

typedef struct {
    PyObject *const *arguments;
    Py_ssize_t given, taken, bytes, size[128];
    Py_buffer views[MOST_ARRAYS];
    PyObject *results[MOST_ARRAYS];
    void *scratch[MOST_ARRAYS];
    int view_count, result_count, scratch_count, failed;
    PyThreadState *paused;
} Call;

void *take_array(Call *call, Type type, const char *shape, int is_changed);
const i8 *take_indices(Call *call, const char *shape, i8 least, i8 stop);
f8 take_number(Call *call);
i8 take_integer(Call *call);
void *make_result(Call *call, Type type, const char *shape);
void *make_scratch(Call *call, Py_ssize_t bytes);
void require(Call *call, int holds, const char *what);
int is_ready(Call *call);

#define IN(type, shape) ((const type *)take_array(call, TYPE_##type, shape, 0))
#define IN_OUT(type, shape) ((type *)take_array(call, TYPE_##type, shape, 1))
#define INDICES(shape, least, stop) take_indices(call, shape, least, stop)
#define NUMBER take_number(call)
#define INTEGER take_integer(call)
#define OUT(type, shape) ((type *)make_result(call, TYPE_##type, shape))
#define SCRATCH(type, count) ((type *)make_scratch(call, (Py_ssize_t)sizeof(type) * (count)))
#define SIZE(letter) (call->size[letter])
#define REQUIRE(condition) require(call, condition, #condition)
#define READY if (!is_ready(call)) return
#define EACH(index, count) for (i8 index = 0, index##_stop = (count); index < index##_stop; index++)

/* Where the loader can choose, each kernel is compiled for AVX2 as well. */
#if defined(__x86_64__) && defined(__GLIBC__) && !defined(__clang__) && __GNUC__ >= 12
#define FOR_EACH_PROCESSOR __attribute__((target_clones("arch=x86-64-v3", "default")))
#define INLINE static inline __attribute__((always_inline))
#else
#define FOR_EACH_PROCESSOR
#define INLINE static inline
#endif

#define KERNEL(name)                                 \
    static void name##_body(Call *call);             \
    void kernel_##name(Call *call) { name##_body(call); } \
    FOR_EACH_PROCESSOR static void name##_body(Call *call)

#define PI 3.14159265358979323846
#define SMALLER(a, b) ((a) < (b) ? (a) : (b))
#define LARGER(a, b) ((a) > (b) ? (a) : (b))

/* Bring an angle into (-pi, pi]. */
INLINE f8 wrap(f8 angle) {
    return fabs(angle) < PI ? angle : angle - 2 * PI * ceil((angle - PI) / (2 * PI));
}

INLINE f8 dot(const f8 *first, const f8 *second, i8 count) {
    f8 sum = 0;
#pragma omp simd reduction(+ : sum)
    for (i8 k = 0; k < count; k++) sum += first[k] * second[k];
    return sum;
}

/* Both reorder the values, of which none may be NaN. The median of none is NaN. */
void sort(f8 *values, i8 count);
f8 median_of(f8 *values, i8 count);
