/* Kernels that filter lists and keep their order, an entry at a time. */

static inline void mark_smaller(const Partition *job, uint8_t mark)
{
    const int32_t *smaller = job->smaller;
    uint8_t *marks = (uint8_t *)job->marks;
    for (ptrdiff_t i = 0, count = job->n_smaller; i < count; i++)
        marks[smaller[i]] = mark;
}

static ALWAYS_INLINE void partition_each(
    const Partition *job, const uint32_t id_mask, const int keep_smaller)
{
    const ptrdiff_t count = job->count;
    const uint8_t *is_smaller = (const uint8_t *)job->marks;
    for (ptrdiff_t list = 0; list < job->n_lists; list++) {
        int32_t *entries = job->lists + list * job->pitch, *behind = entries;
        int32_t *spill = job->spill ? job->spill : entries + job->smaller_at;
        ptrdiff_t i = 0, moved = 0;
        /* Each entry is written to both sides, and later overwritten on the wrong one.
           Invariant: `behind` is `moved` places before `entries`. */
#define PLACE_ENTRY(entry) \
    do { \
        const ptrdiff_t step = is_smaller[(uint32_t)(entry) & id_mask]; \
        behind[i++] = entry; \
        if (keep_smaller) \
            spill[moved] = entry; \
        moved += step, behind -= step; \
    } while (0)
        while (i + 4 <= count) {
            /* Read before any is written, so that no read waits to learn where a write went. */
            const int32_t a = entries[i], b = entries[i + 1], c = entries[i + 2], d = entries[i + 3];
            PLACE_ENTRY(a);
            PLACE_ENTRY(b);
            PLACE_ENTRY(c);
            PLACE_ENTRY(d);
        }
        while (i < count) {
            const int32_t entry = entries[i];
            PLACE_ENTRY(entry);
        }
        if (keep_smaller && job->spill)
            memcpy(entries + job->smaller_at, spill, moved * sizeof(int32_t));
    }
}

static inline void partition_by_entry(const Partition *job)
{
    mark_smaller(job, 1);
    /* As a constant, the usual mask costs no instruction. */
    if (job->id_mask != UINT16_MAX)
        partition_each(job, job->id_mask, 1);
    else if (job->keep_smaller)
        partition_each(job, UINT16_MAX, 1);
    else
        partition_each(job, UINT16_MAX, 0);
    mark_smaller(job, 0);
}

/* Moves the entries of `places` that are not vacant to `out`. */
static inline void collect_by_entry(int32_t *places, ptrdiff_t count, int32_t *out)
{
    ptrdiff_t found = 0;
    UNROLL for (ptrdiff_t i = 0; i < count; i++) {
        const int32_t entry = places[i];
        out[found] = entry;
        found += entry != LLF_VACANT;
    }
    memset(places, LLF_VACANT, count * sizeof(int32_t));
}

static inline ptrdiff_t list_positive(const double *cells, ptrdiff_t first, ptrdiff_t count, int32_t *out)
{
    ptrdiff_t found = 0;
    for (ptrdiff_t i = first; i < count; i++) {
        out[found] = (int32_t)i;
        found += cells[i] > 0;
    }
    return found;
}

/* Lists the positions of the positive cells, and returns their number. */
static inline ptrdiff_t positive_by_entry(const double *cells, ptrdiff_t count, int32_t *out)
{
    return list_positive(cells, 0, count, out);
}

/* The first position, from `first` and wrapping round, within the ratio `tied` of the largest
   value, which goes to `top`. Values are never NaN, and zeros pad them to LLF_MAX_LANES. */
static inline ptrdiff_t leader_by_entry(
    const double *values, ptrdiff_t count, ptrdiff_t first, double tied, double *top)
{
    double largest = 0;
    for (ptrdiff_t i = 0; i < count; i++)
        largest = values[i] > largest ? values[i] : largest;
    while (largest > 0 && !(values[first] >= largest * tied))
        first = first + 1 < count ? first + 1 : 0;
    *top = largest;
    return first;
}
