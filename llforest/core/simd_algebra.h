/* Dense kernels over `vec`, a vector of WIDTH doubles. Included once per instruction set. */

#define LOAD(address) (*(const vec *)(address))
#define AT(address) (*(vec *)(address))

/* One TILE by `vectors` block of a Gram matrix, held in registers. Fetching the next
   rows from here, a cache line at a time, hides their latency behind the arithmetic. */
TARGET static ALWAYS_INLINE void NAME(gram_tile)(
    const double *packed, const double *weight, ptrdiff_t count, ptrdiff_t stride,
    ptrdiff_t top, ptrdiff_t left, const int vectors, double *gram,
    const double *const *next)
{
    vec sum[TILE][3], scaled[3];
    UNROLL for (int r = 0; r < TILE; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            sum[r][v] = LOAD(gram + (top + r) * stride + left + v * WIDTH);
    for (ptrdiff_t i = 0; i < count; i++) {
        const double *row = packed + i * stride;
        llf_prefetch(next[i] + top);
        UNROLL for (int v = 0; v < vectors; v++)
            scaled[v] = LOAD(row + left + v * WIDTH) * weight[i];
        UNROLL for (int r = 0; r < TILE; r++)
            UNROLL for (int v = 0; v < vectors; v++)
                sum[r][v] += scaled[v] * row[top + r];
    }
    UNROLL for (int r = 0; r < TILE; r++)
        UNROLL for (int v = 0; v < vectors; v++)
            AT(gram + (top + r) * stride + left + v * WIDTH) = sum[r][v];
}

/* Add sum_i weights[k * pitch + i] r_i r_i' to the upper triangle of each of `n_grams` matrices. */
TARGET static void NAME(gram)(
    const RowSet *set, const double *weights, ptrdiff_t pitch, int n_grams,
    double *packed, double *grams)
{
    const ptrdiff_t stride = set->stride, total = set->count;
    const double *matrix = set->matrix, *centre = set->centre;
    const int32_t *rows = set->rows;
    const double *next[LLF_PACK_ROWS];
    for (ptrdiff_t start = 0; start < total; start += LLF_PACK_ROWS) {
        ptrdiff_t count = total - start < LLF_PACK_ROWS ? total - start : LLF_PACK_ROWS;
        for (ptrdiff_t i = 0; i < count; i++) {
            ptrdiff_t ahead = start + i + LLF_PACK_ROWS;
            const double *row = matrix + rows[start + i] * stride;
            next[i] = matrix + rows[ahead < total ? ahead : total - 1] * stride;
            for (ptrdiff_t j = 0; j < stride; j += WIDTH)
                AT(packed + i * stride + j) = LOAD(row + j) - LOAD(centre + j);
        }
        for (int k = 0; k < n_grams; k++) {
            const double *weight = weights + k * pitch + start;
            double *gram = grams + k * stride * stride;
            for (ptrdiff_t top = 0; top < stride; top += TILE) {
                ptrdiff_t left = top;
                for (; left + 3 * WIDTH <= stride; left += 3 * WIDTH)
                    NAME(gram_tile)(packed, weight, count, stride, top, left, 3, gram, next);
                if (left + 2 * WIDTH <= stride)
                    NAME(gram_tile)(packed, weight, count, stride, top, left, 2, gram, next);
                else if (left < stride)
                    NAME(gram_tile)(packed, weight, count, stride, top, left, 1, gram, next);
            }
        }
    }
}

/* out_i = r_i . (u + factor[row_i] v), where `coefficients` is u then v. Without factor, r_i . u. */
TARGET static void NAME(project)(
    const RowSet *set, const double *coefficients, const double *factor, double *out)
{
    const ptrdiff_t stride = set->stride, total = set->count;
    const double *matrix = set->matrix, *centre = set->centre;
    const int32_t *rows = set->rows;
    for (ptrdiff_t i = 0; i < total; i++) {
        const double *row = matrix + rows[i] * stride;
        const double *later = matrix + rows[i + 12 < total ? i + 12 : i] * stride;
        const double scale = factor ? factor[rows[i]] : 0.0;
        vec sum = {0};
        for (ptrdiff_t j = 0; j < stride; j += WIDTH) {
            llf_prefetch(later + j);
            sum += (LOAD(row + j) - LOAD(centre + j))
                   * (LOAD(coefficients + j) + LOAD(coefficients + stride + j) * scale);
        }
        out[i] = SUM(sum);
    }
}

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

/* LU in place, in the given order. An unknown whose pivot is within its tolerance gets an
   inverse pivot of zero, which fixes it at zero. Multipliers are left undivided. */
TARGET static void NAME(eliminate)(
    double *matrix, ptrdiff_t size, ptrdiff_t stride, const double *tolerance,
    double *inverse_pivot, double *pivot_row)
{
    for (ptrdiff_t k = 0; k < size; k++) {
        const double *row = matrix + k * stride;
        inverse_pivot[k] = fabs(row[k]) > tolerance[k] ? 1.0 / row[k] : 0.0;
        if (inverse_pivot[k] == 0.0)
            continue;
        const ptrdiff_t first = (k + 1) / WIDTH * WIDTH;
        for (ptrdiff_t j = first; j < size; j += WIDTH)
            AT(pivot_row + j) = LOAD(row + j) * inverse_pivot[k];
        for (ptrdiff_t j = first; j <= k; j++)
            pivot_row[j] = 0.0;
        /* Right to left, as the first vector may overlap the multipliers in column k. */
        for (ptrdiff_t j = (size - 1) / WIDTH * WIDTH; j >= first; j -= WIDTH) {
            const vec pivot = LOAD(pivot_row + j);
            for (double *target = matrix + (k + 1) * stride; target < matrix + size * stride;
                 target += stride)
                AT(target + j) -= pivot * target[k];
        }
    }
}

#undef LOAD
#undef AT
