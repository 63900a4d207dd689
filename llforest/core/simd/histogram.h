/* Adds each row's LLF_CELLS values to its bins. The compiler vectorises it for each instruction
   set, provided that GCC does not unroll the innermost loop first. */
KERNEL void add_to_bins(
    const float *__restrict values, const int64_t *row_starts, ptrdiff_t n_rows,
    const int32_t *bins, float *__restrict histogram)
{
    for (ptrdiff_t i = 0; i < n_rows; i++, values += LLF_CELLS)
        for (int64_t j = row_starts[i]; j < row_starts[i + 1]; j++) {
            float *cells = histogram + (ptrdiff_t)bins[j] * LLF_CELLS;
            UNROLL for (int k = 0; k < LLF_CELLS; k++)
                cells[k] += values[k];
        }
}
