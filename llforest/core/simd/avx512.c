/* The kernels for x86-64 with AVX-512, under GCC and clang. */
#include "compiler.h"
#if defined(LLF_X86) && defined(LLF_GNU)
#include <immintrin.h>

#define TARGET FOR_FEATURES("avx512f,fma,popcnt")
#define WIDTH 8
#define TILE_ROWS 8
#define TILE_VECTORS 3
#include "operators.h"

INLINE Pair sums(vec a, vec b)
{
    const __m512d pairs = _mm512_unpacklo_pd(a, b) + _mm512_unpackhi_pd(a, b);
    const __m256d half = _mm512_castpd512_pd256(pairs) + _mm512_extractf64x4_pd(pairs, 1);
    const __m128d both = _mm256_castpd256_pd128(half) + _mm256_extractf128_pd(half, 1);
    return (Pair){both[0], both[1]};
}

#define WHOLE(v) ((__m512i)(v))
INLINE vec larger(vec a, vec b) { return _mm512_max_pd(a, b); }
INLINE floats larger_floats(floats a, floats b) { return _mm512_max_ps(a, b); }
INLINE floats inverse_root(floats v) { return _mm512_rsqrt14_ps(v); }
INLINE ints earlier_quads(ints v)
{
    const __m512i zero = _mm512_setzero_si512();
    v = (ints)_mm512_alignr_epi32(WHOLE(v), zero, 12);
    v += (ints)_mm512_alignr_epi32(WHOLE(v), zero, 12);
    return v + (ints)_mm512_alignr_epi32(WHOLE(v), zero, 8);
}
INLINE ints last_quad(ints v) { return (ints)_mm512_shuffle_i32x4(WHOLE(v), WHOLE(v), 0xFF); }
INLINE void transpose(ints *v)
{
    const __m512i a = _mm512_unpacklo_epi32(WHOLE(v[0]), WHOLE(v[1]));
    const __m512i b = _mm512_unpacklo_epi32(WHOLE(v[2]), WHOLE(v[3]));
    const __m512i c = _mm512_unpackhi_epi32(WHOLE(v[0]), WHOLE(v[1]));
    const __m512i d = _mm512_unpackhi_epi32(WHOLE(v[2]), WHOLE(v[3]));
    v[0] = (ints)_mm512_unpacklo_epi64(a, b), v[1] = (ints)_mm512_unpackhi_epi64(a, b);
    v[2] = (ints)_mm512_unpacklo_epi64(c, d), v[3] = (ints)_mm512_unpackhi_epi64(c, d);
}
INLINE void spread(floats v, floats *out)
{
    out[0] = _mm512_shuffle_ps(v, v, 0x00), out[1] = _mm512_shuffle_ps(v, v, 0x55);
    out[2] = _mm512_shuffle_ps(v, v, 0xAA), out[3] = _mm512_shuffle_ps(v, v, 0xFF);
}
INLINE void store_largest(float *out, floats v)
{
    const __m256 upper = (__m256)_mm512_extractf64x4_pd((__m512d)v, 1);
    const __m256 half = _mm256_max_ps(_mm512_castps512_ps256(v), upper);
    _mm_storeu_ps(out, _mm_max_ps(_mm256_castps256_ps128(half), _mm256_extractf128_ps(half, 1)));
}

INLINE int count_bits(unsigned chosen) { return _mm_popcnt_u32(chosen); }
INLINE ints packed(unsigned chosen, ints v)
{
    return (ints)_mm512_maskz_compress_epi32(chosen, WHOLE(v));
}
INLINE unsigned different(ints a, ints b) { return _mm512_cmpneq_epi32_mask(WHOLE(a), WHOLE(b)); }
INLINE unsigned above_zero(const double *cells)
{
    return _mm512_cmp_pd_mask(load(cells), all(0), _CMP_GT_OQ)
        | _mm512_cmp_pd_mask(load(cells + 8), all(0), _CMP_GT_OQ) << 8;
}

#define FEW_IDS 1024
#define HELD_IDS LLF_MANY_IDS
#define LOOK_UP(k) _mm512_permutex2var_epi32(WHOLE(held[k]), WHOLE(entry >> 5), WHOLE(held[k + 1]))
#define BY_BIT(bit, a, b) \
    _mm512_mask_blend_epi32(_mm512_test_epi32_mask(WHOLE(entry), WHOLE(all_ints(1 << (bit)))), a, b)
INLINE unsigned marked(ints entry, const int n_held, const ints *held)
{
    const __m512i word = n_held == FEW_IDS ? LOOK_UP(0)
        : BY_BIT(11, BY_BIT(10, LOOK_UP(0), LOOK_UP(2)), BY_BIT(10, LOOK_UP(4), LOOK_UP(6)));
    return _mm512_test_epi32_mask(_mm512_rorv_epi32(word, WHOLE(entry)), WHOLE(all_ints(1)));
}

#include "abreast.h"
#include "algebra.h"
#include "histogram.h"
#include "links.h"
#include "lists.h"
#include "long_rows.h"
#include "filters.h"
#include "partition.h"
#include "rounded.h"

/* Scans have four lanes, as eight would mostly be idle, so they are those of AVX2. */
const Kernels llf_avx512 = {
    gram, add_up, dot_each, project, multiply, combine, recentre, eliminate, substitute,
    solve_abreast, cross, times_shape, rounded_hinge,
    add_to_bins, link_nodes, llf_scan_avx2, scan_rounded, llf_scan_chains_avx2,
    llf_leader_avx2, partition, collect, positive, FEW_IDS, "avx512"};
#endif
