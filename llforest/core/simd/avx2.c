/* The kernels for x86-64 with AVX2 and FMA. */
#include "compiler.h"
#if defined(LLF_X86)
#include <immintrin.h>

#define TARGET FOR_FEATURES("avx2,fma,popcnt")
#define WIDTH 4
#define TILE_ROWS 4
#define TILE_VECTORS 3
typedef __m256d vec;
typedef __m256i ints;
typedef __m256 floats;

#define LANES(of) _mm256_setr_pd(of(0), of(1), of(2), of(3))
INLINE vec load(const double *address) { return _mm256_loadu_pd(address); }
INLINE void store(double *address, vec v) { _mm256_storeu_pd(address, v); }
INLINE vec all(double value) { return _mm256_set1_pd(value); }
INLINE vec plus(vec a, vec b) { return _mm256_add_pd(a, b); }
INLINE vec minus(vec a, vec b) { return _mm256_sub_pd(a, b); }
INLINE vec times(vec a, vec b) { return _mm256_mul_pd(a, b); }
INLINE vec over(vec a, vec b) { return _mm256_div_pd(a, b); }
INLINE vec plus_product(vec sum, vec a, vec b) { return _mm256_fmadd_pd(a, b, sum); }
INLINE vec minus_product(vec sum, vec a, vec b) { return _mm256_fnmadd_pd(a, b, sum); }
INLINE vec larger(vec a, vec b) { return _mm256_max_pd(a, b); }
INLINE vec if_within(vec a, vec low, vec high, vec v)
{
    v = _mm256_and_pd(v, _mm256_cmp_pd(a, low, _CMP_GE_OQ));
    return _mm256_and_pd(v, _mm256_cmp_pd(a, high, _CMP_LE_OQ));
}
INLINE Pair sums(vec a, vec b)
{
    const vec pairs = plus(_mm256_unpacklo_pd(a, b), _mm256_unpackhi_pd(a, b));
    const __m128d both = _mm_add_pd(_mm256_castpd256_pd128(pairs), _mm256_extractf128_pd(pairs, 1));
    return (Pair){_mm_cvtsd_f64(both), _mm_cvtsd_f64(_mm_unpackhi_pd(both, both))};
}

INLINE ints load_ints(const int32_t *address) { return _mm256_loadu_si256((const ints *)address); }
INLINE void store_ints(int32_t *address, ints v) { _mm256_storeu_si256((ints *)address, v); }
INLINE ints all_ints(int32_t value) { return _mm256_set1_epi32(value); }
INLINE ints plus_ints(ints a, ints b) { return _mm256_add_epi32(a, b); }
INLINE ints shifted_down(ints v, int bits) { return _mm256_srav_epi32(v, all_ints(bits)); }
INLINE ints earlier_quads(ints v) { return _mm256_permute2x128_si256(v, v, 0x08); }
INLINE ints last_quad(ints v) { return _mm256_permute2x128_si256(v, v, 0x11); }
INLINE void transpose(ints *v)
{
    const ints a = _mm256_unpacklo_epi32(v[0], v[1]), b = _mm256_unpacklo_epi32(v[2], v[3]);
    const ints c = _mm256_unpackhi_epi32(v[0], v[1]), d = _mm256_unpackhi_epi32(v[2], v[3]);
    v[0] = _mm256_unpacklo_epi64(a, b), v[1] = _mm256_unpackhi_epi64(a, b);
    v[2] = _mm256_unpacklo_epi64(c, d), v[3] = _mm256_unpackhi_epi64(c, d);
}
INLINE ints ints_if_above(ints a, ints b, ints v)
{
    return _mm256_and_si256(v, _mm256_cmpgt_epi32(a, b));
}

INLINE floats as_floats(ints v) { return _mm256_castsi256_ps(v); }
INLINE ints as_ints(floats v) { return _mm256_castps_si256(v); }
INLINE floats to_floats(ints v) { return _mm256_cvtepi32_ps(v); }
INLINE floats all_floats(float value) { return _mm256_set1_ps(value); }
INLINE floats minus_floats(floats a, floats b) { return _mm256_sub_ps(a, b); }
INLINE floats times_floats(floats a, floats b) { return _mm256_mul_ps(a, b); }
INLINE floats larger_floats(floats a, floats b) { return _mm256_max_ps(a, b); }
INLINE floats inverse_root(floats v) { return _mm256_rsqrt_ps(v); }
INLINE floats distance(floats a, floats b, floats c)
{
    return _mm256_and_ps(_mm256_fmsub_ps(a, b, c), as_floats(all_ints(INT32_MAX)));
}
INLINE floats floats_if_above(ints a, ints b, floats v)
{
    return as_floats(ints_if_above(a, b, as_ints(v)));
}
INLINE void spread(floats v, floats *out)
{
    out[0] = _mm256_shuffle_ps(v, v, 0x00), out[1] = _mm256_shuffle_ps(v, v, 0x55);
    out[2] = _mm256_shuffle_ps(v, v, 0xAA), out[3] = _mm256_shuffle_ps(v, v, 0xFF);
}
INLINE void store_largest(float *out, floats v)
{
    _mm_storeu_ps(out, _mm_max_ps(_mm256_castps256_ps128(v), _mm256_extractf128_ps(v, 1)));
}

/* Byte k of packings[chosen] is the position of its k-th set bit: each set bit is shifted past
   as many bytes as there are set bits below it. */
#define BIT(n, k) ((n) >> (k) & 1)
#define COUNT(n) (BIT(n, 0) + BIT(n, 1) + BIT(n, 2) + BIT(n, 3) + BIT(n, 4) + BIT(n, 5) + BIT(n, 6))
#define PLACE(n, k) ((uint64_t)(k) * BIT(n, k) << 8 * COUNT((n) & ((1 << (k)) - 1)))
#define PACKING(n) \
    PLACE(n, 1) | PLACE(n, 2) | PLACE(n, 3) | PLACE(n, 4) | PLACE(n, 5) | PLACE(n, 6) | PLACE(n, 7)
#define FOUR(n) PACKING(n), PACKING(n + 1), PACKING(n + 2), PACKING(n + 3)
#define SIXTEEN(n) FOUR(n), FOUR(n + 4), FOUR(n + 8), FOUR(n + 12)
#define SIXTY_FOUR(n) SIXTEEN(n), SIXTEEN(n + 16), SIXTEEN(n + 32), SIXTEEN(n + 48)
static const uint64_t packings[] = {SIXTY_FOUR(0), SIXTY_FOUR(64), SIXTY_FOUR(128), SIXTY_FOUR(192)};

INLINE int count_bits(unsigned chosen) { return _mm_popcnt_u32(chosen); }
INLINE ints packed(size_t chosen, ints v)
{
    const __m128i order = _mm_loadl_epi64((const __m128i *)(packings + chosen));
    return _mm256_permutevar8x32_epi32(v, _mm256_cvtepu8_epi32(order));
}
INLINE unsigned signs(ints v) { return _mm256_movemask_ps(as_floats(v)); }
INLINE unsigned different(ints a, ints b) { return signs(_mm256_cmpeq_epi32(a, b)) ^ 255; }
INLINE unsigned above_zero(const double *cells)
{
    return _mm256_movemask_pd(_mm256_cmp_pd(load(cells), all(0), _CMP_GT_OQ))
        | _mm256_movemask_pd(_mm256_cmp_pd(load(cells + 4), all(0), _CMP_GT_OQ)) << 4;
}
INLINE ints by_sign(ints signs, ints if_clear, ints if_set)
{
    return as_ints(_mm256_blendv_ps(as_floats(if_clear), as_floats(if_set), as_floats(signs)));
}

#define FEW_IDS 256
#define HELD_IDS 1024
#define LOOK_UP(k) _mm256_permutevar8x32_epi32(held[k], _mm256_srli_epi32(entry, 5))
#define BY_BIT(bit, a, b) by_sign(_mm256_slli_epi32(entry, 31 - (bit)), a, b)
INLINE unsigned marked(ints entry, const int n_held, const ints *held)
{
    const ints word = n_held == FEW_IDS ? LOOK_UP(0)
        : BY_BIT(9, BY_BIT(8, LOOK_UP(0), LOOK_UP(1)), BY_BIT(8, LOOK_UP(2), LOOK_UP(3)));
    return signs(_mm256_sllv_epi32(word, _mm256_andnot_si256(entry, all_ints(31))));
}

#include "abreast.h"
#include "algebra.h"
#include "chains.h"
#include "histogram.h"
#include "links.h"
#include "lists.h"
#include "long_rows.h"
#include "filters.h"
#include "partition.h"
#include "rounded.h"
#include "scan.h"

/* The three default quantiles give four outputs, which one load brings. */
KERNEL void scan_four_outputs(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    const double *response = node->response, *size_factor = node->size_factor;
    const ptrdiff_t first = node->first, last = node->last;
    for (ptrdiff_t column = 0; column < n_columns; column += 4) {
        const int32_t *const *ids = columns + column;
        vec best = all(0), sum[4] = {all(0), all(0), all(0), all(0)}, square[4];
        NO_UNROLL for (ptrdiff_t i = 0; i < last; i++) {
            UNROLL for (int k = 0; k < 4; k++) {
                sum[k] = plus(sum[k], load(response + 4 * (ptrdiff_t)ids[k][i]));
                square[k] = times(sum[k], sum[k]);
            }
            const vec low = plus(
                _mm256_unpacklo_pd(square[0], square[1]), _mm256_unpackhi_pd(square[0], square[1]));
            const vec high = plus(
                _mm256_unpacklo_pd(square[2], square[3]), _mm256_unpackhi_pd(square[2], square[3]));
            const vec squares =
                plus(_mm256_blend_pd(low, high, 12), _mm256_permute2f128_pd(low, high, 0x21));
            best = larger(times(squares, all(i + 1 >= first ? size_factor[i + 1] : 0)), best);
        }
        store(bounds + column, best);
    }
}

TARGET void llf_scan_avx2(
    const ScanNode *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    if (node->outputs == 4 && !node->weight && node->penalty == 0)
        scan_four_outputs(node, columns, n_columns, bounds);
    else
        scan(node, columns, n_columns, bounds);
}

TARGET void llf_scan_chains_avx2(const ScanNode *node, const ChainScan *chains, double *bounds)
{
    scan_chains(node, chains, bounds);
}

TARGET ptrdiff_t llf_leader_avx2(
    const double *values, ptrdiff_t count, ptrdiff_t first, double tied, double *top)
{
    vec largest = all(0);
    uint64_t near = 0;
    if (count > 64)
        return leader_by_entry(values, count, first, tied, top);
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i += 4)
        largest = larger(largest, load(values + i));
    largest = larger(largest, _mm256_permute2f128_pd(largest, largest, 1));
    largest = larger(largest, _mm256_permute_pd(largest, 5));
    *top = _mm256_cvtsd_f64(largest);
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i += 4)
        near |= (uint64_t)_mm256_movemask_pd(
            _mm256_cmp_pd(load(values + i), times(largest, all(tied)), _CMP_GE_OQ)) << i;
    const uint64_t later = near >> first << first;
    return llf_lowest_bit(later ? later : near | 1ULL << 63);
}

const Kernels llf_avx2 = {
    gram, add_up, dot_each, project, multiply, combine, recentre, eliminate, substitute,
    solve_abreast, cross, times_shape, rounded_hinge,
    add_to_bins, link_nodes, llf_scan_avx2, scan_rounded, llf_scan_chains_avx2,
    llf_leader_avx2, partition, collect, positive, FEW_IDS, "avx2"};
#endif
