/* Dense kernels over `vec`, a vector of WIDTH doubles. Included once per instruction set. */

#define LOAD(address) (*(const vec *)(address))
#define AT(address) (*(vec *)(address))

/* Adds to `n_rows` rows of a Gram matrix, from `top`, in `vectors` vectors from `left`. The sums
   are held in registers. Fetching the next rows from here, a cache line at a time, hides their
   latency behind the arithmetic. */
TARGET static ALWAYS_INLINE void NAME(gram_tile)(
    const double *packed, const double *weight, ptrdiff_t count, ptrdiff_t stride,
    ptrdiff_t top, const int n_rows, ptrdiff_t left, const int vectors, double *gram,
    const double *const *next)
{
    const double *down = packed + top, *across = packed + left;
    vec sum[TILE][3], scaled[3];
    gram += top * stride + left;
    UNROLL for (int r = 0; r < n_rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = LOAD(gram + r * stride + v * WIDTH);
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i++, down += stride, across += stride) {
        /* Left alone, GCC keeps an index for each row of the tile, and runs out of registers. */
        OPAQUE(down);
        llf_prefetch(next[i] + top);
        UNROLL for (int v = 0; v < vectors; v++)
            scaled[v] = LOAD(across + v * WIDTH) * weight[i];
        UNROLL for (int r = 0; r < n_rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += scaled[v] * down[r];
    }
    UNROLL for (int r = 0; r < n_rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(gram + r * stride + v * WIDTH) = sum[r][v];
}

TARGET static ALWAYS_INLINE void NAME(gram_band)(
    const double *packed, const double *weight, ptrdiff_t count, ptrdiff_t stride,
    ptrdiff_t top, const int n_rows, ptrdiff_t left, double *gram, const double *const *next)
{
    for (; left + 3 * WIDTH <= stride; left += 3 * WIDTH)
        NAME(gram_tile)(packed, weight, count, stride, top, n_rows, left, 3, gram, next);
    if (left + 2 * WIDTH <= stride)
        NAME(gram_tile)(packed, weight, count, stride, top, n_rows, left, 2, gram, next);
    else if (left < stride)
        NAME(gram_tile)(packed, weight, count, stride, top, n_rows, left, 1, gram, next);
}

TARGET static ALWAYS_INLINE void NAME(pack)(
    const double *const *rows, ptrdiff_t count, const ptrdiff_t stride,
    const double *restrict centre, double *restrict packed)
{
    for (ptrdiff_t i = 0; i < count; i++, packed += stride) {
        const double *row = rows[i];
        for (ptrdiff_t j = 0; j < stride; j += WIDTH)
            AT(packed + j) = LOAD(row + j) - LOAD(centre + j);
    }
}

TARGET static void NAME(gram)(const RowSet *set, const GramJob *job)
{
    const ptrdiff_t stride = set->stride, total = set->count;
    const double *rows[LLF_GRAM_ROWS + LLF_PACK_ROWS];
    double *packed = job->packed;
    for (ptrdiff_t i = 0; i < total; i++)
        rows[i] = set->matrix + set->rows[i] * stride;
    for (ptrdiff_t i = total; i < total + LLF_PACK_ROWS; i++)
        rows[i] = set->matrix;
    for (ptrdiff_t start = 0; start < total; start += LLF_PACK_ROWS) {
        const ptrdiff_t count = total - start < LLF_PACK_ROWS ? total - start : LLF_PACK_ROWS;
        const double *const *next = rows + start + LLF_PACK_ROWS;
#define PACK(stride) NAME(pack)(rows + start, count, stride, set->centre, packed)
        WITH_CONSTANT(stride, PACK);
#undef PACK
        for (ptrdiff_t k = 0; k < job->n_grams; k++) {
            const double *weight = job->weights + k * LLF_GRAM_ROWS + start;
            double *gram = job->grams + k * stride * stride;
            if (job->extent[k] == LLF_WHOLE) {
                for (ptrdiff_t top = 0; top < job->outcome_at; top += TILE)
                    NAME(gram_band)(packed, weight, count, stride, top, TILE, top, gram, next);
                continue;
            }
            NAME(gram_band)(packed, weight, count, stride, 0, 1, 0, gram, next);
            if (job->extent[k] != LLF_MOMENTS)
                continue;
            /* Each outcome has a carried residual, so these rows come to an even number. */
            for (ptrdiff_t pair = 0; pair < job->n_outcomes; pair++)
                NAME(gram_band)(
                    packed, weight, count, stride, job->outcome_at + 2 * pair, 2, 0, gram, next);
        }
    }
}

/* A row's blocks of coefficients, u then v_1 to v_K, are combined as u + sum_k factor_k v_k.
   `factors` is a row-major matrix with K = `n_factors` columns. */
TARGET static ALWAYS_INLINE vec NAME(fitted)(
    const RowSet *set, const ptrdiff_t stride, ptrdiff_t row, const double *restrict coefficients,
    const double *restrict factors, const ptrdiff_t n_factors)
{
    const double *values = set->matrix + row * stride;
    vec sum = {0};
    for (ptrdiff_t j = 0; j < stride; j += WIDTH) {
        vec combined = LOAD(coefficients + j);
        for (ptrdiff_t k = 0; k < n_factors; k++)
            combined += LOAD(coefficients + (k + 1) * stride + j) * factors[row * n_factors + k];
        sum += (LOAD(values + j) - LOAD(set->centre + j)) * combined;
    }
    return sum;
}

/* Runs a loop over the rows of `set`. With no factor or one, its sizes are constants. */
#define WITH_FACTORS(LOOP) \
    do { \
        if (set.n_factors == 0) { \
            const ptrdiff_t n_factors = 0; \
            WITH_CONSTANT(set.stride, LOOP); \
        } else if (set.n_factors == 1) { \
            const ptrdiff_t n_factors = 1; \
            WITH_CONSTANT(set.stride, LOOP); \
        } else { \
            const ptrdiff_t n_factors = set.n_factors; \
            LOOP(set.stride); \
        } \
    } while (0)

/* out_i = r_i . coefficients. */
TARGET static void NAME(project)(
    const RowSet *rows, const double *coefficients, const double *factors, double *restrict out)
{
    const RowSet set = *rows;
    /* Two rows at a time. An odd one out is taken twice. */
#define PROJECT(stride) \
    for (ptrdiff_t i = 0; i < set.count; i += 2) { \
        const ptrdiff_t next = i + 1 < set.count ? i + 1 : i; \
        const Pair sums = NAME(sums)( \
            NAME(fitted)(&set, stride, set.rows[i], coefficients, factors, n_factors), \
            NAME(fitted)(&set, stride, set.rows[next], coefficients, factors, n_factors)); \
        out[next] = sums.second; \
        out[i] = sums.first; \
    }
    WITH_FACTORS(PROJECT);
#undef PROJECT
}

/* out[row_i] = (r_i . left) (r_i . right). */
TARGET static void NAME(multiply)(
    const RowSet *rows, const double *left, const double *left_factors, const double *right,
    const double *right_factors, double *restrict out)
{
    const RowSet set = *rows;
#define MULTIPLY(stride) \
    for (ptrdiff_t i = 0; i < set.count; i++) { \
        const double *later = set.matrix + set.rows[i + 12 < set.count ? i + 12 : i] * stride; \
        for (ptrdiff_t j = 0; j < stride; j += LLF_PAD) \
            llf_prefetch(later + j); \
        const Pair sums = NAME(sums)( \
            NAME(fitted)(&set, stride, set.rows[i], left, left_factors, n_factors), \
            NAME(fitted)(&set, stride, set.rows[i], right, right_factors, n_factors)); \
        out[set.rows[i]] = sums.first * sums.second; \
    }
    WITH_FACTORS(MULTIPLY);
#undef MULTIPLY
}
#undef WITH_FACTORS

/* out = sum_i weight_i r_i. */
TARGET static void NAME(combine)(const RowSet *set, const double *weight, double *out)
{
    const ptrdiff_t stride = set->stride, total = set->count;
    const int32_t *rows = set->rows;
    for (ptrdiff_t j = 0; j < stride; j += WIDTH) {
        const double *column = set->matrix + j;
        const vec centre = LOAD(set->centre + j);
        vec even = {0}, odd = {0};
        ptrdiff_t i = 0;
        for (; i + 1 < total; i += 2) {
            even += (LOAD(column + rows[i] * stride) - centre) * weight[i];
            odd += (LOAD(column + rows[i + 1] * stride) - centre) * weight[i + 1];
        }
        if (i < total)
            even += (LOAD(column + rows[i] * stride) - centre) * weight[i];
        AT(out + j) = even + odd;
    }
}

/* Takes `shift` from the rows behind a Gram matrix. Column 0 is the constant, and its shift is
   zero, so this is one row operation and one column operation. */
TARGET static void NAME(recentre)(
    double *gram, ptrdiff_t n_rows, ptrdiff_t stride, const double *shift)
{
    for (ptrdiff_t i = n_rows - 1; i >= 0; i--) {
        double *row = gram + i * stride;
        const double down = shift[i], across = row[0] - down * gram[0];
        NO_UNROLL for (ptrdiff_t j = 0; j < stride; j += WIDTH)
            AT(row + j) = LOAD(row + j) - LOAD(gram + j) * down - LOAD(shift + j) * across;
    }
}

/* LU in place, in the given order. An unknown whose pivot is within its tolerance gets an
   inverse pivot of zero, which fixes it at zero. Multipliers are left undivided. */
TARGET static void NAME(eliminate)(const Factors *factors, const double *tolerance)
{
    static const double step_up[2 * LLF_PAD] = {0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1, 1, 1};
    const ptrdiff_t size = factors->size, stride = factors->stride;
    double *matrix = factors->matrix, *end = matrix + size * stride;
    /* Invariant: the rows and columns from k on hold the system without the earlier unknowns. */
    for (ptrdiff_t k = 0; k < size; k++) {
        double *row = matrix + k * stride;
        const double inverse = fabs(row[k]) > tolerance[k] ? 1.0 / row[k] : 0.0;
        factors->inverse_pivot[k] = inverse;
        if (inverse == 0.0)
            continue;
        /* The first vector may overlap the multipliers, which must stay. */
        ptrdiff_t j = (k + 1) / WIDTH * WIDTH;
        for (vec kept = LOAD(step_up + LLF_PAD + j - k - 1); j < size; j += WIDTH) {
            const vec pivot = LOAD(row + j) * inverse * kept;
            NO_UNROLL for (double *target = row + stride; target < end; target += stride)
                AT(target + j) -= pivot * target[k];
            kept = LOAD(step_up + LLF_PAD);
        }
    }
}

/* Solves the transposed system, whose substitutions run along rows. `right` is destroyed: whole
   vectors of it are updated, since the entries that were already read no longer matter. */
TARGET static void NAME(substitute)(const Factors *factors, double *right, double *solution)
{
    const ptrdiff_t size = factors->size, stride = factors->stride;
    const double *matrix = factors->matrix, *inverse_pivot = factors->inverse_pivot;
    for (ptrdiff_t k = 0; k < size; k++) {
        const double step = (solution[k] = right[k]) * inverse_pivot[k];
        NO_UNROLL for (ptrdiff_t j = k / WIDTH * WIDTH; j < size; j += WIDTH)
            AT(right + j) -= LOAD(matrix + k * stride + j) * step;
    }
    memcpy(right, solution, stride * sizeof(double));
    for (ptrdiff_t k = size - 1; k >= 0; k--) {
        const double step = solution[k] = right[k] * inverse_pivot[k];
        NO_UNROLL for (ptrdiff_t j = 0; j < k; j += WIDTH)
            AT(right + j) -= LOAD(matrix + k * stride + j) * step;
    }
}

#undef LOAD
#undef AT
