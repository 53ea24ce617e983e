/* What Python calls. Matrices are stored by rows, and the index -1 stands for "no entry". */

void use_blas(uintptr_t dgemm, uintptr_t dgetrf);

/* rows.c */

int classify_rows(int64_t count, int64_t width, const int64_t *rows, int64_t *kinds, int64_t *first);

/* cells.c: one small matrix for each cell */

void add_element_matrices(uintptr_t kernel, int64_t count, const int32_t *cells, const int32_t *facets,
                          const uint8_t *reflections, const int64_t *rows, const double *coefficients,
                          int64_t stride, const double *constants, const double *x, const int32_t *nodes,
                          int64_t nodes_each, const int64_t *targets, double *blocks, int64_t entries);
int multiply_cells(int64_t count, const int64_t *kinds, const double *blocks, int64_t height, int64_t width,
                   int transpose, const int32_t *sources, const int32_t *targets, const double *x, double *y,
                   int64_t columns);
int multiply_alike(int64_t count, const int32_t *order, const int64_t *kinds, const double *blocks,
                   int64_t written, int64_t read, int transpose, const int32_t *rows, int64_t height,
                   const int32_t *columns, int64_t width, const int32_t *sources, const int32_t *targets,
                   const double *x, int64_t x_size, double *y, int64_t y_size);
void add_block_products(int64_t count, const int64_t *left_kinds, const double *left, int64_t height,
                        int64_t width, int transpose, const int64_t *right_kinds, const double *right,
                        int64_t columns, const int64_t *targets, double *sums);
void add_couplings(int64_t count, const int64_t *kinds, const double *blocks, int64_t width,
                   const int32_t *table, const double *weights, double *sums);

/* dissect.c: the order in which cells merge */

int dissect(int64_t count, const int64_t *weights, const int64_t *starts, const int32_t *neighbours,
            const int64_t *strengths, int64_t directions, int32_t *orders, int64_t sets, const int64_t *bounds,
            int64_t leaf, int32_t top, int32_t *gaps);

/* fronts.c: which unknowns drop out at each merge */

typedef struct {
    int64_t first_part, parts; /* in Tree.parts: earlier fronts, and ~cell for a cell */
    int64_t start;             /* of its inner and then outer unknowns, in Tree.unknowns */
    int64_t inner, outer;
    int64_t pattern; /* in Tree.patterns: inner, outer, and for each part its size and its unknowns' places */
    int64_t is_root;
} Front;

typedef struct {
    int64_t count, unknowns_used, patterns_used, room;
    Front *fronts;
    int32_t *parts, *unknowns, *patterns;
} Tree;

int plan_fronts(Tree *tree, int64_t cells, const int32_t *table, int64_t width, const int32_t *order,
                const int32_t *gaps, int cells_first, int64_t slots, const uint8_t *eliminable);
int find_twins(const Tree *tree, const int64_t *kinds, int64_t *twins);

/* factorize.c and solve.c: for fronts [[D, U], [L, S]] over [inner, outer] */

typedef struct {
    int64_t start; /* of its unknowns in Tree.unknowns, or ~start in Factors.reordered */
    int64_t inner, outer;
    int64_t left;      /* where the LU factors of D, and then the transpose of L, are in Factors.left */
    int64_t right;     /* where inverse(D) U, and then the order of the pivots, are in Factors.right */
    int64_t remainder; /* for a root, where S - L inverse(D) U is in Factors.remainders */
} Step;

typedef struct {
    int64_t count, widest;
    Step *steps;
    const int32_t *unknowns;
    int32_t *reordered;
    double *left, *right, *remainders, *scratch;
    int64_t reordered_room, left_room, right_room, remainders_room, scratch_room;
} Factors;

int factorize(Factors *factors, const Tree *tree, const int64_t *twins, const int64_t *kinds,
              const double *blocks, const double *weights, int may_delay, double *loads, int64_t columns);
int substitute(const Factors *factors, double *x, int64_t columns, int backward, int transpose);
