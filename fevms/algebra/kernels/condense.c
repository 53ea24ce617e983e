/* One front: sum its parts into [[D, U], [L, S]], and find out whether D may be eliminated. */

/* Both are measured against the sizes of the unknowns, so they hold in any units. */
static const double MOST_GROWTH = 1e4, LEAST_PIVOT = 1e-9;
enum { SHORTEST_RUN = 12 };

typedef struct {
    int64_t n, m;
    double *d, *u, *l_transposed, *s;
} Blocks;

/* Where some columns of a part go. Mostly they form long runs, which are added with wide instructions. */
typedef struct {
    int32_t *from, *to, *ends;
    int64_t count, runs;
} Route;

static inline void extend(Route *route, int32_t from, int32_t to) {
    int64_t last = route->count++ - 1;
    route->runs += last < 0 || route->from[last] != from - 1 || route->to[last] != to - 1;
    route->from[last + 1] = from, route->to[last + 1] = to, route->ends[route->runs - 1] = route->count;
}

static inline void add_row(Route route, const double *restrict from, double *restrict to) {
    if (route.count < SHORTEST_RUN * route.runs) {
        for (int64_t j = 0; j < route.count; j++) to[route.to[j]] += from[route.from[j]];
        return;
    }
    for (int64_t run = 0, start = 0; run < route.runs; start = route.ends[run++]) {
        const double *source = from + route.from[start];
        double *target = to + route.to[start];
#pragma omp simd
        for (int64_t j = 0; j < route.ends[run] - start; j++) target[j] += source[j];
    }
}

/* Add a square matrix whose unknown i goes to places[i]. work has room for 6 size numbers. */
static void add_part(Blocks b, const double *part, int64_t size, const int32_t *places, int32_t *work) {
    Route inner = {work, work + size, work + 2 * size}, outer = {work + 3 * size, work + 4 * size, work + 5 * size};
    for (int64_t j = 0; j < size; j++)
        if (places[j] >= b.n) extend(&outer, j, places[j] - b.n);
        else if (places[j] >= 0) extend(&inner, j, places[j]);
    for (int64_t i = 0; i < inner.count; i++) {
        add_row(inner, part + inner.from[i] * size, b.d + inner.to[i] * b.n);
        add_row(outer, part + inner.from[i] * size, b.u + inner.to[i] * b.m);
    }
    for (int64_t first = 0; first < outer.count; first += CACHE_LINE) { /* L is written across its rows */
        int64_t last = first + CACHE_LINE < outer.count ? first + CACHE_LINE : outer.count;
        for (int64_t i = first; i < last; i++) add_row(outer, part + outer.from[i] * size, b.s + outer.to[i] * b.m);
        for (int64_t j = 0; j < inner.count; j++) {
            double *restrict row = b.l_transposed + inner.to[j] * b.m;
            const double *restrict column = part + inner.from[j];
            for (int64_t i = first; i < last; i++) row[outer.to[i]] += column[outer.from[i] * size];
        }
    }
}

/* Factorize D, replace U by inverse(D) U, and put the columns of L in the order of the pivots. */
static int divide(Blocks b, const double *weights, int32_t *order, double *work) {
    if (lu(b.n, b.d, weights, order, work)) return SINGULAR;
    solve_lu(b.n, b.d, 0, b.u, b.m);
    int32_t *at = (int32_t *)work, *place = at + b.n;
    for (int64_t k = 0; k < b.n; k++) at[k] = place[k] = k;
    for (int64_t k = 0; k < b.n; k++) {
        int64_t from = place[order[k]];
        for (int64_t j = 0; j < b.m && from != k; j++) swap(b.l_transposed + k * b.m + j, b.l_transposed + from * b.m + j);
        place[at[from] = at[k]] = from;
    }
    return DONE;
}

/* After divide: whether L inverse(D) U stays about as large as the entries that it is taken from. */
static int is_stable(Blocks b, const double *outer_weights, double *restrict growth) {
    memset(growth, 0, b.m * sizeof *growth);
    for (int64_t k = 0; k < b.n; k++)
        for (int64_t i = 0; i < b.m; i++) growth[i] += fabs(b.l_transposed[k * b.m + i] * b.u[k * b.m + i]);
    for (int64_t i = 0; i < b.m; i++)
        if (!(growth[i] * outer_weights[i] * outer_weights[i] <= MOST_GROWTH)) return 0;
    return 1;
}

/* How many unknowns of D have a pivot, as Gauss's method finds when it takes the largest on the diagonal.
 * Those come first in order, and d is overwritten. */
static int64_t with_pivots(int64_t n, double *d, const double *weights, int32_t *order) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t j = 0; j < n; j++) d[i * n + j] *= weights[i] * weights[j];
    for (int64_t i = 0; i < n; i++) order[i] = i;
    for (int64_t k = 0; k < n; k++) {
        int64_t best = k;
        for (int64_t i = k + 1; i < n; i++)
            if (fabs(d[i * n + i]) > fabs(d[best * n + best])) best = i;
        if (!(fabs(d[best * n + best]) > LEAST_PIVOT)) return k;
        int32_t chosen = order[best];
        order[best] = order[k], order[k] = chosen;
        for (int64_t j = k; j < n; j++) swap(d + k * n + j, d + best * n + j);
        for (int64_t i = k; i < n; i++) swap(d + i * n + k, d + i * n + best);
        for (int64_t i = k + 1; i < n; i++) {
            double factor = d[i * n + k] / d[k * n + k];
#pragma omp simd
            for (int64_t j = k + 1; j < n; j++) d[i * n + j] -= factor * d[k * n + j];
        }
    }
    return n;
}
