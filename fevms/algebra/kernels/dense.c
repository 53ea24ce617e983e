/* Dense algebra on matrices that are stored by rows. */

#include <math.h>
#include <stdlib.h>
#include <string.h>

enum { DONE, OUT_OF_MEMORY, OUT_OF_ROOM, SINGULAR };
enum { MOST_SINGLE_COLUMNS = 4, CACHE_LINE = 8, AHEAD = 768 }; /* entries that are fetched before their use */

/* On a little-endian machine, 64-bit arguments suit a BLAS with integers of either width. */
typedef const int64_t *Size;
static void (*blas_gemm)(const char *, const char *, Size, Size, Size, const double *, const double *, Size,
                         const double *, Size, const double *, double *, Size, size_t, size_t);
static void (*lapack_getrf)(Size, Size, double *, Size, void *, int64_t *);

void use_blas(uintptr_t dgemm, uintptr_t dgetrf) { blas_gemm = (void *)dgemm, lapack_getrf = (void *)dgetrf; }

typedef struct {
    const double *entries;
    int64_t height, width, stride;
} Matrix;

static inline Matrix whole(const double *entries, int64_t height, int64_t width) {
    return (Matrix){entries, height, width, width};
}

typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
#define FOUR(place) (*(Four *)(place))

/* With `way` -1 the last rows come first, so that matrices which are taken in reverse are one stream in memory. */
static inline __attribute__((always_inline)) void rows_times_vector(Matrix matrix, double sign, int way,
                                                                    const double *restrict x, double *restrict y) {
    int64_t done = 0, next = matrix.stride;
    for (; done + 4 <= matrix.height; done += 4) {
        int64_t i = way > 0 ? done : matrix.height - 4 - done;
        const double *restrict a = matrix.entries + i * next, *coming = a + (way > 0 ? 4 * next : -AHEAD);
        Four s0 = {0}, s1 = {0}, s2 = {0}, s3 = {0};
        int64_t j = 0;
        for (; j + 4 <= matrix.width; j += 4) {
            Four v = FOUR(x + j);
            __builtin_prefetch(coming + way * 4 * j), __builtin_prefetch(coming + way * (4 * j + 8));
            s0 += FOUR(a + j) * v, s1 += FOUR(a + next + j) * v;
            s2 += FOUR(a + 2 * next + j) * v, s3 += FOUR(a + 3 * next + j) * v;
        }
        Four sums = (Four){s0[0], s1[0], s2[0], s3[0]} + (Four){s0[1], s1[1], s2[1], s3[1]} +
                    ((Four){s0[2], s1[2], s2[2], s3[2]} + (Four){s0[3], s1[3], s2[3], s3[3]});
        for (; j < matrix.width; j++) sums += (Four){a[j], a[next + j], a[2 * next + j], a[3 * next + j]} * x[j];
        FOUR(y + i) += sign * sums;
    }
    for (; done < matrix.height; done++) {
        int64_t i = way > 0 ? done : matrix.height - 1 - done, j = 0;
        const double *restrict a = matrix.entries + i * next;
        Four s = {0};
        for (; j + 4 <= matrix.width; j += 4) __builtin_prefetch(a + way * (AHEAD + j)), s += FOUR(a + j) * FOUR(x + j);
        double sum = (s[0] + s[1]) + (s[2] + s[3]);
        for (; j < matrix.width; j++) sum += a[j] * x[j];
        y[i] += sign * sum;
    }
}

static inline void vector_times_rows(Matrix matrix, double sign, const double *restrict x, double *restrict y) {
    const double *restrict a = matrix.entries;
    int64_t i = 0, next = matrix.stride;
    for (; i + 4 <= matrix.height; i += 4, a += 4 * next) {
        double x0 = sign * x[i], x1 = sign * x[i + 1], x2 = sign * x[i + 2], x3 = sign * x[i + 3];
        int64_t j = 0;
        for (; j + 4 <= matrix.width; j += 4) {
            __builtin_prefetch(a + 4 * (next + j) + AHEAD), __builtin_prefetch(a + 4 * (next + j) + AHEAD + 8);
            FOUR(y + j) += (x0 * FOUR(a + j) + x1 * FOUR(a + next + j)) +
                           (x2 * FOUR(a + 2 * next + j) + x3 * FOUR(a + 3 * next + j));
        }
        for (; j < matrix.width; j++) y[j] += x0 * a[j] + x1 * a[next + j] + x2 * a[2 * next + j] + x3 * a[3 * next + j];
    }
    for (; i < matrix.height; i++, a += next) {
        double x0 = sign * x[i];
        int64_t j = 0;
        for (; j + 4 <= matrix.width; j += 4) __builtin_prefetch(a + AHEAD + j), FOUR(y + j) += x0 * FOUR(a + j);
        for (; j < matrix.width; j++) y[j] += x0 * a[j];
    }
}

/* y += sign a x, or the same with the transpose of a. */
static void add_product(Matrix a, double sign, int transpose, const double *x, double *y, int64_t columns) {
    if (!a.height || !a.width || !columns) return;
    if (columns == 1 && transpose) {
        vector_times_rows(a, sign, x, y);
    } else if (columns == 1) {
        rows_times_vector(a, sign, 1, x, y);
    } else {
        double one = 1;
        blas_gemm("N", transpose ? "T" : "N", &columns, transpose ? &a.width : &a.height,
                  transpose ? &a.height : &a.width, &sign, x, &columns, a.entries, &a.stride, &one, y, &columns, 1, 1);
    }
}

/* Some columns of an array: a few go faster one at a time, and many all at once. */
typedef struct {
    double *x;
    int64_t stride, count;
} Columns;

static int64_t columns_at_once(int64_t columns) { return columns <= MOST_SINGLE_COLUMNS ? 1 : columns; }

static inline void gather(Columns from, const int32_t *rows, int64_t count, double *restrict to) {
    if (from.count == 1)
        for (int64_t i = 0; i < count; i++) to[i] = rows[i] < 0 ? 0 : from.x[rows[i] * from.stride];
    else
        for (int64_t i = 0; i < count; i++, to += from.count)
            if (rows[i] < 0) memset(to, 0, from.count * sizeof *to);
            else memcpy(to, from.x + rows[i] * from.stride, from.count * sizeof *to);
}

static inline void scatter(const double *restrict from, const int32_t *rows, int64_t count, Columns to, int add) {
    for (int64_t i = 0; i < count; i++, from += to.count) {
        if (rows[i] < 0) continue;
        double *row = to.x + rows[i] * to.stride;
        if (to.count == 1) *row = add ? *row + *from : *from;
        else if (!add) memcpy(row, from, to.count * sizeof *row);
        else
            for (int64_t j = 0; j < to.count; j++) row[j] += from[j];
    }
}
