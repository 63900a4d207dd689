/* Solves one symmetric system under several penalties, one to a lane, by L D L' factors. A small
   system's rows are too short for vectors, and this needs only half of its matrix. */

/* Finds the undivided multipliers and the inverse pivots. Right sides are rows like the others. */
INLINE void factor_lanes(const Abreast *job, ptrdiff_t lane, vec *lower, vec *inverse, vec *divided)
{
    const ptrdiff_t size = job->size, stride = job->stride, n_rows = size + job->n_sides;
    for (ptrdiff_t j = 0; j < size; j++) {
        NO_UNROLL for (ptrdiff_t k = 0; k < j; k++)
            divided[k] = times(lower[j * size + k], inverse[k]);
        /* Four rows at a time, which may run into the spare ones. */
        for (ptrdiff_t i = j; i < n_rows; i += 4) {
            vec entry[4], *rows = lower + i * size;
            UNROLL for (int r = 0; r < 4; r++)
                entry[r] = all(job->matrix[(i + r) * stride + j]);
            NO_UNROLL for (ptrdiff_t k = 0; k < j; k++)
                UNROLL for (int r = 0; r < 4; r++)
                    entry[r] = minus_product(entry[r], rows[r * size + k], divided[k]);
            UNROLL for (int r = 0; r < 4; r++)
                rows[r * size + j] = entry[r];
        }
        const vec pivot = plus(lower[j * size + j], load(job->penalties + j * LLF_PAD + lane));
        const vec magnitude = larger(pivot, minus(all(0), pivot));
        inverse[j] = if_within(
            magnitude, all(job->tolerance[j] + DBL_MIN), all(INFINITY), over(all(1), pivot));
        store(job->inverse_pivots + j * LLF_PAD + lane, inverse[j]);
    }
}

KERNEL void solve_abreast(const Abreast *job)
{
    const ptrdiff_t size = job->size;
    vec *inverse = (vec *)job->scratch, *divided = inverse + size, *lower = divided + size;
    for (ptrdiff_t lane = 0; lane < job->n_lanes; lane += WIDTH) {
        factor_lanes(job, lane, lower, inverse, divided);
        for (ptrdiff_t side = 0; side < job->n_sides; side++) {
            vec *right = lower + (size + side) * size;
            for (ptrdiff_t j = size - 1; j >= 0; j--) {
                const vec solved = times(right[j], inverse[j]);
                store(job->solutions + (side * size + j) * LLF_PAD + lane, solved);
                NO_UNROLL for (ptrdiff_t k = 0; k < j; k++)
                    right[k] = minus_product(right[k], lower[j * size + k], solved);
            }
        }
    }
}
