/* Hints for the kernels, as each compiler spells them. MSVC needs no flag for an intrinsic. */
#include <float.h>
#include <math.h>
#include <string.h>
#include "simd.h"

#if defined(LLF_GNU)
#define FOR_FEATURES(features) __attribute__((target(features)))
#define ALWAYS_INLINE inline __attribute__((always_inline))
#define UNROLL _Pragma("GCC unroll 8")
#define NO_UNROLL _Pragma("GCC unroll 1")
#define OPAQUE(pointer) __asm__("" : "+r"(pointer))
#else
#define FOR_FEATURES(features)
#if defined(_MSC_VER)
#define ALWAYS_INLINE __forceinline
#else
#define ALWAYS_INLINE inline
#endif
#define UNROLL
#define NO_UNROLL
#define OPAQUE(pointer)
#endif

/* Each .c file defines TARGET, WIDTH, and the tile of sums that its registers can hold. */
#define KERNEL TARGET static
#define INLINE TARGET static ALWAYS_INLINE
/* A vector holds WIDTH doubles, or SPAN ints or floats. */
#define SPAN (2 * WIDTH)

/* What `sums` returns: the sum of the elements of each of two vectors. */
typedef struct {
    double first, second;
} Pair;

static const int32_t positions[16] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};

extern const Kernels llf_scalar, llf_portable, llf_neon, llf_avx2, llf_avx512;
/* AVX-512 borrows these. */
void llf_scan_avx2(const ScanNode *, const int32_t *const *, ptrdiff_t, double *);
void llf_scan_chains_avx2(const ScanNode *, const ChainScan *, double *);
ptrdiff_t llf_leader_avx2(const double *, ptrdiff_t, ptrdiff_t, double, double *);
