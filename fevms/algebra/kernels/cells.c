/* Loops over cells that each have a small dense matrix. */

enum { NARROW = 10 };

typedef void Kernel(double *, const double *, const double *, const double *, const int *, const uint8_t *, void *);

/* Call a kernel of FFCx on some cells, or on one facet of each, and add its matrices to blocks[targets]. */
void add_element_matrices(uintptr_t kernel, int64_t count, const int32_t *cells, const int32_t *facets,
                          const uint8_t *reflections, const int64_t *rows, const double *coefficients,
                          int64_t stride, const double *constants, const double *x, const int32_t *nodes,
                          int64_t nodes_each, const int64_t *targets, double *blocks, int64_t entries) {
    double coordinates[3 * nodes_each];
    for (int64_t i = 0; i < count; i++) {
        for (int64_t j = 0; j < nodes_each; j++)
            memcpy(coordinates + 3 * j, x + 3 * (int64_t)nodes[cells[i] * nodes_each + j], 3 * sizeof *x);
        ((Kernel *)kernel)(blocks + targets[i] * entries, coefficients + rows[i] * stride, constants,
                           coordinates, facets + i, reflections + i, NULL);
    }
}

/* The same as multiply_cells, for one column. Inlined with a constant width, its loops unroll. */
static inline __attribute__((always_inline)) int multiply_narrow(
    int64_t count, const int64_t *kinds, const double *a, int64_t height, int64_t width, const int32_t *sources,
    const int32_t *targets, const double *restrict x, double *restrict y) {
    for (int64_t i = 0; i < count; i++, sources += width, targets += height) {
        const double *row = a + kinds[i] * height * width;
        double in[NARROW];
#pragma GCC unroll 10
        for (int64_t j = 0; j < width; j++) in[j] = sources[j] < 0 ? 0 : x[sources[j]];
        for (int64_t k = 0; k < height; k++, row += width) {
            double sum = 0;
#pragma GCC unroll 10
            for (int64_t j = 0; j < width; j++) sum += row[j] * in[j];
            if (targets[k] >= 0) y[targets[k]] += sum;
        }
    }
    return DONE;
}

/* y[targets[i]] += blocks[kinds[i]] x[sources[i]] for each cell i, or the same with transposed blocks. */
int multiply_cells(int64_t count, const int64_t *kinds, const double *blocks, int64_t height, int64_t width,
                   int transpose, const int32_t *sources, const int32_t *targets, const double *x, double *y,
                   int64_t columns) {
#define WIDTH(n) case n: return multiply_narrow(count, kinds, blocks, height, n, sources, targets, x, y);
    switch (columns == 1 && !transpose ? width : 0) { WIDTH(2) WIDTH(3) WIDTH(4) WIDTH(6) WIDTH(8) WIDTH(9) WIDTH(10) }
    int64_t read = transpose ? height : width, written = transpose ? width : height;
    int64_t some = columns_at_once(columns);
    double *in = malloc((read + written + 1) * some * sizeof *in), *out = in + read * some;
    if (!in) return OUT_OF_MEMORY;
    for (int64_t i = 0; i < count; i++)
        for (int64_t first = 0; first < columns; first += some) {
            memset(out, 0, written * some * sizeof *out);
            gather((Columns){(double *)x + first, columns, some}, sources + i * read, read, in);
            add_product(whole(blocks + kinds[i] * height * width, height, width), 1, transpose, in, out, some);
            scatter(out, targets + i * written, written, (Columns){y + first, columns, some}, 1);
        }
    free(in);
    return DONE;
}

/* The same for one column, and for some `rows` and `columns` of the blocks as they act. Up to eight cells of one
 * kind that follow each other in `order` are taken at once. The last entries of x and y stand for the index -1. */
int multiply_alike(int64_t count, const int32_t *order, const int64_t *kinds, const double *blocks,
                   int64_t written, int64_t read, int transpose, const int32_t *rows, int64_t height,
                   const int32_t *columns, int64_t width, const int32_t *sources, const int32_t *targets,
                   const double *x, int64_t x_size, double *y, int64_t y_size) {
#define WRAPPED(index, size) ((index) + ((int64_t)(index) >> 63 & (size)))
#define AT(lane) x[WRAPPED(from[lane][place], x_size)]
    int64_t down = transpose ? 1 : read, across = transpose ? written : 1, used;
    Four *in = malloc(2 * (width + height + 3) * sizeof *in), *out = in + 2 * width;
    if (!in) return OUT_OF_MEMORY;
    for (int64_t first = 0; first < count; first += used, order += used) {
        for (used = 1; used < 8 && first + used < count && kinds[order[used]] == kinds[*order];) used++;
        const double *a = blocks + kinds[*order] * written * read;
        const int32_t *from[8];
        for (int lane = 0; lane < 8; lane++) from[lane] = sources + order[lane < used ? lane : 0] * read;
        for (int64_t j = 0; j < width; j++) {
            int64_t place = columns[j];
            in[2 * j] = (Four){AT(0), AT(1), AT(2), AT(3)}, in[2 * j + 1] = (Four){AT(4), AT(5), AT(6), AT(7)};
        }
        for (int64_t i = 0; i < height; i += 4) {
            const double *row[4];
            Four sums[8] = {0};
            for (int k = 0; k < 4; k++) row[k] = a + rows[i + k < height ? i + k : i] * down;
            for (int64_t j = 0; j < width; j++) {
                Four low = in[2 * j], high = in[2 * j + 1];
                int64_t at = columns[j] * across;
#pragma GCC unroll 4
                for (int k = 0; k < 4; k++) sums[2 * k] += row[k][at] * low, sums[2 * k + 1] += row[k][at] * high;
            }
#pragma GCC unroll 8
            for (int k = 0; k < 8; k++) out[2 * i + k] = sums[k];
        }
        for (int lane = 0; lane < used; lane++) {
            const int32_t *to = targets + order[lane] * written;
#pragma GCC unroll 4
            for (int64_t i = 0; i < height; i++) y[WRAPPED(to[rows[i]], y_size)] += ((double *)out)[8 * i + lane];
        }
    }
    free(in);
    return DONE;
}

/* sums[targets[i]] += left[left_kinds[i]] right[right_kinds[i]], or the same with the left ones transposed. */
void add_block_products(int64_t count, const int64_t *left_kinds, const double *left, int64_t height,
                        int64_t width, int transpose, const int64_t *right_kinds, const double *right,
                        int64_t columns, const int64_t *targets, double *sums) {
    int64_t read = (transpose ? height : width) * columns, written = (transpose ? width : height) * columns;
    for (int64_t i = 0; i < count; i++)
        add_product(whole(left + left_kinds[i] * height * width, height, width), 1, transpose,
                    right + right_kinds[i] * read, sums + targets[i] * written, columns);
}

/* sums[i] += |a(i, j) a(j, i)| weights[j], over the entries a of each cell; without weights, |a(i, i)|. */
void add_couplings(int64_t count, const int64_t *kinds, const double *blocks, int64_t width,
                   const int32_t *table, const double *weights, double *sums) {
    double own[width];
    for (int64_t cell = 0; cell < count; cell++, table += width) {
        const double *a = blocks + kinds[cell] * width * width;
        for (int64_t i = 0; i < width && !weights; i++)
            if (table[i] >= 0) sums[table[i]] += fabs(a[i * width + i]);
        if (!weights) continue;
        gather((Columns){(double *)weights, 1, 1}, table, width, own);
        for (int64_t i = 0; i < width; i++) {
            double sum = 0;
#pragma omp simd reduction(+ : sum)
            for (int64_t j = 0; j < width; j++) sum += fabs(a[i * width + j] * own[j] * a[j * width + i]);
            if (table[i] >= 0) sums[table[i]] += sum;
        }
    }
}
