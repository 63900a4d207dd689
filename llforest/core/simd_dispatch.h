/* Instantiates the kernels. Level 0 is portable C, 1 is AVX2 with FMA, 2 is AVX-512. */
#include <math.h>
#include "simd.h"

#if defined(__GNUC__)
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define NO_UNROLL _Pragma("GCC unroll 1")
#define VECTOR_OF(width) __attribute__((vector_size(8 * (width)), aligned(8), may_alias))
#else
#define ALWAYS_INLINE inline
#define UNROLL
#define NO_UNROLL
#endif

#include "simd_partition.h"

#define TARGET
#define NAME(name) name##_portable
#define TILE 4
#define vec vec_portable
#if defined(__GNUC__)
#define WIDTH 2
typedef double vec VECTOR_OF(2);
#define SUM(v) ((v)[0] + (v)[1])
#define GATHER(base, ids, i, step) ((vec){(base)[ids[0][i] * step], (base)[ids[1][i] * step]})
static inline vec max_portable(vec a, vec b)
{
    return (vec){a[0] > b[0] ? a[0] : b[0], a[1] > b[1] ? a[1] : b[1]};
}
#else
#define WIDTH 1
typedef double vec;
#define SUM(v) (v)
#define GATHER(base, ids, i, step) ((base)[ids[0][i] * step])
static inline vec max_portable(vec a, vec b) { return a > b ? a : b; }
#endif
#define MAX max_portable
#include "simd_algebra.h"
#include "simd_scan.h"
static const Kernels kernels_portable = {
    gram_portable, project_portable, combine_portable, eliminate_portable,
    scan_portable, partition_portable, select_portable};
#undef TARGET
#undef NAME
#undef vec
#undef WIDTH
#undef SUM
#undef GATHER
#undef MAX

#if defined(__GNUC__) && defined(__x86_64__)
#define TARGET __attribute__((target("avx2,fma")))
#define NAME(name) name##_avx2
#define vec vec_avx2
#define WIDTH 4
typedef double vec VECTOR_OF(4);
#define SUM(v) (((v)[0] + (v)[2]) + ((v)[1] + (v)[3]))
#define GATHER(base, ids, i, step) \
    ((vec){(base)[ids[0][i] * step], (base)[ids[1][i] * step], \
           (base)[ids[2][i] * step], (base)[ids[3][i] * step]})
#define MAX _mm256_max_pd
#include "simd_algebra.h"
#include "simd_scan.h"
static const Kernels kernels_avx2 = {
    gram_avx2, project_avx2, combine_avx2, eliminate_avx2,
    scan_avx2, partition_portable, select_portable};
#undef TARGET
#undef NAME
#undef vec
#undef WIDTH
#undef TILE
#undef SUM
#undef GATHER
#undef MAX

#define TARGET __attribute__((target("avx512f,fma")))
#define NAME(name) name##_avx512
#define vec vec_avx512
#define WIDTH 8
#define TILE 8
typedef double vec VECTOR_OF(8);
#define SUM _mm512_reduce_add_pd
#include "simd_algebra.h"
/* The scan is bound by its loads, so eight lanes would only add idle ones. */
static const Kernels kernels_avx512 = {
    gram_avx512, project_avx512, combine_avx512, eliminate_avx512,
    scan_avx2, partition_avx512, select_avx512};
#undef TARGET
#undef NAME
#undef vec
#undef WIDTH
#undef SUM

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
