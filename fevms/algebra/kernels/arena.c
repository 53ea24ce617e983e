/* Memory for the matrices that wait for their merge. Fresh pages cost more than the sums that fill them, so
 * large matrices take turns in one region. */

enum { LEAST_IN_ARENA = 1 << 13, MOST_BLOCKS = 64 };

typedef struct {
    double *start, *end;
    int64_t count;
    struct {
        double *start, *end;
    } blocks[MOST_BLOCKS]; /* those in use, in ascending order */
} Arena;

static double *allocate(Arena *arena, int64_t entries) {
    double *place = arena->start;
    for (int64_t i = 0; entries >= LEAST_IN_ARENA && arena->count < MOST_BLOCKS && i <= arena->count; i++) {
        if (entries <= (i < arena->count ? arena->blocks[i].start : arena->end) - place) {
            memmove(arena->blocks + i + 1, arena->blocks + i, (arena->count++ - i) * sizeof *arena->blocks);
            arena->blocks[i].end = place + entries;
            return arena->blocks[i].start = place;
        }
        place = arena->blocks[i].end;
    }
    return malloc((entries + 1) * sizeof(double));
}

static void release(Arena *arena, double *block) {
    for (int64_t i = 0; i < arena->count; i++)
        if (arena->blocks[i].start == block) {
            memmove(arena->blocks + i, arena->blocks + i + 1, (--arena->count - i) * sizeof *arena->blocks);
            return;
        }
    free(block);
}
