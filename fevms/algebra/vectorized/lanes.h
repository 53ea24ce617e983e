/* What every generated kernel starts with. A `vec` holds one number for each of LANES cells. */

#include <math.h>
#include <stdint.h>
#include <stdlib.h>

#if defined(__AVX512F__)
#define LANES 8
#define FOR_LANES(f) f(0), f(1), f(2), f(3), f(4), f(5), f(6), f(7)
#elif defined(__AVX__)
#define LANES 4
#define FOR_LANES(f) f(0), f(1), f(2), f(3)
#else
#define LANES 2
#define FOR_LANES(f) f(0), f(1)
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef int64_t mask __attribute__((vector_size(8 * LANES)));

/* An array, and for each cell the `width` positions of its entries. */
typedef struct {
    double *values;
    const int32_t *slots;
    int64_t width;
} Source;

#define EACH_LANE for (int l = 0; l < LANES; l++)
#define SPLAT(x) ((x) - (vec){0})

static inline vec v_select(mask condition, vec a, vec b) { return (vec)((condition & (mask)a) | (~condition & (mask)b)); }
static inline vec v_fabs(vec a) { return (vec)((mask)a & INT64_MAX); }
static inline vec v_fmin(vec a, vec b) { return v_select((mask)((a < b) | (b != b)), a, b); }
static inline vec v_fmax(vec a, vec b) { return v_select((mask)((a > b) | (b != b)), a, b); }

#define UNARY(f) static inline vec v_##f(vec a) { EACH_LANE a[l] = f(a[l]); return a; }
#define BINARY(f) static inline vec v_##f(vec a, vec b) { EACH_LANE a[l] = f(a[l], b[l]); return a; }
UNARY(sqrt) UNARY(exp) UNARY(log) UNARY(cos) UNARY(sin) UNARY(tan) UNARY(cosh) UNARY(sinh) UNARY(tanh)
UNARY(erf) UNARY(acos) UNARY(asin) UNARY(atan) BINARY(pow) BINARY(atan2)

#define ROW(l) array->slots + cells[l] * array->width
#define ENTRY(l) values[rows[l][place]]
#define ADD_TO_ENTRY(l) ENTRY(l) += ((const double *)from)[i * LANES + l]

static __attribute__((noinline)) void gather(const Source *array, const int64_t *cells, const int *places,
                                             int count, vec *restrict to) {
    const double *values = array->values;
    const int32_t *rows[] = {FOR_LANES(ROW)};
    for (int i = 0; i < count; i++) {
        int64_t place = places[i];
        to[i] = (vec){FOR_LANES(ENTRY)};
    }
}

/* Add to the entries of the first `used` cells. */
static __attribute__((noinline)) void scatter(const vec *restrict from, const Source *array, const int64_t *cells,
                                              int used, const int *places, int count) {
    double *values = array->values;
    const int32_t *rows[] = {FOR_LANES(ROW)};
    for (int i = 0; i < count; i++) {
        int64_t place = places[i];
        if (used == LANES) FOR_LANES(ADD_TO_ENTRY);
        else for (int l = 0; l < used; l++) values[(ROW(l))[place]] += from[i][l];
    }
}

/* Add to one row in each of `used` square matrices, from the one at `first` on. */
static __attribute__((noinline)) void add_rows(const vec *restrict from, const Source *to, int64_t first, int used,
                                               int index, const int *places, int count) {
    double *row = to->values + (first * to->width + index) * to->width;
    for (int l = 0; l < used; l++, row += to->width * to->width)
        for (int i = 0; i < count; i++) row[places[i]] += from[i][l];
}

/* out[o][m][i] (+)= the sum over k of table[k][m] in[o][k][i]. The table's rows are padded to whole blocks, and
 * the sums of one block stay in registers. */
#define CONTRACTION(name, OUTER, IN, OUT, INNER, BLOCK, ADD)                                                   \
    static __attribute__((noinline)) void name(const double *restrict table, const vec *restrict in,           \
                                               vec *restrict out) {                                            \
        enum { PADDED = (OUT + BLOCK - 1) / BLOCK * BLOCK };                                                   \
        for (int o = 0; o < OUTER; o++, in += IN * INNER, out += OUT * INNER)                                  \
            for (int i = 0; i < INNER; i++)                                                                    \
                for (int m = 0; m < OUT; m += BLOCK) {                                                         \
                    vec sums[BLOCK];                                                                           \
                    _Pragma("GCC unroll 12") for (int b = 0; b < BLOCK; b++) sums[b] = table[m + b] * in[i];   \
                    _Pragma("GCC unroll 4") for (int k = 1; k < IN; k++)                                       \
                        _Pragma("GCC unroll 12") for (int b = 0; b < BLOCK; b++)                               \
                            sums[b] += table[k * PADDED + m + b] * in[k * INNER + i];                          \
                    _Pragma("GCC unroll 12") for (int b = 0; b < BLOCK; b++) if (m + b < OUT)                  \
                        out[(m + b) * INNER + i] = ADD ? out[(m + b) * INNER + i] + sums[b] : sums[b];         \
                }                                                                                              \
    }
