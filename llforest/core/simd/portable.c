/* The kernels on 16-byte vector types, which GCC and clang compile for any processor. */
#include "compiler.h"
#if defined(LLF_GNU)

#define TARGET
#define WIDTH 2
#define TILE_ROWS 2
#define TILE_VECTORS 5
#include "operators.h"

#define LANES(of) ((vec){of(0), of(1)})
#if defined(__clang__)
#define SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define SHUFFLE(a, b, ...) __builtin_shuffle(a, b, (ints){__VA_ARGS__})
#endif

#if defined(__SSE2__)
/* Every x86-64 processor has these, but GCC does not find them in the loops below. */
#include <emmintrin.h>
INLINE vec larger(vec a, vec b) { return _mm_max_pd(a, b); }
INLINE floats larger_floats(floats a, floats b) { return _mm_max_ps(a, b); }
INLINE floats inverse_root(floats v) { return _mm_rsqrt_ps(v); }
#else
#define EACH_FLOAT(of) ((floats){of(0), of(1), of(2), of(3)})
#define LARGER(k) (a[k] > b[k] ? a[k] : b[k])
#define INVERSE_ROOT(k) (1 / sqrtf(v[k]))
INLINE vec larger(vec a, vec b) { return LANES(LARGER); }
INLINE floats larger_floats(floats a, floats b) { return EACH_FLOAT(LARGER); }
INLINE floats inverse_root(floats v) { return EACH_FLOAT(INVERSE_ROOT); }
#endif

INLINE Pair sums(vec a, vec b) { return (Pair){a[0] + a[1], b[0] + b[1]}; }
INLINE ints earlier_quads(ints v) { return all_ints(0); }
INLINE ints last_quad(ints v) { return v; }
INLINE void transpose(ints *v)
{
    const ints a = SHUFFLE(v[0], v[1], 0, 4, 1, 5), b = SHUFFLE(v[2], v[3], 0, 4, 1, 5);
    const ints c = SHUFFLE(v[0], v[1], 2, 6, 3, 7), d = SHUFFLE(v[2], v[3], 2, 6, 3, 7);
    v[0] = SHUFFLE(a, b, 0, 1, 4, 5), v[1] = SHUFFLE(a, b, 2, 3, 6, 7);
    v[2] = SHUFFLE(c, d, 0, 1, 4, 5), v[3] = SHUFFLE(c, d, 2, 3, 6, 7);
}
INLINE void spread(floats v, floats *out)
{
    UNROLL for (int k = 0; k < 4; k++)
        out[k] = all_floats(v[k]);
}
INLINE void store_largest(float *out, floats v) { *(floats *)out = v; }

#include "abreast.h"
#include "algebra.h"
#include "chains.h"
#include "histogram.h"
#include "links.h"
#include "lists.h"
#include "long_rows.h"
#include "rounded.h"
#include "scan.h"

const Kernels llf_portable = {
    gram, add_up, dot_each, project, multiply, combine, recentre, eliminate, substitute,
    solve_abreast, cross, times_shape, rounded_hinge,
    add_to_bins, link_nodes, scan, scan_rounded, scan_chains, leader_by_entry,
    partition_by_entry, collect_by_entry, positive_by_entry, 0, "portable"};
#endif
