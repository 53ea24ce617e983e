/* Forward and backward substitution, in place. */

enum { MOST_FETCHED = 8192 };

static inline const int32_t *unknowns_of(const Factors *factors, const Step *step) {
    return step->start < 0 ? factors->reordered + ~step->start : factors->unknowns + step->start;
}

/* The inner unknowns in the order of the pivots, which the rows of inverse(D) U and the columns of L follow. */
static inline const int32_t *pivoted(const Factors *factors, const Step *step, int32_t *list) {
    const int32_t *order = (const int32_t *)(factors->right + step->right + step->inner * step->outer);
    const int32_t *unknowns = unknowns_of(factors, step);
    for (int64_t i = 0; i < step->inner; i++) list[i] = unknowns[order[i]];
    return list;
}

/* Carry the loads of a front's inner unknowns over to its outer ones. */
static void step_forward(const Factors *factors, const Step *step, Columns x, int transpose, double *work) {
    int64_t n = step->inner, m = step->outer, k = x.count, loaded = 0;
    const int32_t *unknowns = unknowns_of(factors, step);
    const double *d = factors->left + step->left;
    double *inner = work, *outer = inner + n * k;
    gather(x, transpose ? pivoted(factors, step, (int32_t *)outer) : unknowns, n, inner);
    while (loaded < n * k && inner[loaded] == 0) loaded++;
    if (loaded == n * k) return; /* a point source touches only one front per level */
    if (!transpose) solve_lu(n, d, 0, inner, k), scatter(inner, unknowns, n, x, 0);
    gather(x, unknowns + n, m, outer);
    add_product(whole(transpose ? factors->right + step->right : d + n * n, n, m), -1, 1, inner, outer, k);
    scatter(outer, unknowns + n, m, x, 0);
}

/* Recover a front's inner unknowns from its outer ones. */
static void step_backward(const Factors *factors, const Step *step, Columns x, int transpose, double *work) {
    int64_t n = step->inner, m = step->outer, k = x.count;
    const int32_t *unknowns = unknowns_of(factors, step);
    const double *d = factors->left + step->left;
    double *inner = work, *outer = inner + n * k;
    const int32_t *by_pivot = pivoted(factors, step, (int32_t *)(outer + m * k));
    gather(x, transpose ? by_pivot : unknowns, n, inner), gather(x, unknowns + n, m, outer);
    Matrix coupling = whole(transpose ? d + n * n : factors->right + step->right, n, m);
    if (k == 1) rows_times_vector(coupling, -1, -1, outer, inner);
    else add_product(coupling, -1, 0, outer, inner, k);
    if (transpose) solve_lu(n, d, 1, inner, k);
    scatter(inner, transpose ? unknowns : by_pivot, n, x, 0);
}

/* Start to load the factors of D, which are not read in the order of their places. */
static inline void fetch(const Factors *factors, const Step *step) {
    for (int64_t i = 0; i < step->inner * step->inner && i < MOST_FETCHED; i += CACHE_LINE)
        __builtin_prefetch(factors->left + step->left + i);
}

int substitute(const Factors *factors, double *x, int64_t columns, int backward, int transpose) {
    int64_t some = columns_at_once(columns);
    double *work = malloc((2 * factors->widest + 1) * some * sizeof *work);
    if (!work) return OUT_OF_MEMORY;
    for (int64_t i = 0; i < factors->count; i++) {
        const Step *step = factors->steps + (backward ? factors->count - 1 - i : i);
        if (i + 1 < factors->count && backward == transpose) fetch(factors, step + (backward ? -1 : 1));
        for (int64_t first = 0; first < columns && step->inner; first += some)
            (backward ? step_backward : step_forward)(factors, step, (Columns){x + first, columns, some},
                                                      transpose, work);
    }
    free(work);
    return DONE;
}
