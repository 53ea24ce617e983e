/* LU factors with exchanged columns, as LAPACK's are when read by rows: the upper one has a unit diagonal,
 * and the diagonal of the lower one is stored inverted. */

enum { LARGEST_BY_HAND = 48, SMALL_TRIANGLE = 12 };

static inline void swap(double *a, double *b) {
    double kept = *a;
    *a = *b, *b = kept;
}

static int lu_by_hand(int64_t n, double *a, const double *weights, int32_t *order) {
    for (int64_t k = 0; k < n; k++) {
        double *row = a + k * n;
        int64_t best = k;
        for (int64_t j = k + 1; j < n; j++)
            if (fabs(row[j]) * weights[order[j]] > fabs(row[best]) * weights[order[best]]) best = j;
        if (row[best] == 0) return SINGULAR;
        int32_t chosen = order[best];
        order[best] = order[k], order[k] = chosen;
        for (int64_t i = 0; i < n && best != k; i++) swap(a + i * n + k, a + i * n + best);
        double reciprocal = row[k] = 1 / row[k];
        for (int64_t j = k + 1; j < n; j++) row[j] *= reciprocal;
        for (double *other = row + n; other < a + n * n; other += n) {
            double factor = other[k];
#pragma omp simd
            for (int64_t j = k + 1; j < n; j++) other[j] -= factor * row[j];
        }
    }
    return DONE;
}

static int lu_by_lapack(int64_t n, double *a, const double *weights, int32_t *order, double *work) {
    for (int64_t i = 0; i < n; i++)
        for (int64_t j = 0; j < n; j++) a[i * n + j] *= weights[j];
    int64_t failed = 0;
    int32_t *exchanges = (int32_t *)(work + n);
    lapack_getrf(&n, &n, a, &n, exchanges, &failed);
    int64_t spacing = exchanges[1] ? 1 : 2; /* they count from 1, so a zero is half of a 64-bit integer */
    for (int64_t k = 0; k < n; k++) {
        int32_t best = exchanges[k * spacing] - 1, chosen = order[best];
        order[best] = order[k], order[k] = chosen, work[k] = 1 / weights[chosen];
    }
    for (int64_t i = 0; i < n; i++) {
        for (int64_t j = 0; j <= i; j++) a[i * n + j] *= work[j];
        for (int64_t j = i + 1; j < n; j++) a[i * n + j] *= work[j] * weights[order[i]];
        a[i * n + i] = 1 / a[i * n + i];
    }
    return failed ? SINGULAR : DONE;
}

/* Factorize a in place; column k of the factors is column order[k] of a. The weights take the units out of
 * the choice of pivots. work has room for 2 n numbers. */
static int lu(int64_t n, double *a, const double *weights, int32_t *order, double *work) {
    for (int64_t i = 0; i < n; i++) order[i] = i;
    return n <= LARGEST_BY_HAND ? lu_by_hand(n, a, weights, order) : lu_by_lapack(n, a, weights, order, work);
}

static inline void solve_small_triangle(Matrix t, int lower, int transpose, double *x, int64_t columns) {
    int64_t n = t.height, down = transpose ? 1 : t.stride, across = transpose ? t.stride : 1;
    for (int64_t known = 0; known < n; known++) {
        int64_t i = lower != transpose ? known : n - 1 - known, first = lower != transpose ? 0 : i + 1;
        const double *row = t.entries + i * down + first * across;
        double pivot = lower ? t.entries[i * t.stride + i] : 1, factors[SMALL_TRIANGLE], sum = 0;
        if (columns == 1) {
            for (int64_t j = 0; j < known; j++) sum += row[j * across] * x[first + j];
            x[i] = (x[i] - sum) * pivot;
            continue;
        }
        for (int64_t j = 0; j < known; j++) factors[j] = row[j * across];
        vector_times_rows(whole(x + first * columns, known, columns), -1, factors, x + i * columns);
        for (int64_t j = 0; lower && j < columns; j++) x[i * columns + j] *= pivot;
    }
}

/* By halves, so that most of the work is in products. */
static void solve_triangle(Matrix t, int lower, int transpose, double *x, int64_t columns) {
    if (t.height <= SMALL_TRIANGLE) return solve_small_triangle(t, lower, transpose, x, columns);
    int64_t h = (t.height + 4) / 8 * 4, rest = t.height - h, first = lower == transpose;
    Matrix halves[] = {{t.entries, h, h, t.stride}, {t.entries + h * t.stride + h, rest, rest, t.stride}};
    Matrix corner = lower ? (Matrix){t.entries + h * t.stride, rest, h, t.stride}
                          : (Matrix){t.entries + h, h, rest, t.stride};
    double *parts[] = {x, x + h * columns};
    solve_triangle(halves[first], lower, transpose, parts[first], columns);
    add_product(corner, -1, transpose, parts[first], parts[!first], columns);
    solve_triangle(halves[!first], lower, transpose, parts[!first], columns);
}

static inline void solve_lu(int64_t n, const double *factors, int transpose, double *x, int64_t columns) {
    if (transpose) {
        solve_triangle(whole(factors, n, n), 0, 1, x, columns), solve_triangle(whole(factors, n, n), 1, 1, x, columns);
    } else if (n <= SMALL_TRIANGLE && columns == 1) { /* the most frequent case, with its branches compiled away */
        solve_small_triangle(whole(factors, n, n), 1, 0, x, 1), solve_small_triangle(whole(factors, n, n), 0, 0, x, 1);
    } else {
        solve_triangle(whole(factors, n, n), 1, 0, x, columns), solve_triangle(whole(factors, n, n), 0, 0, x, columns);
    }
}
