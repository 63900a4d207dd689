/* Instantiates the kernels. Level 0 is portable C, 1 is AVX2 with FMA, 2 is AVX-512. */
#include <math.h>
#include "simd.h"

#if defined(__GNUC__)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define NO_UNROLL _Pragma("GCC unroll 1")
#define OPAQUE(pointer) __asm__("" : "+r"(pointer))
#define VECTOR_OF(bytes) __attribute__((vector_size(bytes), aligned(4), may_alias))
#else
#define ALWAYS_INLINE inline
#define UNROLL
#define NO_UNROLL
#define OPAQUE(pointer)
#define restrict __restrict
#endif

/* Runs a loop over short rows with their length as a constant, so that it unrolls. */
#define WITH_CONSTANT(stride, LOOP) \
    do { \
        if (stride == 8) { LOOP(8); } \
        else if (stride == 16) { LOOP(16); } \
        else if (stride == 24) { LOOP(24); } \
        else { LOOP(stride); } \
    } while (0)

/* A vector holds WIDTH doubles, or SPAN ints or floats. */
#define SPAN (2 * WIDTH)
#define vec NAME(vec)
#define ints NAME(ints)
#define floats NAME(floats)

/* What `sums` returns: the sum of the elements of each of two vectors. */
typedef struct {
    double first, second;
} Pair;

#include "simd_lists.h"

#define TARGET
#define NAME(name) name##_portable
#define TILE 4
#define MAX max_portable
#if defined(__GNUC__)
#define WIDTH 2
#define LANES(of) ((vec){of(0), of(1)})
typedef double vec VECTOR_OF(16);
static inline Pair sums_portable(vec a, vec b) { return (Pair){a[0] + a[1], b[0] + b[1]}; }
static inline vec max_portable(vec a, vec b)
{
    return (vec){a[0] > b[0] ? a[0] : b[0], a[1] > b[1] ? a[1] : b[1]};
}
#else
#define WIDTH 1
#define LANES(of) (of(0))
typedef double vec;
static inline Pair sums_portable(vec a, vec b) { return (Pair){a, b}; }
static inline vec max_portable(vec a, vec b) { return a > b ? a : b; }
#endif
#include "simd_algebra.h"
#include "simd_links.h"
#include "simd_scan.h"
static const Kernels kernels_portable = {
    gram_portable, project_portable, multiply_portable, combine_portable,
    recentre_portable, eliminate_portable, substitute_portable, link_portable,
    scan_portable, NULL, NULL, leader_portable,
    partition_portable, collect_portable, positive_portable, WIDTH};
#undef TARGET
#undef NAME
#undef MAX
#undef WIDTH
#undef LANES

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>

#define TARGET __attribute__((target("avx2,fma,popcnt")))
#define NAME(name) name##_avx2
#define MAX _mm256_max_pd
#define WIDTH 4
#define LANES(of) ((vec){of(0), of(1), of(2), of(3)})
#define POSITIONS ((ints){0, 1, 2, 3, 4, 5, 6, 7})
typedef double vec VECTOR_OF(32);
typedef int32_t ints VECTOR_OF(32);
typedef float floats VECTOR_OF(32);
TARGET static ALWAYS_INLINE Pair fold_pairs(__m256d pairs)
{
    const __m128d sums = _mm256_castpd256_pd128(pairs) + _mm256_extractf128_pd(pairs, 1);
    return (Pair){sums[0], sums[1]};
}
TARGET static ALWAYS_INLINE Pair sums_avx2(__m256d a, __m256d b)
{
    return fold_pairs(_mm256_unpacklo_pd(a, b) + _mm256_unpackhi_pd(a, b));
}
#include "simd_algebra.h"
#include "simd_cuts.h"
#include "simd_links.h"
#include "simd_partition.h"
#include "simd_scan.h"
#include "simd_rounded.h"
static const Kernels kernels_avx2 = {
    gram_avx2, project_avx2, multiply_avx2, combine_avx2,
    recentre_avx2, eliminate_avx2, substitute_avx2, link_avx2,
    scan_avx2, scan_rounded_avx2, cut_gains_avx2, leader_avx2,
    partition_avx2, collect_avx2, positive_avx2, WIDTH};
#undef TARGET
#undef NAME
#undef TILE
#undef MAX
#undef WIDTH
#undef LANES
#undef POSITIONS

#define TARGET __attribute__((target("avx512f,fma,popcnt")))
#define NAME(name) name##_avx512
#define TILE 8
#define WIDTH 8
#define POSITIONS ((ints){0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15})
typedef double vec VECTOR_OF(64);
typedef int32_t ints VECTOR_OF(64);
typedef float floats VECTOR_OF(64);
TARGET static ALWAYS_INLINE Pair sums_avx512(__m512d a, __m512d b)
{
    const __m512d pairs = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    return fold_pairs(_mm512_castpd512_pd256(pairs) + _mm512_extractf64x4_pd(pairs, 1));
}
#include "simd_algebra.h"
#include "simd_cuts.h"
#include "simd_links.h"
#include "simd_partition.h"
#include "simd_rounded.h"
/* The exact scan is bound by its loads, so eight lanes would only add idle ones. */
static const Kernels kernels_avx512 = {
    gram_avx512, project_avx512, multiply_avx512, combine_avx512,
    recentre_avx512, eliminate_avx512, substitute_avx512, link_avx512,
    scan_avx2, scan_rounded_avx512, cut_gains_avx512, leader_avx2,
    partition_avx512, collect_avx512, positive_avx512, WIDTH};
#undef TARGET
#undef NAME
#undef WIDTH
#undef POSITIONS

static int llf_best_level(void)
{
    __builtin_cpu_init();
    if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma"))
        return 0;
    return __builtin_cpu_supports("avx512f") ? 2 : 1;
}
static const Kernels *llf_kernels(int level)
{
    return level == 2 ? &kernels_avx512 : level == 1 ? &kernels_avx2 : &kernels_portable;
}
#else
static int llf_best_level(void) { return 0; }
static const Kernels *llf_kernels(int level) { (void)level; return &kernels_portable; }
#endif
#undef TILE
#undef SPAN
#undef vec
#undef ints
#undef floats
