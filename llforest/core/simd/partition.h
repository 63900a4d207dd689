/* The partition of lists.h over vectors.

   `marked` gives a bit for each entry of a vector. Registers hold `n_held` marks for it, a bit
   each, indexed by an id's low bits, which tell apart the ids of one range. The marks of a wider
   range are read from memory, one at a time: many processors run a gather instruction slowly. */

#define EVERY ((1u << SPAN) - 1)

INLINE unsigned marked_in_memory(const int32_t *entries, const uint8_t *marks, uint32_t id_mask)
{
    unsigned found = 0;
    UNROLL for (int k = SPAN - 1; k >= 0; k--) {
        found = 2 * found + marks[(uint32_t)entries[k] & id_mask];
        OPAQUE(found); /* or the sum is regrouped into twice the instructions */
    }
    return found;
}

INLINE void partition_lists(
    const Partition *job, const ptrdiff_t count, const int n_held, const uint32_t id_mask,
    const int keep_smaller)
{
    const ptrdiff_t pitch = job->pitch, smaller_at = job->smaller_at;
    const uint8_t *marks = (const uint8_t *)job->marks;
    const int spills = n_held == 0 && job->spill;
    ints held[8];
    UNROLL for (int k = 0; k < n_held / 32 / SPAN; k++)
        held[k] = load_ints((const int32_t *)marks + SPAN * k);
    int32_t *entries = job->lists, *end = entries + job->n_lists * pitch;
    for (; entries < end; entries += pitch) {
        int32_t *kept = entries, *moved = spills ? job->spill : entries + smaller_at;
        /* Entries past the node's end are packed behind its own, where nothing reads them. */
        for (ptrdiff_t i = 0; i < count; i += SPAN) {
            const ints entry = load_ints(entries + i);
            const size_t moves = n_held ? marked(entry, n_held, held)
                : marked_in_memory(entries + i, marks, id_mask);
            const ptrdiff_t n_moving = count_bits(moves);
            store_ints(kept, packed(moves ^ EVERY, entry));
            kept += SPAN - n_moving;
            if (keep_smaller)
                store_ints(moved, packed(moves, entry));
            moved += n_moving;
        }
        if (spills)
            memcpy(entries + smaller_at, job->spill, job->n_smaller * sizeof(int32_t));
    }
}

INLINE void partition_held(
    const Partition *job, const ptrdiff_t count, const int n_held, const int keep_smaller)
{
    const int32_t *smaller = job->smaller;
    uint32_t *marks = job->marks;
    for (ptrdiff_t i = 0, n_smaller = job->n_smaller; i < n_smaller; i++)
        marks[(smaller[i] & (n_held - 1)) >> 5] |= 1u << (smaller[i] & 31);
    partition_lists(job, count, n_held, 0, keep_smaller);
    memset(marks, 0, n_held / 8);
}

KERNEL void partition(const Partition *job)
{
    const ptrdiff_t count = job->count;
    if (job->id_range <= FEW_IDS) {
        /* Most nodes are tiny, and with a constant count a list needs no loop. */
        if (job->keep_smaller)
            partition_held(job, count, FEW_IDS, 1);
        else if (count <= SPAN)
            partition_held(job, SPAN, FEW_IDS, 0);
        else if (count <= 2 * SPAN)
            partition_held(job, 2 * SPAN, FEW_IDS, 0);
        else
            partition_held(job, count, FEW_IDS, 0);
    } else if (job->id_range <= HELD_IDS) {
        partition_held(job, count, HELD_IDS, 1);
    } else {
        mark_smaller(job, 1);
        if (job->id_mask == UINT16_MAX)
            partition_lists(job, count, 0, UINT16_MAX, 1);
        else
            partition_lists(job, count, 0, job->id_mask, 1);
        mark_smaller(job, 0);
    }
}
