/* Telling equal rows of numbers apart, by hashing. */

static inline uint64_t mix(uint64_t hash, uint64_t value) {
    hash = (hash ^ value) * 0x9E3779B97F4A7C15u;
    return hash ^ hash >> 29;
}

/* An open hash table of numbers from 1 on; 0 marks a free slot. */
static int64_t *new_table(int64_t entries, uint64_t *mask) {
    for (*mask = 1; *mask < 2 * (uint64_t)entries;) *mask = 2 * *mask + 1;
    return calloc(*mask + 1, sizeof(int64_t));
}

/* The slot of the table that holds a row's kind, or the free one where that belongs. */
static inline int64_t *slot_of(const int64_t *row, const int64_t *rows, int64_t width, const int64_t *first,
                               int64_t *known, uint64_t mask) {
    uint64_t slot = 0;
    for (int64_t j = 0; j < width; j++) slot = mix(slot, row[j] ^ (uint64_t)row[j] >> 32);
    while (known[slot &= mask] && memcmp(row, rows + first[known[slot] - 1] * width, width * sizeof *row)) slot++;
    return known + slot;
}

/* Number the distinct rows in order of appearance, and list the first of each. */
int classify_rows(int64_t count, int64_t width, const int64_t *rows, int64_t *kinds, int64_t *first) {
    uint64_t mask = 0;
    int64_t *known = NULL, found = 0;
    for (int64_t i = 0; i < count; i++) {
        if (2 * (uint64_t)found >= mask) { /* the table grows, so that a few kinds stay in cache */
            free(known);
            if (!(known = new_table(4 * found + 256, &mask))) return OUT_OF_MEMORY;
            for (int64_t k = 0; k < found; k++) *slot_of(rows + first[k] * width, rows, width, first, known, mask) = k + 1;
        }
        int64_t *slot = slot_of(rows + i * width, rows, width, first, known, mask);
        if (!*slot) first[found++] = i, *slot = found;
        kinds[i] = *slot - 1;
    }
    free(known);
    return DONE;
}
