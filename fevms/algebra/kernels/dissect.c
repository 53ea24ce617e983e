/* Nested dissection of a graph whose items have places in space. */

enum { SMOOTHED_FROM = 64, MOST_SMOOTHED = 50000, PATIENCE = 40 };

typedef struct {
    int64_t count, directions, leaf;
    const int64_t *weights, *starts, *strengths;
    const int32_t *neighbours;
    int32_t *orders; /* for each direction, the items along it; a set is the same range in all of them */
    int32_t *place, *spare, *gaps;
    int64_t *gain;
    uint8_t *side, *moved;
} Graph;

/* Lower for a short cut into equal halves. Lopsided cuts are a last resort, so the tree stays shallow. */
static double badness(int64_t cut, int64_t first, int64_t total) {
    double product = (double)first * (total - first);
    return (cut + 0.5) / product * (product < 0.15 * total * total ? 1e9 : 1);
}

/* The best of all straight cuts: sets each item's side, and returns the strength of the cut. */
static int64_t cut_straight(Graph *g, int64_t low, int64_t high, int64_t total) {
    double least = INFINITY;
    int64_t best_direction = 0, best_end = low, best_cut = 0;
    for (int64_t direction = 0; direction < g->directions; direction++) {
        const int32_t *order = g->orders + direction * g->count;
        for (int64_t p = low; p < high; p++) g->place[order[p]] = p;
        int64_t cut = 0, weight = 0;
        for (int64_t p = low; p < high - 1; p++) {
            for (int64_t e = g->starts[order[p]]; e < g->starts[order[p] + 1]; e++) {
                int64_t q = g->place[g->neighbours[e]];
                cut += g->strengths[e] * ((p < q && q < high) - (low <= q && q < p));
            }
            double found = badness(cut, weight += g->weights[order[p]], total);
            if (found < least) least = found, best_direction = direction, best_end = p, best_cut = cut;
        }
    }
    for (int64_t p = low; p < high; p++) g->side[g->orders[best_direction * g->count + p]] = p > best_end;
    return best_cut;
}

static inline int within(const Graph *g, int32_t item, int64_t low, int64_t high) {
    return low <= g->place[item] && g->place[item] < high;
}

/* One pass of Fiduccia and Mattheyses: move items across, for a while even at a loss, and keep the best. */
static int64_t smooth(Graph *g, int64_t low, int64_t high, int64_t total, int64_t cut) {
    int32_t *border = g->spare, *moves = g->spare + g->count;
    int64_t size = 0, first = 0, made = 0, kept = 0, best_cut = cut;
    enum { INSIDE, ON_BORDER, MOVED };
    for (int64_t p = low; p < high; p++) {
        int32_t item = g->orders[p];
        g->gain[item] = 0, g->moved[item] = INSIDE, first += g->side[item] ? 0 : g->weights[item];
        for (int64_t e = g->starts[item]; e < g->starts[item + 1]; e++) {
            if (!within(g, g->neighbours[e], low, high)) continue;
            int across = g->side[g->neighbours[e]] != g->side[item];
            g->gain[item] += across ? g->strengths[e] : -g->strengths[e];
            if (across && !g->moved[item]) g->moved[item] = ON_BORDER, border[size++] = item;
        }
    }
    double least = badness(cut, first, total);
    while (size && made < kept + PATIENCE) {
        int64_t choice = -1;
        double lowest = INFINITY;
        for (int64_t b = 0; b < size; b++) {
            int64_t shift = g->side[border[b]] ? g->weights[border[b]] : -g->weights[border[b]];
            double found = badness(cut - g->gain[border[b]], first + shift, total);
            if (found < lowest) lowest = found, choice = b;
        }
        if (choice < 0) break;
        int32_t item = moves[made++] = border[choice];
        border[choice] = border[--size], g->moved[item] = MOVED, cut -= g->gain[item];
        first += (g->side[item] ^= 1) ? -g->weights[item] : g->weights[item];
        for (int64_t e = g->starts[item]; e < g->starts[item + 1]; e++) {
            int32_t other = g->neighbours[e];
            if (!within(g, other, low, high)) continue;
            g->gain[other] += (g->side[other] != g->side[item] ? 2 : -2) * g->strengths[e];
            if (!g->moved[other]) g->moved[other] = ON_BORDER, border[size++] = other;
        }
        if (lowest < least) least = lowest, kept = made, best_cut = cut;
    }
    while (made > kept) g->side[moves[--made]] ^= 1;
    return best_cut;
}

static void halve(Graph *g, int64_t low, int64_t high, int32_t height) {
    int64_t total = 0, middle = low;
    for (int64_t p = low; p < high; p++) total += g->weights[g->orders[p]];
    if (high - low < 2 || total <= g->leaf) return;
    int64_t cut = cut_straight(g, low, high, total), before = cut + 1;
    while (total >= SMOOTHED_FROM * g->leaf && high - low <= MOST_SMOOTHED && cut < before)
        cut = smooth(g, low, high, total, before = cut);
    for (int64_t direction = 0; direction < g->directions; direction++) {
        int32_t *order = g->orders + direction * g->count;
        int64_t later = 0;
        middle = low;
        for (int64_t p = low; p < high; p++)
            if (g->side[order[p]]) g->spare[later++] = order[p];
            else order[middle++] = order[p];
        memcpy(order + middle, g->spare, later * sizeof *order);
    }
    for (int64_t p = low; p < high; p++) g->place[g->orders[p]] = p;
    g->gaps[middle - 1] = height;
    halve(g, low, middle, height - 1);
    halve(g, middle, high, height - 1);
}

/* Halve each set until its parts weigh no more than leaf. The first of the orders becomes the result, and
 * the gap after an item is top less the depth of the cut that follows it. */
int dissect(int64_t count, const int64_t *weights, const int64_t *starts, const int32_t *neighbours,
            const int64_t *strengths, int64_t directions, int32_t *orders, int64_t sets, const int64_t *bounds,
            int64_t leaf, int32_t top, int32_t *gaps) {
    int64_t *gain = malloc((count + 1) * (sizeof(int64_t) + 3 * sizeof(int32_t) + 2));
    if (!gain) return OUT_OF_MEMORY;
    int32_t *place = (int32_t *)(gain + count), *spare = place + count;
    uint8_t *side = (uint8_t *)(spare + 2 * count);
    Graph g = {count,  directions, leaf,  weights, starts, strengths, neighbours,
               orders, place,      spare, gaps,    gain,   side,      side + count};
    for (int64_t p = 0; p < count; p++) place[orders[p]] = p;
    for (int64_t set = 0; set < sets; set++) halve(&g, bounds[set], bounds[set + 1], top);
    free(gain);
    return DONE;
}
