/* The plan of an elimination: the unknowns of each merge, and where those of its parts go. */

typedef struct {
    Tree *tree;
    const int32_t *table;
    const uint8_t *eliminable;
    int64_t width, parts_used, *known;
    uint64_t mask;
    int32_t *holders; /* for each unknown, how often it is listed by the groups that are not yet merged */
    int32_t *place, *met;
} Planner;

static const int32_t *remaining(const Planner *p, int32_t part, int64_t *count) {
    if (part < 0) return *count = p->width, p->table + ~part * p->width;
    const Front *front = p->tree->fronts + part;
    return *count = front->outer, p->tree->unknowns + front->start + front->inner;
}

/* Where an equal pattern is stored, after storing this one, which lies at the end, if it is new. */
static int64_t intern(Planner *p, int64_t length) {
    Tree *tree = p->tree;
    const int32_t *key = tree->patterns + tree->patterns_used;
    uint64_t slot = 0;
    for (int64_t i = 0; i < length; i++) slot = mix(slot, key[i]);
    for (; p->known[slot &= p->mask]; slot++)
        if (!memcmp(tree->patterns + p->known[slot] - 1, key, length * sizeof *key)) return p->known[slot] - 1;
    p->known[slot] = tree->patterns_used + 1;
    return (tree->patterns_used += length) - length;
}

/* The front that merges some parts; -1 if there is no room. Unknowns are listed in the order in which the
 * parts name them, so groups that look alike get the same pattern. */
static int32_t merge(Planner *p, const int32_t *parts, int64_t count) {
    Tree *tree = p->tree;
    int64_t size = 0, inner = 0, length = 3 + count, listed;
    for (int64_t k = 0; k < count; k++) {
        const int32_t *unknowns = remaining(p, parts[k], &listed);
        length += listed;
        for (int64_t i = 0; i < listed; i++)
            if (unknowns[i] >= 0 && p->place[unknowns[i]] >= 0) p->holders[unknowns[i]]--;
            else if (unknowns[i] >= 0) p->place[p->met[size++] = unknowns[i]] = 0;
    }
    if (tree->unknowns_used + size > tree->room || tree->patterns_used + length > tree->room) return -1;
    for (int64_t i = 0; i < size; i++) inner += p->holders[p->met[i]] == 1 && p->eliminable[p->met[i]];

    int32_t *list = tree->unknowns + tree->unknowns_used, *key = tree->patterns + tree->patterns_used;
    for (int64_t i = 0, first = 0, later = inner; i < size; i++) {
        int32_t unknown = p->met[i];
        int drops_out = p->holders[unknown] == 1 && p->eliminable[unknown];
        list[p->place[unknown] = drops_out ? first++ : later++] = unknown;
    }
    *key++ = inner, *key++ = size - inner, *key++ = count;
    for (int64_t k = 0; k < count; k++) {
        const int32_t *unknowns = remaining(p, parts[k], &listed);
        *key++ = listed;
        for (int64_t i = 0; i < listed; i++) *key++ = unknowns[i] < 0 ? -1 : p->place[unknowns[i]];
    }
    for (int64_t i = 0; i < size; i++) p->place[list[i]] = -1;

    int32_t number = tree->count++;
    tree->fronts[number] =
        (Front){p->parts_used, count, tree->unknowns_used, inner, size - inner, intern(p, length), 0};
    memcpy(tree->parts + p->parts_used, parts, count * sizeof *parts);
    p->parts_used += count, tree->unknowns_used += size;
    return number;
}

/* Merge the cells, taken in order, across ever higher gaps, but never across INT32_MAX. The tree needs space
 * for twice as many fronts as cells, and three times as many parts. */
int plan_fronts(Tree *tree, int64_t cells, const int32_t *table, int64_t width, const int32_t *order,
                const int32_t *gaps, int cells_first, int64_t slots, const uint8_t *eliminable) {
    Planner p = {.tree = tree, .table = table, .eliminable = eliminable, .width = width};
    p.known = new_table(2 * cells, &p.mask);
    p.holders = calloc(3 * slots + 2 * cells + 2, sizeof(int32_t));
    int status = p.known && p.holders ? DONE : OUT_OF_MEMORY;
    if (!status) {
        p.place = p.holders + slots, p.met = p.place + slots;
        memset(p.place, -1, slots * sizeof *p.place);
        for (int64_t i = 0; i < cells * width; i++)
            if (table[i] >= 0) p.holders[table[i]]++;
    }
    for (int64_t i = 0, waiting = 0; i < cells && !status; i++) {
        int32_t *groups = p.met + slots, *heights = groups + cells + 1;
        int32_t gap = i + 1 < cells ? gaps[i] : INT32_MAX, merged = 0;
        groups[waiting] = ~order[i];
        if (cells_first || (!waiting && gap == INT32_MAX)) groups[waiting] = merged = merge(&p, groups + waiting, 1);
        while (merged >= 0 && waiting && heights[waiting - 1] < gap) {
            int64_t last = waiting;
            for (int32_t height = heights[last - 1]; waiting && heights[waiting - 1] == height;) waiting--;
            groups[waiting] = merged = merge(&p, groups + waiting, last - waiting + 1);
        }
        if (merged < 0) status = OUT_OF_ROOM;
        else if (gap == INT32_MAX) tree->fronts[merged].is_root = 1;
        else heights[waiting++] = gap;
    }
    free(p.known), free(p.holders);
    return status;
}

static inline int64_t kind_of(int32_t part, const int64_t *kinds, const int64_t *twins) {
    return part < 0 ? ~kinds[~part] : twins[part];
}

/* For each front the first with the same pattern and equal parts, which therefore has the same matrix. */
int find_twins(const Tree *tree, const int64_t *kinds, int64_t *twins) {
    uint64_t mask;
    int64_t *known = new_table(tree->count, &mask);
    if (!known) return OUT_OF_MEMORY;
    for (int64_t f = 0; f < tree->count; f++) {
        const Front *front = tree->fronts + f;
        const int32_t *parts = tree->parts + front->first_part;
        uint64_t slot = mix(0, front->pattern);
        for (int64_t k = 0; k < front->parts; k++) slot = mix(slot, kind_of(parts[k], kinds, twins));
        for (; known[slot &= mask]; slot++) {
            const Front *other = tree->fronts + known[slot] - 1;
            int same = other->pattern == front->pattern;
            for (int64_t k = 0; same && k < front->parts; k++)
                same = kind_of(parts[k], kinds, twins) == kind_of(tree->parts[other->first_part + k], kinds, twins);
            if (same) break;
        }
        if (!known[slot]) known[slot] = f + 1;
        twins[f] = known[slot] - 1;
    }
    free(known);
    return DONE;
}
