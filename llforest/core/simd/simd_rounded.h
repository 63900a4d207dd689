/* Scans the rounded responses of sorted columns; see rounded_responses.pxd. Included for AVX2 and for AVX-512. */

#define COUNT_UP __builtin_convertvector(POSITIONS + 1, floats)
#if SPAN == 16
#define INVERSE_ROOT _mm512_rsqrt14_ps
#define LARGER _mm512_max_ps
#define LAST(v) ((ints)_mm512_permutexvar_epi32(_mm512_set1_epi32(15), (__m512i)(v)))
#define FOLD(v) \
    _mm256_max_ps(_mm512_castps512_ps256(v), (__m256)_mm512_extractf64x4_pd((__m512d)(v), 1))
TARGET static ALWAYS_INLINE ints running_sums_avx512(ints v)
{
    const __m512i zero = _mm512_setzero_si512();
    v += (ints)_mm512_alignr_epi32((__m512i)v, zero, 15);
    v += (ints)_mm512_alignr_epi32((__m512i)v, zero, 14);
    v += (ints)_mm512_alignr_epi32((__m512i)v, zero, 12);
    return v + (ints)_mm512_alignr_epi32((__m512i)v, zero, 8);
}
#else
#define INVERSE_ROOT _mm256_rsqrt_ps
#define LARGER _mm256_max_ps
#define LAST(v) ((ints)_mm256_permutevar8x32_epi32((__m256i)(v), _mm256_set1_epi32(7)))
#define FOLD(v) (v)
TARGET static ALWAYS_INLINE ints running_sums_avx2(ints v)
{
    v += (ints)_mm256_slli_epi64((__m256i)v, 32);
    v += (ints)_mm256_shuffle_epi32(_mm256_slli_si256((__m256i)v, 4), 0xA0);
    const __m256i ends = _mm256_shuffle_epi32((__m256i)v, 0xFF);
    return v + (ints)_mm256_permute2x128_si256(ends, ends, 0x08);
}

/* The largest element of each of four vectors. */
TARGET static ALWAYS_INLINE __m128 largest_of_each(__m256 a, __m256 b, __m256 c, __m256 d)
{
    a = _mm256_max_ps(_mm256_unpacklo_ps(a, b), _mm256_unpackhi_ps(a, b));
    c = _mm256_max_ps(_mm256_unpacklo_ps(c, d), _mm256_unpackhi_ps(c, d));
    a = _mm256_max_ps(_mm256_shuffle_ps(a, c, 0x44), _mm256_shuffle_ps(a, c, 0xEE));
    return _mm_max_ps(_mm256_castps256_ps128(a), _mm256_extractf128_ps(a, 1));
}
#endif

TARGET static ALWAYS_INLINE float NAME(mean_steps)(const RoundedScan *node, const int32_t *entries)
{
    const float count = node->count;
    floats place = COUNT_UP;
    ints sum = {0};
    for (ptrdiff_t i = 0; i < node->count; i += SPAN, place += SPAN)
        sum += (*(const ints *)(entries + i) >> node->id_bits) & (place <= count);
    return NAME(running_sums)(sum)[SPAN - 1] / count;
}

TARGET static ALWAYS_INLINE void NAME(scan_rounded_of)(
    const RoundedScan *node, const int32_t *const *columns, const int n_columns, double *bounds)
{
    const ints id_bits = (ints){0} + node->id_bits;
    const ptrdiff_t last = node->count - node->first;
    const floats *terms = (const floats *)node->scratch;
    floats best[LLF_MAX_LANES] = {{0}};
    ints before[LLF_MAX_LANES] = {{0}};
    NO_UNROLL for (ptrdiff_t i = 0; i < last; i += SPAN, terms += 2) {
        UNROLL for (int k = 0; k < n_columns; k++) {
            const ints steps = *(const ints *)(columns[k] + i) >> id_bits;
            const ints sums = NAME(running_sums)(steps) + before[k];
            const floats root = __builtin_convertvector(sums, floats) * terms[0] - terms[1];
            best[k] = LARGER(best[k], (floats)((ints)root & INT32_MAX));
            before[k] = LAST(sums);
        }
    }
    const __m256d root = node->slack + node->scale * _mm256_cvtps_pd(
        largest_of_each(FOLD(best[0]), FOLD(best[1]), FOLD(best[2]), FOLD(best[3])));
    _mm256_storeu_pd(bounds, root * root);
}

/* For each column, (slack + scale * root)^2, where root^2 is the best gain of its steps, ignoring
   ties, in single precision and with an inverse root that is good to 4e-4. Padded as for `scan`. */
TARGET static void NAME(scan_rounded)(
    const RoundedScan *node, const int32_t *const *columns, ptrdiff_t n_columns, double *bounds)
{
    const float count = node->count, first = node->first, share = 1 / count;
    const float mean = NAME(mean_steps)(node, columns[0]);
    floats *terms = (floats *)node->scratch, left = COUNT_UP;
    /* A cut's root is |sum * terms[0] - terms[1]|, and zero outside the range. */
    for (ptrdiff_t i = 0; i < node->count - node->first; i += SPAN, left += SPAN, terms += 2) {
        const floats right = count - left;
        const ints allowed = (left >= first) & (right >= first);
        terms[0] = (floats)((ints)INVERSE_ROOT(left * right * share) & allowed);
        terms[1] = left * mean * terms[0];
    }
    ptrdiff_t column = 0;
    for (; column + 2 < n_columns; column += 4)
        NAME(scan_rounded_of)(node, columns + column, 4, bounds + column);
    if (column < n_columns)
        NAME(scan_rounded_of)(node, columns + column, 2, bounds + column);
}

#undef COUNT_UP
#undef INVERSE_ROOT
#undef LARGER
#undef LAST
#undef FOLD
