/* Scans the rounded responses of sorted columns; see rounded_responses.pxd.

   Running sums are slow along a vector, and quick across vectors. So a vector is seen as quads of
   four elements, and `transpose` turns four columns' quads about, to give each column a lane.
   `spread` makes four vectors, each with one element of every quad repeated across that quad.
   `earlier_quads` puts in each quad the sum of those before it, and `last_quad` repeats the last.
   `distance` is |a b - c|. */

/* Of four columns: the sums of the steps so far, and the best roots in each quad. */
typedef struct {
    ints sums;
    floats best;
} FourColumns;

INLINE float mean_steps(const RoundedScan *node, const int32_t *entries)
{
    ints place = load_ints(positions), sum = all_ints(0);
    int32_t totals[SPAN];
    for (ptrdiff_t i = 0; i < node->count; i += SPAN, place = plus_ints(place, all_ints(SPAN))) {
        const ints steps = shifted_down(load_ints(entries + i), node->id_bits);
        sum = plus_ints(sum, ints_if_above(all_ints((int32_t)node->count), place, steps));
    }
    store_ints(totals, last_quad(plus_ints(sum, earlier_quads(sum))));
    return (totals[0] + totals[1] + totals[2] + totals[3]) / (float)node->count;
}

/* Takes the entries from i. A cut's root is |sum * factor - shift|. */
INLINE void advance(
    FourColumns *four, const int32_t *const *columns, ptrdiff_t i, int id_bits,
    const floats *factors, const floats *shifts)
{
    ints steps[4];
    floats roots[4];
    UNROLL for (int k = 0; k < 4; k++)
        steps[k] = shifted_down(load_ints(columns[k] + i), id_bits);
    transpose(steps);
    const ints whole = plus_ints(plus_ints(steps[0], steps[1]), plus_ints(steps[2], steps[3]));
    ints left = plus_ints(four->sums, earlier_quads(whole));
    UNROLL for (int k = 0; k < 4; k++) {
        left = plus_ints(left, steps[k]);
        roots[k] = distance(to_floats(left), factors[k], shifts[k]);
    }
    four->sums = last_quad(left);
    four->best = larger_floats(
        larger_floats(larger_floats(four->best, roots[0]), roots[1]),
        larger_floats(roots[2], roots[3]));
}

/* For each column, (slack + scale * root)^2, where root^2 is the best gain of its steps, ignoring
   ties, in single precision and with an inverse root that is good to 4e-4. Padded as for `scan`. */
KERNEL void scan_rounded(
    const RoundedScan *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    const int id_bits = node->id_bits;
    const int32_t first = (int32_t)node->first, last = (int32_t)node->count - first;
    const double slack = node->slack, scale = node->scale;
    const floats count = all_floats((float)node->count), share = all_floats(1.0f / node->count);
    const floats mean = all_floats(mean_steps(node, columns[0]));
    const ptrdiff_t n_fours = (n_columns + 3) / 4;
    FourColumns *fours = (FourColumns *)node->scratch;
    ints cut = plus_ints(load_ints(positions), all_ints(1));
    for (ptrdiff_t k = 0; k < n_fours; k++) {
        OPAQUE(fours); /* or the loop becomes a slower call of memset */
        fours[k].sums = all_ints(0), fours[k].best = all_floats(0);
    }
    for (ptrdiff_t i = 0; i < last; i += SPAN, cut = plus_ints(cut, all_ints(SPAN))) {
        const floats left = to_floats(cut), right = minus_floats(count, left);
        floats factors[4], shifts[4];
        floats factor = inverse_root(times_floats(times_floats(left, right), share));
        factor = floats_if_above(cut, all_ints(first - 1), factor);
        factor = floats_if_above(all_ints(last + 1), cut, factor);
        spread(factor, factors);
        spread(times_floats(times_floats(left, mean), factor), shifts);
        NO_UNROLL for (ptrdiff_t k = 0; k < n_fours; k++)
            advance(fours + k, columns + 4 * k, i, id_bits, factors, shifts);
    }
    NO_UNROLL for (ptrdiff_t k = 0; k < n_fours; k++) {
        float roots[4];
        store_largest(roots, fours[k].best);
        UNROLL for (int lane = 0; lane < 4; lane++)
            bounds[4 * k + lane] = (slack + scale * roots[lane]) * (slack + scale * roots[lane]);
    }
}
