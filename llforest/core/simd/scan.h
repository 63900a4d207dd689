/* The best gain over all cuts of each sorted column, WIDTH columns at a time, one to a lane.
   Ties and treatment balance are ignored, so each result bounds the column's true gain.
   `columns` and `bounds` are padded to a multiple of LLF_MAX_LANES. */

#define ID(lane) ((uint32_t)ids[lane][i] & id_mask)
#define RESPONSE(lane) response[ID(lane)]
#define OUTPUT(lane) response[ID(lane) * outputs + k]
#define WEIGHT(lane) weight[ID(lane)]

INLINE void scan_plain(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds,
    const uint32_t id_mask)
{
    const double *response = node->response, *size_factor = node->size_factor;
    const ptrdiff_t first = node->first, last = node->last;
    for (ptrdiff_t column = 0; column < n_columns; column += WIDTH) {
        const int32_t *const *ids = columns + column;
        vec best = all(0), sum = all(0);
        ptrdiff_t i = 0;
        /* Most nodes are small, and unrolling would only add branches. */
        NO_UNROLL for (; i < first - 1; i++)
            sum = plus(sum, LANES(RESPONSE));
        /* Invariant: `sum` is over each lane's first i rows, and `best` over the cuts so far. */
        NO_UNROLL for (; i < last; i++) {
            sum = plus(sum, LANES(RESPONSE));
            best = larger(times(times(sum, sum), all(size_factor[i + 1])), best);
        }
        store(bounds + column, best);
    }
}

/* Lists carry no responses when there are weights, several outputs or a penalty. */
INLINE void scan_general(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds,
    const ptrdiff_t outputs, const double *weight)
{
    const double *response = node->response, *size_factor = node->size_factor;
    const double penalty = node->penalty, total = node->total_weight;
    const ptrdiff_t first = node->first, last = node->last;
    const uint32_t id_mask = UINT32_MAX;
    const vec zero = all(0), whole = all(total);
    for (ptrdiff_t column = 0; column < n_columns; column += WIDTH) {
        const int32_t *ids[WIDTH];
        vec best = zero, sum = zero, left = zero, *running = (vec *)node->running;
        for (int lane = 0; lane < WIDTH; lane++)
            ids[lane] = columns[column + lane];
        NO_UNROLL for (ptrdiff_t k = 1; k < outputs; k++)
            running[k] = zero;
        for (ptrdiff_t i = 0; i < last; i++) {
            ptrdiff_t k = 0;
            const vec factor = all(size_factor[i + 1]);
            sum = plus(sum, LANES(OUTPUT));
            vec squares = times(sum, sum);
            NO_UNROLL for (k = 1; k < outputs; k++) {
                running[k] = plus(running[k], LANES(OUTPUT));
                squares = plus_product(squares, running[k], running[k]);
            }
            if (weight) {
                left = plus(left, LANES(WEIGHT));
                squares = over(times(squares, whole), times(left, minus(whole, left)));
            } else {
                squares = times(squares, factor);
            }
            if (i + 1 >= first)
                best = larger(minus_product(squares, all(penalty), factor), best);
        }
        store(bounds + column, best);
    }
}

KERNEL void scan(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    if (node->outputs == 1 && node->weight) /* as a constant, it needs no loop */
        scan_general(node, columns, n_columns, bounds, 1, node->weight);
    else if (node->outputs > 1 || node->penalty != 0)
        scan_general(node, columns, n_columns, bounds, node->outputs, node->weight);
    else if (node->id_mask == UINT16_MAX) /* as a constant, it costs no instruction */
        scan_plain(node, columns, n_columns, bounds, UINT16_MAX);
    else
        scan_plain(node, columns, n_columns, bounds, node->id_mask);
}
