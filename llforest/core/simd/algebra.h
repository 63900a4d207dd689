/* Dense kernels over `vec`, a vector of WIDTH doubles. */

/* Runs a loop over short rows with their length as a constant, so that it unrolls. */
#define WITH_CONSTANT(stride, LOOP) \
    do { \
        if (stride == 8) { LOOP(8); } \
        else if (stride == 16) { LOOP(16); } \
        else if (stride == 24) { LOOP(24); } \
        else { LOOP(stride); } \
    } while (0)

/* Adds to `n_rows` rows of a Gram matrix, from `top`, in `vectors` vectors from `left`. The sums
   are held in registers. Fetching the next rows from here, a cache line at a time, hides their
   latency behind the arithmetic. */
INLINE void gram_tile(
    const double *centred, const double *weight, ptrdiff_t count, ptrdiff_t stride,
    ptrdiff_t top, const int n_rows, ptrdiff_t left, const int vectors, double *gram,
    const double *const *next)
{
    const double *down = centred + top, *across = centred + left;
    vec sum[TILE_ROWS][TILE_VECTORS], scaled[TILE_VECTORS];
    gram += top * stride + left;
    UNROLL for (int r = 0; r < n_rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = load(gram + r * stride + v * WIDTH);
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i++, down += stride, across += stride) {
        /* Left alone, GCC keeps an index for each row of the tile, and runs out of registers. */
        OPAQUE(down);
        llf_prefetch(next[i] + top);
        /* The weight goes on the tile's shorter side, which stays in registers. */
        if (n_rows < vectors) {
            UNROLL for (int r = 0; r < n_rows; r++)
                scaled[r] = all(down[r] * weight[i]);
            UNROLL for (int v = 0; v < vectors; v++)
                UNROLL for (int r = 0; r < n_rows; r++)
                    sum[r][v] = plus_product(sum[r][v], scaled[r], load(across + v * WIDTH));
            continue;
        }
        UNROLL for (int v = 0; v < vectors; v++)
            scaled[v] = times(load(across + v * WIDTH), all(weight[i]));
        UNROLL for (int r = 0; r < n_rows; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] = plus_product(sum[r][v], scaled[v], all(down[r]));
    }
    UNROLL for (int r = 0; r < n_rows; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            store(gram + r * stride + v * WIDTH, sum[r][v]);
}

INLINE void gram_band(
    const double *centred, const double *weight, ptrdiff_t count, ptrdiff_t stride, ptrdiff_t top,
    const int n_rows, ptrdiff_t left, ptrdiff_t right, double *gram, const double *const *next)
{
#define TILE(vectors) gram_tile(centred, weight, count, stride, top, n_rows, left, vectors, gram, next)
    for (; left + (TILE_VECTORS - 1) * WIDTH < right; left += TILE_VECTORS * WIDTH)
        TILE(TILE_VECTORS);
#if TILE_VECTORS > 4
    if (left + 3 * WIDTH < right)
        TILE(4);
    else
#endif
#if TILE_VECTORS > 3
    if (left + 2 * WIDTH < right)
        TILE(3);
    else
#endif
    if (TILE_VECTORS > 2 && left + WIDTH < right)
        TILE(2);
    else if (left < right)
        TILE(1);
}

INLINE void pack(
    const double *const *rows, ptrdiff_t count, const ptrdiff_t stride,
    const double *__restrict centre, double *__restrict centred)
{
    for (ptrdiff_t i = 0; i < count; i++, centred += stride) {
        const double *row = rows[i];
        for (ptrdiff_t j = 0; j < stride; j += WIDTH)
            store(centred + j, minus(load(row + j), load(centre + j)));
    }
}

KERNEL void gram(const RowSet *set, const GramJob *job)
{
    const ptrdiff_t stride = set->stride, total = set->count;
    const double *rows[LLF_GRAM_ROWS + LLF_PACK_ROWS];
    const ptrdiff_t right = job->outcome_at + 2 * job->n_outcomes;
    double *centred = job->packed;
    for (ptrdiff_t i = 0; i < total; i++)
        rows[i] = set->matrix + set->rows[i] * stride;
    for (ptrdiff_t i = total; i < total + LLF_PACK_ROWS; i++)
        rows[i] = set->matrix;
    for (ptrdiff_t start = 0; start < total; start += LLF_PACK_ROWS) {
        const ptrdiff_t count = total - start < LLF_PACK_ROWS ? total - start : LLF_PACK_ROWS;
        const double *const *next = rows + start + LLF_PACK_ROWS;
#define PACK(stride) pack(rows + start, count, stride, set->centre, centred)
        WITH_CONSTANT(stride, PACK);
#undef PACK
        for (ptrdiff_t k = 0; k < job->n_grams; k++) {
            const double *weight = job->weights + k * LLF_GRAM_ROWS + start;
            double *out = job->grams + k * stride * stride;
#define BAND(top, n_rows, left) \
    gram_band(centred, weight, count, stride, top, n_rows, left, right, out, next)
            if (job->extent[k] == LLF_WHOLE) {
                ptrdiff_t top = 0;
                for (; top + TILE_ROWS / 2 < job->outcome_at; top += TILE_ROWS)
                    BAND(top, TILE_ROWS, top);
                if (top < job->outcome_at)
                    BAND(top, TILE_ROWS / 2, top);
                continue;
            }
            BAND(0, 1, 0);
            if (job->extent[k] != LLF_MOMENTS)
                continue;
            /* Each outcome has a carried residual, so these rows come to an even number. */
            for (ptrdiff_t pair = 0; pair < job->n_outcomes; pair++)
                BAND(job->outcome_at + 2 * pair, 2, 0);
        }
    }
}

/* sum += weights[i] * vectors[i], for vectors of `length`, which is padded. */
KERNEL void add_up(
    const double *const *vectors, const double *weights, ptrdiff_t count, ptrdiff_t length,
    double *sum)
{
    ptrdiff_t i = 0;
    for (; i + 4 <= count; i += 4) {
        const double *const *later = vectors + (i + 8 <= count ? i + 4 : i);
        for (ptrdiff_t line = 0; line < length; line += LLF_PAD) {
            UNROLL for (int k = 0; k < 4; k++)
                llf_prefetch(later[k] + line);
            UNROLL for (ptrdiff_t j = line; j < line + LLF_PAD; j += WIDTH) {
                vec total = load(sum + j);
                UNROLL for (int k = 0; k < 4; k++)
                    total = plus_product(total, load(vectors[i + k] + j), all(weights[i + k]));
                store(sum + j, total);
            }
        }
    }
    for (; i < count; i++)
        for (ptrdiff_t j = 0; j < length; j += WIDTH)
            store(sum + j, plus_product(load(sum + j), load(vectors[i] + j), all(weights[i])));
}

/* out[i] = vectors[i] . other, for such vectors. */
KERNEL void dot_each(
    const double *const *vectors, const double *other, ptrdiff_t count, ptrdiff_t length,
    double *out)
{
    /* Four at a time. The last one fills up the last four. */
    for (ptrdiff_t i = 0; i < count; i += 4) {
        ptrdiff_t at[4];
        vec total[4];
        UNROLL for (int k = 0; k < 4; k++)
            at[k] = i + k < count ? i + k : count - 1, total[k] = all(0);
        for (ptrdiff_t j = 0; j < length; j += WIDTH)
            UNROLL for (int k = 0; k < 4; k++)
                total[k] = plus_product(total[k], load(vectors[at[k]] + j), load(other + j));
        UNROLL for (int k = 0; k < 4; k += 2) {
            const Pair both = sums(total[k], total[k + 1]);
            out[at[k]] = both.first, out[at[k + 1]] = both.second;
        }
    }
}

/* A row's blocks of coefficients, u then v_1 to v_K, are combined as u + sum_k factor_k v_k.
   `factors` is a row-major matrix with K = `n_factors` columns. */
INLINE vec fitted(
    const RowSet *set, const ptrdiff_t stride, ptrdiff_t row, const double *__restrict coefficients,
    const double *__restrict factors, const ptrdiff_t n_factors)
{
    const double *values = set->matrix + row * stride;
    vec sum = all(0);
    for (ptrdiff_t j = 0; j < stride; j += WIDTH) {
        vec combined = load(coefficients + j);
        for (ptrdiff_t k = 0; k < n_factors; k++)
            combined = plus_product(
                combined, load(coefficients + (k + 1) * stride + j),
                all(factors[row * n_factors + k]));
        sum = plus_product(sum, minus(load(values + j), load(set->centre + j)), combined);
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
KERNEL void project(
    const RowSet *rows, const double *coefficients, const double *factors, double *__restrict out)
{
    const RowSet set = *rows;
    /* Two rows at a time. An odd one out is taken twice. */
#define PROJECT(stride) \
    for (ptrdiff_t i = 0; i < set.count; i += 2) { \
        const ptrdiff_t next = i + 1 < set.count ? i + 1 : i; \
        const Pair both = sums( \
            fitted(&set, stride, set.rows[i], coefficients, factors, n_factors), \
            fitted(&set, stride, set.rows[next], coefficients, factors, n_factors)); \
        out[next] = both.second; \
        out[i] = both.first; \
    }
    WITH_FACTORS(PROJECT);
#undef PROJECT
}

/* out[row_i] = (r_i . left) (r_i . right). */
KERNEL void multiply(
    const RowSet *rows, const double *left, const double *left_factors, const double *right,
    const double *right_factors, double *__restrict out)
{
    const RowSet set = *rows;
#define MULTIPLY(stride) \
    for (ptrdiff_t i = 0; i < set.count; i++) { \
        const double *later = set.matrix + set.rows[i + 12 < set.count ? i + 12 : i] * stride; \
        for (ptrdiff_t j = 0; j < stride; j += LLF_PAD) \
            llf_prefetch(later + j); \
        const Pair both = sums( \
            fitted(&set, stride, set.rows[i], left, left_factors, n_factors), \
            fitted(&set, stride, set.rows[i], right, right_factors, n_factors)); \
        out[set.rows[i]] = both.first * both.second; \
    }
    WITH_FACTORS(MULTIPLY);
#undef MULTIPLY
}
#undef WITH_FACTORS

/* out = sum_i weight_i r_i, a cache line of each row at a time. */
KERNEL void combine(const RowSet *set, const double *weight, double *out)
{
    enum { VECTORS = LLF_PAD / WIDTH };
    const ptrdiff_t stride = set->stride, total = set->count;
    const int32_t *rows = set->rows;
    for (ptrdiff_t j = 0; j < stride; j += LLF_PAD) {
#define ADD_ROW(sum, i) \
    UNROLL for (int v = 0; v < VECTORS; v++) \
        sum[v] = plus_product( \
            sum[v], minus(load(line + rows[i] * stride + v * WIDTH), centre[v]), all(weight[i]))
        const double *line = set->matrix + j;
        vec centre[VECTORS], even[VECTORS], odd[VECTORS];
        ptrdiff_t i = 0;
        UNROLL for (int v = 0; v < VECTORS; v++)
            centre[v] = load(set->centre + j + v * WIDTH), even[v] = odd[v] = all(0);
        for (; i + 1 < total; i += 2) {
            ADD_ROW(even, i);
            ADD_ROW(odd, i + 1);
        }
        if (i < total)
            ADD_ROW(even, i);
        UNROLL for (int v = 0; v < VECTORS; v++)
            store(out + j + v * WIDTH, plus(even[v], odd[v]));
    }
}

/* Takes `shift` from the rows behind a Gram matrix. Column 0 is the constant, and its shift is
   zero, so this is one row operation and one column operation. */
KERNEL void recentre(
    double *gram, ptrdiff_t n_rows, ptrdiff_t stride, const double *shift)
{
    for (ptrdiff_t i = n_rows - 1; i >= 0; i--) {
        double *row = gram + i * stride;
        const double down = shift[i], across = row[0] - down * gram[0];
        NO_UNROLL for (ptrdiff_t j = 0; j < stride; j += WIDTH) {
            const vec moved = minus_product(load(row + j), load(gram + j), all(down));
            store(row + j, minus_product(moved, load(shift + j), all(across)));
        }
    }
}

/* LU in place, in the given order. An unknown whose pivot is within its tolerance gets an
   inverse pivot of zero, which fixes it at zero. Multipliers are left undivided. */
KERNEL void eliminate(const Factors *factors, const double *tolerance)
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
        for (vec kept = load(step_up + LLF_PAD + j - k - 1); j < size; j += WIDTH) {
            const vec pivot = times(times(load(row + j), all(inverse)), kept);
            NO_UNROLL for (double *target = row + stride; target < end; target += stride)
                store(target + j, minus_product(load(target + j), pivot, all(target[k])));
            kept = load(step_up + LLF_PAD);
        }
    }
}

/* Solves the transposed system, whose substitutions run along rows. `right` is destroyed: whole
   vectors of it are updated, since the entries that were already read no longer matter. */
KERNEL void substitute(const Factors *factors, double *right, double *solution)
{
    const ptrdiff_t size = factors->size, stride = factors->stride;
    const double *matrix = factors->matrix, *inverse_pivot = factors->inverse_pivot;
    for (ptrdiff_t k = 0; k < size; k++) {
        const double step = (solution[k] = right[k]) * inverse_pivot[k];
        NO_UNROLL for (ptrdiff_t j = k / WIDTH * WIDTH; j < size; j += WIDTH)
            store(right + j, minus_product(load(right + j), load(matrix + k * stride + j), all(step)));
    }
    memcpy(right, solution, stride * sizeof(double));
    for (ptrdiff_t k = size - 1; k >= 0; k--) {
        const double step = solution[k] = right[k] * inverse_pivot[k];
        NO_UNROLL for (ptrdiff_t j = 0; j < k; j += WIDTH)
            store(right + j, minus_product(load(right + j), load(matrix + k * stride + j), all(step)));
    }
}
