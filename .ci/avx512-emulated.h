/* AVX-512 in plain C, for .ci/other-platforms: SIMDe, and what its version 0.7 lacks. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#ifndef _mm512_rsqrt14_ps
#define _mm512_rsqrt14_ps(v) _mm512_div_ps(_mm512_set1_ps(1), _mm512_sqrt_ps(v))
#endif

#ifndef _mm512_cmpneq_epi32_mask
#define _mm512_cmpneq_epi32_mask(a, b) (_mm512_cmpeq_epi32_mask(a, b) ^ 0xFFFF)
#endif

#ifndef _mm512_alignr_epi32
static inline __m512i _mm512_alignr_epi32_in_c(__m512i high, __m512i low, int shift)
{
    const __m512i both[] = {low, high};
    return _mm512_loadu_si512((const int32_t *)both + shift);
}
#define _mm512_alignr_epi32 _mm512_alignr_epi32_in_c
#endif
