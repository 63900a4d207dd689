/* The best gain over all cuts of each sorted column, WIDTH columns at a time, one to a lane.
   Ties and treatment balance are ignored, so each result bounds the column's true gain.
   `columns` and `bounds` are padded to a multiple of LLF_MAX_LANES. */
TARGET static void NAME(scan)(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    const double *response = node->response, *weight = node->weight, *balance = node->balance;
    const double penalty = node->penalty, total = node->total_weight;
    const ptrdiff_t outputs = node->outputs, first = node->first, last = node->last;
    const vec zero = {0};
    for (ptrdiff_t column = 0; column < n_columns; column += WIDTH) {
        const int32_t *ids[WIDTH];
        vec best = zero, sum = zero;
        for (int lane = 0; lane < WIDTH; lane++)
            ids[lane] = columns[column + lane];

        if (outputs == 1 && !weight && penalty == 0) {
            ptrdiff_t i = 0;
            /* Most nodes are small, and unrolling would only add branches. */
            NO_UNROLL for (; i < first - 1; i++)
                sum += GATHER(response, ids, i, 1);
            NO_UNROLL for (; i < last; i++) {
                sum += GATHER(response, ids, i, 1);
                best = MAX(sum * sum * balance[i + 1], best);
            }
        } else {
            vec *sums = (vec *)node->running, left = zero;
            NO_UNROLL for (ptrdiff_t k = 1; k < outputs; k++)
                sums[k] = zero;
            for (ptrdiff_t i = 0; i < last; i++) {
                sum += GATHER(response, ids, i, outputs);
                vec squares = sum * sum;
                NO_UNROLL for (ptrdiff_t k = 1; k < outputs; k++) {
                    sums[k] += GATHER(response + k, ids, i, outputs);
                    squares += sums[k] * sums[k];
                }
                if (weight) {
                    left += GATHER(weight, ids, i, 1);
                    squares = squares * total / (left * (total - left));
                } else {
                    squares *= balance[i + 1];
                }
                if (i + 1 >= first)
                    best = MAX(squares - penalty * balance[i + 1], best);
            }
        }
        *(vec *)(bounds + column) = best;
    }
}
