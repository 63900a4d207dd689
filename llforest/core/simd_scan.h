/* The best gain over all cuts of WIDTH sorted columns at once, one column to a lane.
   Ties and treatment balance are ignored, so each result bounds the column's true gain. */
TARGET static void NAME(scan)(const ScanNode *node, const int32_t *const *columns, double *bounds)
{
    const double *response = node->response, *weight = node->weight, *balance = node->balance;
    const double penalty = node->penalty, total = node->total_weight;
    const ptrdiff_t outputs = node->outputs, first = node->first, last = node->last;
    const int32_t *ids[WIDTH];
    const vec zero = {0};
    vec best = zero;
    for (int lane = 0; lane < WIDTH; lane++)
        ids[lane] = columns[lane];

    if (outputs == 1 && !weight) {
        vec sum = zero;
        ptrdiff_t i = 0;
        for (; i < first - 1; i++)
            sum += GATHER(response, ids, i, 1);
        for (; i < last; i++) {
            sum += GATHER(response, ids, i, 1);
            best = MAX((sum * sum - penalty) * balance[i + 1], best);
        }
    } else {
        vec *sums = (vec *)node->running, left = zero, sum = zero;
        for (ptrdiff_t k = 1; k < outputs; k++)
            sums[k] = zero;
        for (ptrdiff_t i = 0; i < last; i++) {
            sum += GATHER(response, ids, i, outputs);
            vec squares = sum * sum;
            for (ptrdiff_t k = 1; k < outputs; k++) {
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
    *(vec *)bounds = best;
}
