/* The global search's kernels, on rows that have a value for each observation. Lengths are padded.
   The compiler vectorises the plain loops for each instruction set. */

INLINE void cross_tile(
    const double *const *down, const int n_down, const double *const *across, const int n_across,
    ptrdiff_t start, ptrdiff_t stop, double *out, ptrdiff_t pitch)
{
    vec sum[4][3], other[3];
    UNROLL for (int r = 0; r < 4; r++)
        UNROLL for (int c = 0; c < n_across; c++)
            sum[r][c] = all(0);
    NO_UNROLL for (ptrdiff_t i = start; i < stop; i += WIDTH) {
        UNROLL for (int c = 0; c < n_across; c++)
            other[c] = load(across[c] + i);
        UNROLL for (int r = 0; r < 4; r++) {
            const vec own = load(down[r] + i);
            UNROLL for (int c = 0; c < n_across; c++)
                sum[r][c] = plus_product(sum[r][c], own, other[c]);
        }
    }
    UNROLL for (int r = 0; r < 4; r += 2)
        UNROLL for (int c = 0; c < n_across; c++) {
            const Pair both = sums(sum[r][c], sum[r + 1][c]);
            if (r < n_down)
                out[r * pitch + c] += both.first;
            if (r + 1 < n_down)
                out[(r + 1) * pitch + c] += both.second;
        }
}

/* out[r * pitch + c] = down[r] . across[c]. Entries with c > r + `beyond` may be left at zero. */
KERNEL void cross(
    const double *const *down, ptrdiff_t n_down, const double *const *across, ptrdiff_t n_across,
    ptrdiff_t beyond, ptrdiff_t length, double *out, ptrdiff_t pitch)
{
    for (ptrdiff_t r = 0; r < n_down; r++)
        memset(out + r * pitch, 0, n_across * sizeof(double));
    /* A stretch of all the rows stays in the cache. */
    for (ptrdiff_t start = 0; start < length; start += LLF_STRETCH) {
        const ptrdiff_t stop = start + LLF_STRETCH < length ? start + LLF_STRETCH : length;
        for (ptrdiff_t r = 0; r < n_down; r += 4) {
            const int count = n_down - r < 4 ? (int)(n_down - r) : 4;
            const ptrdiff_t end = r + count + beyond < n_across ? r + count + beyond : n_across;
            const double *four[4];
            ptrdiff_t c = 0;
            for (int k = 0; k < 4; k++)
                four[k] = down[r + (k < count ? k : 0)];
#define CROSS(width) \
    cross_tile(four, count, across + c, width, start, stop, out + r * pitch + c, pitch)
            for (; c + 3 <= end; c += 3)
                CROSS(3);
            if (end - c == 2)
                CROSS(2);
            else if (end - c == 1)
                CROSS(1);
#undef CROSS
        }
    }
}

/* out = source * f(x), for one of the shapes in simd.h. `out` may be `source`. */
KERNEL void times_shape(
    const double *source, const double *x, int shape, double knot, ptrdiff_t length, double *out)
{
    const double sign = shape == LLF_HINGE_DOWN ? -1.0 : 1.0;
    if (shape == LLF_LINE)
        for (ptrdiff_t i = 0; i < length; i++)
            out[i] = source[i] * x[i];
    else if (shape == LLF_STEP_UP)
        for (ptrdiff_t i = 0; i < length; i++) {
            const double value = source[i];
            out[i] = x[i] > knot ? value : 0.0;
        }
    else if (shape == LLF_STEP_DOWN)
        for (ptrdiff_t i = 0; i < length; i++) {
            const double value = source[i];
            out[i] = x[i] > knot ? 0.0 : value;
        }
    else
        for (ptrdiff_t i = 0; i < length; i++) {
            const double value = sign * (x[i] - knot);
            out[i] = source[i] * ((value + fabs(value)) / 2);
        }
}

/* A hinge with a rounded corner, which opens away from zero; and its derivative. */
KERNEL void rounded_hinge(
    const double *__restrict x, double knot, double rounding, ptrdiff_t length,
    double *__restrict values, double *__restrict slopes)
{
    const double side = (knot > 0) - (knot < 0);
    for (ptrdiff_t i = 0; i < length; i++) {
        const double distance = x[i] - knot;
        const double rounded = sqrt(distance * distance + rounding * rounding);
        values[i] = (rounded + side * distance) / 2;
        slopes[i] = (distance / rounded + side) / 2;
    }
}
