/* One front: sum its parts into [[D, U], [L, S]], and find out whether D may be eliminated. */

/* Both are measured against the sizes of the unknowns, so they hold in any units. */
static const double MOST_GROWTH = 1e4, LEAST_PIVOT = 1e-9;

typedef struct {
    int64_t n, m;
    double *d, *u, *l_transposed, *s;
} Blocks;

/* Add a square matrix whose unknown i goes to places[i]. work has room for 4 size numbers. */
static void add_part(Blocks to, const double *part, int64_t size, const int32_t *places, int32_t *work) {
    int32_t *inner_from = work, *inner_to = work + size, *outer_from = work + 2 * size, *outer_to = work + 3 * size;
    int64_t inner = 0, outer = 0;
    for (int64_t j = 0; j < size; j++)
        if (places[j] >= to.n) outer_from[outer] = j, outer_to[outer++] = places[j] - to.n;
        else if (places[j] >= 0) inner_from[inner] = j, inner_to[inner++] = places[j];
    for (int64_t i = 0; i < inner; i++) {
        const double *row = part + inner_from[i] * size;
        double *d = to.d + inner_to[i] * to.n, *u = to.u + inner_to[i] * to.m;
        for (int64_t j = 0; j < inner; j++) d[inner_to[j]] += row[inner_from[j]];
        for (int64_t j = 0; j < outer; j++) u[outer_to[j]] += row[outer_from[j]];
    }
    for (int64_t i = 0; i < outer; i += 2) { /* two rows share the reading of the places */
        int64_t next = i + 1 < outer ? i + 1 : i;
        const double *row = part + outer_from[i] * size, *row2 = part + outer_from[next] * size, twice = next - i;
        double *l = to.l_transposed + outer_to[i], *l2 = to.l_transposed + outer_to[next];
        double *s = to.s + outer_to[i] * to.m, *s2 = to.s + outer_to[next] * to.m;
        for (int64_t j = 0; j < inner; j++) {
            int64_t source = inner_from[j], target = inner_to[j] * to.m;
            l[target] += row[source], l2[target] += twice * row2[source];
        }
        for (int64_t j = 0; j < outer; j++) {
            int64_t source = outer_from[j], target = outer_to[j];
            s[target] += row[source], s2[target] += twice * row2[source];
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
