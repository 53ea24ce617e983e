/* The elimination of all fronts, parts first. Unknowns that find no pivot wait for the next merge. */

typedef struct {
    double *remainder; /* until its last user has taken it */
    int32_t *order;    /* of its inner unknowns, if some of them wait */
    int32_t users, is_root, has_twins;
} Pending;

typedef struct {
    Factors *factors;
    const Tree *tree;
    const int64_t *twins, *kinds;
    const double *blocks, *weights;
    int may_delay;
    Pending *pending;
    int64_t left_used, right_used, remainders_used, reordered_used, room;
    void *work;
    Arena arena;
} Run;

static int64_t waiting_in(const Run *run, int32_t part) {
    return part < 0 ? 0 : run->factors->steps[part].outer - run->tree->fronts[part].outer;
}

/* Sum the parts of a front, whose unknown i is at place[i]. Those that have waited come before the planned. */
static void assemble(const Run *run, const Front *front, int64_t waiting, const int32_t *place, Blocks b,
                     int32_t *work) {
    memset(b.d, 0, b.n * (b.n + b.m) * sizeof *b.d); /* L follows D */
    memset(b.u, 0, b.n * b.m * sizeof *b.u), memset(b.s, 0, b.m * b.m * sizeof *b.s);
    const int32_t *pattern = run->tree->patterns + front->pattern + 3;
    for (int64_t k = 0, next = 0; k < front->parts; k++) {
        int32_t part = run->tree->parts[front->first_part + k];
        int64_t size = waiting_in(run, part), planned = *pattern++;
        for (int64_t i = 0; i < size; i++) work[i] = place[next++];
        for (int64_t i = 0; i < planned; i++, pattern++) work[size++] = *pattern < 0 ? -1 : place[waiting + *pattern];
        const double *matrix =
            part < 0 ? run->blocks + run->kinds[~part] * size * size : run->pending[run->twins[part]].remainder;
        add_part(b, matrix, size, work, work + size);
    }
}

/* Eliminate the first step->inner unknowns of a front, or as many of them as have a pivot. */
static int condense(Run *run, int64_t f, int64_t waiting) {
    Factors *factors = run->factors;
    const Front *front = run->tree->fronts + f;
    Step *step = factors->steps + f;
    Pending *own = run->pending + f;
    const int32_t *unknowns = unknowns_of(factors, step);
    int64_t candidates = step->inner, size = candidates + step->outer, widest = size;
    for (int64_t k = 0, at = front->pattern + 3; k < front->parts; k++, at += 1 + run->tree->patterns[at])
        if (waiting + run->tree->patterns[at] > widest) widest = waiting + run->tree->patterns[at];
    if (widest >= run->room) free(run->work), run->work = malloc(8 * (run->room = 2 * widest + 1) * sizeof(double));
    if (!run->work) return OUT_OF_MEMORY;
    double *weights = run->work, *work = weights + size;
    int32_t *place = (int32_t *)(work + 2 * size);

    for (int64_t n = candidates, m = step->outer;; m = size - n) {
        if (run->left_used + n * size > factors->left_room || run->right_used + n * m + n > factors->right_room ||
            (own->is_root && run->remainders_used + m * m > factors->remainders_room))
            return OUT_OF_ROOM;
        if (!own->is_root) release(&run->arena, own->remainder);
        own->remainder = own->is_root ? factors->remainders + run->remainders_used : allocate(&run->arena, m * m);
        if (!own->remainder) return OUT_OF_MEMORY;
        double *d = factors->left + run->left_used;
        Blocks b = {n, m, d, factors->right + run->right_used, d + n * n, own->remainder};
        for (int64_t i = 0; i < size; i++) {
            int64_t source = own->order && i < candidates ? own->order[i] : i;
            place[source] = i, weights[i] = run->weights[unknowns[source]];
        }
        assemble(run, front, waiting, place, b, place + size);
        int status = divide(b, weights, (int32_t *)(b.u + n * m), work);
        if (own->order || !run->may_delay || !m || (!status && is_stable(b, weights + n, work))) {
            add_product(whole(b.l_transposed, n, m), -1, 1, b.u, b.s, m);
            *step = (Step){step->start, n, m, run->left_used, run->right_used, run->remainders_used};
            run->left_used += n * size, run->right_used += n * m + (n + 1) / 2;
            run->remainders_used += own->is_root * m * m;
            return status;
        }
        if (!(own->order = malloc((n + 1) * sizeof *own->order))) return OUT_OF_MEMORY;
        assemble(run, front, waiting, place, b, place + size);
        n = with_pivots(n, d, weights, own->order);
    }
}

/* Give a step a list of its own: the unknowns that have waited in its parts, and then the planned ones. */
static int relist(Run *run, int64_t f, int64_t waiting, const int32_t *order) {
    Factors *factors = run->factors;
    const Front *front = run->tree->fronts + f;
    int64_t planned = front->inner + front->outer, candidates = waiting + front->inner, size = waiting + planned;
    if (run->reordered_used + size + candidates > factors->reordered_room) return OUT_OF_ROOM;
    int32_t *list = factors->reordered + run->reordered_used, *end = list;
    for (int64_t k = 0; k < front->parts; k++) {
        int32_t part = run->tree->parts[front->first_part + k];
        for (int64_t i = 0; i < waiting_in(run, part); i++)
            *end++ = unknowns_of(factors, factors->steps + part)[factors->steps[part].inner + i];
    }
    memcpy(end, factors->unknowns + front->start, planned * sizeof *list);
    if (order) {
        memcpy(list + size, list, candidates * sizeof *list);
        for (int64_t i = 0; i < candidates; i++) list[i] = list[size + order[i]];
    }
    factors->steps[f].start = ~run->reordered_used;
    return DONE;
}

static int eliminate(Run *run, int64_t f) {
    const Front *front = run->tree->fronts + f;
    const int32_t *parts = run->tree->parts + front->first_part;
    Step *step = run->factors->steps + f;
    int64_t waiting = 0, twin = run->twins[f];
    for (int64_t k = 0; k < front->parts; k++) waiting += waiting_in(run, parts[k]);
    *step = (Step){.start = front->start, .inner = waiting + front->inner, .outer = front->outer};
    if (twin == f) {
        int status = waiting ? relist(run, f, waiting, NULL) : DONE;
        if (status || (status = condense(run, f, waiting))) return status;
        for (int64_t k = 0; k < front->parts; k++) {
            Pending *part = parts[k] < 0 ? NULL : run->pending + run->twins[parts[k]];
            if (part && !--part->users && !part->is_root) release(&run->arena, part->remainder), part->remainder = NULL;
        }
    }
    *step = run->factors->steps[twin], step->start = front->start;
    int64_t size = step->inner + step->outer;
    if (size > run->factors->widest) run->factors->widest = size;
    if (!waiting && !run->pending[twin].order) return DONE;
    int status = relist(run, f, waiting, run->pending[twin].order);
    run->reordered_used += size;
    return status;
}

/* Loads are carried forward at once. Only what twins or the backward substitution need is then kept. */
int factorize(Factors *factors, const Tree *tree, const int64_t *twins, const int64_t *kinds,
              const double *blocks, const double *weights, int may_delay, double *loads, int64_t columns) {
    Run run = {factors, tree, twins, kinds, blocks, weights, may_delay, calloc(tree->count + 1, sizeof(Pending))};
    if (!run.pending) return OUT_OF_MEMORY;
    run.arena.start = factors->scratch, run.arena.end = factors->scratch + factors->scratch_room;
    for (int64_t f = 0; f < tree->count; f++) {
        const Front *front = tree->fronts + f;
        run.pending[twins[f]].is_root |= front->is_root, run.pending[twins[f]].has_twins |= twins[f] != f;
        for (int64_t k = front->first_part; twins[f] == f && k < front->first_part + front->parts; k++)
            if (tree->parts[k] >= 0) run.pending[twins[tree->parts[k]]].users++;
    }
    int status = DONE;
    for (int64_t f = 0; f < tree->count && !status; f++) {
        if ((status = eliminate(&run, f)) || !loads) continue;
        for (int64_t column = 0; column < columns; column++)
            step_forward(factors, factors->steps + f, (Columns){loads + column, columns, 1}, 0, run.work);
        if (twins[f] == f && !run.pending[f].has_twins) run.left_used = factors->steps[f].left;
    }
    for (int64_t f = 0; f < tree->count; f++) {
        if (!run.pending[f].is_root) release(&run.arena, run.pending[f].remainder);
        free(run.pending[f].order);
    }
    free(run.pending), free(run.work);
    return status;
}
