/* The best gain over all cuts of each sorted column, WIDTH columns at a time, one to a lane.
   Ties and treatment balance are ignored, so each result bounds the column's true gain.
   `columns` and `bounds` are padded to a multiple of LLF_MAX_LANES. */

#define ID(lane) ((uint32_t)ids[lane][i] & id_mask)
#define RESPONSE(lane) response[ID(lane)]
#define OUTPUT(lane) response[ID(lane) * outputs + k]
#define WEIGHT(lane) weight[ID(lane)]

TARGET static ALWAYS_INLINE void NAME(scan_plain)(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds,
    const uint32_t id_mask)
{
    const double *response = node->response, *size_factor = node->size_factor;
    const ptrdiff_t first = node->first, last = node->last;
    for (ptrdiff_t column = 0; column < n_columns; column += WIDTH) {
        const int32_t *const *ids = columns + column;
        vec best = {0}, sum = {0};
        ptrdiff_t i = 0;
        /* Most nodes are small, and unrolling would only add branches. */
        NO_UNROLL for (; i < first - 1; i++)
            sum += LANES(RESPONSE);
        /* Invariant: `sum` is over each lane's first i rows, and `best` over the cuts so far. */
        NO_UNROLL for (; i < last; i++) {
            sum += LANES(RESPONSE);
            best = MAX(sum * sum * size_factor[i + 1], best);
        }
        *(vec *)(bounds + column) = best;
    }
}

/* Lists carry no responses when there are weights, several outputs or a penalty. */
TARGET static void NAME(scan_general)(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    const double *response = node->response, *weight = node->weight, *size_factor = node->size_factor;
    const double penalty = node->penalty, total = node->total_weight;
    const ptrdiff_t outputs = node->outputs, first = node->first, last = node->last;
    const uint32_t id_mask = UINT32_MAX;
    const vec zero = {0};
    for (ptrdiff_t column = 0; column < n_columns; column += WIDTH) {
        const int32_t *ids[WIDTH];
        vec best = zero, sum = zero, left = zero, *sums = (vec *)node->running;
        for (int lane = 0; lane < WIDTH; lane++)
            ids[lane] = columns[column + lane];
        NO_UNROLL for (ptrdiff_t k = 1; k < outputs; k++)
            sums[k] = zero;
        for (ptrdiff_t i = 0; i < last; i++) {
            ptrdiff_t k = 0;
            sum += LANES(OUTPUT);
            vec squares = sum * sum;
            NO_UNROLL for (k = 1; k < outputs; k++) {
                sums[k] += LANES(OUTPUT);
                squares += sums[k] * sums[k];
            }
            if (weight) {
                left += LANES(WEIGHT);
                squares = squares * total / (left * (total - left));
            } else {
                squares *= size_factor[i + 1];
            }
            if (i + 1 >= first)
                best = MAX(squares - penalty * size_factor[i + 1], best);
        }
        *(vec *)(bounds + column) = best;
    }
}

TARGET static void NAME(scan)(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    if (node->outputs > 1 || node->weight || node->penalty != 0)
        NAME(scan_general)(node, columns, n_columns, bounds);
    else if (node->id_mask == UINT16_MAX) /* as a constant, it costs no instruction */
        NAME(scan_plain)(node, columns, n_columns, bounds, UINT16_MAX);
    else
        NAME(scan_plain)(node, columns, n_columns, bounds, node->id_mask);
}

#undef ID
#undef RESPONSE
#undef OUTPUT
#undef WEIGHT
