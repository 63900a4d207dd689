/* The kernels for 64-bit ARM, all of which has NEON. */
#include "compiler.h"
#if defined(LLF_ARM)
#include <arm_neon.h>

#define TARGET
#define WIDTH 2
#define TILE_ROWS 4
#define TILE_VECTORS 4
typedef float64x2_t vec;
typedef int32x4_t ints;
typedef float32x4_t floats;

#define LANES(of) vcombine_f64(vdup_n_f64(of(0)), vdup_n_f64(of(1)))
INLINE vec load(const double *address) { return vld1q_f64(address); }
INLINE void store(double *address, vec v) { vst1q_f64(address, v); }
INLINE vec all(double value) { return vdupq_n_f64(value); }
INLINE vec plus(vec a, vec b) { return vaddq_f64(a, b); }
INLINE vec minus(vec a, vec b) { return vsubq_f64(a, b); }
INLINE vec times(vec a, vec b) { return vmulq_f64(a, b); }
INLINE vec over(vec a, vec b) { return vdivq_f64(a, b); }
INLINE vec plus_product(vec sum, vec a, vec b) { return vfmaq_f64(sum, a, b); }
INLINE vec minus_product(vec sum, vec a, vec b) { return vfmsq_f64(sum, a, b); }
INLINE vec larger(vec a, vec b) { return vmaxnmq_f64(a, b); }
INLINE vec if_within(vec a, vec low, vec high, vec v)
{
    return vbslq_f64(vandq_u64(vcgeq_f64(a, low), vcleq_f64(a, high)), v, all(0));
}
INLINE Pair sums(vec a, vec b) { return (Pair){vaddvq_f64(a), vaddvq_f64(b)}; }

INLINE ints load_ints(const int32_t *address) { return vld1q_s32(address); }
INLINE void store_ints(int32_t *address, ints v) { vst1q_s32(address, v); }
INLINE ints all_ints(int32_t value) { return vdupq_n_s32(value); }
INLINE ints plus_ints(ints a, ints b) { return vaddq_s32(a, b); }
INLINE ints shifted_down(ints v, int bits) { return vshlq_s32(v, vdupq_n_s32(-bits)); }
INLINE ints earlier_quads(ints v) { return all_ints(0); }
INLINE ints last_quad(ints v) { return v; }
INLINE void transpose(ints *v)
{
    const ints a = vzip1q_s32(v[0], v[2]), b = vzip1q_s32(v[1], v[3]);
    const ints c = vzip2q_s32(v[0], v[2]), d = vzip2q_s32(v[1], v[3]);
    v[0] = vzip1q_s32(a, b), v[1] = vzip2q_s32(a, b);
    v[2] = vzip1q_s32(c, d), v[3] = vzip2q_s32(c, d);
}
INLINE ints ints_if_above(ints a, ints b, ints v)
{
    return vandq_s32(v, vreinterpretq_s32_u32(vcgtq_s32(a, b)));
}

INLINE floats to_floats(ints v) { return vcvtq_f32_s32(v); }
INLINE floats all_floats(float value) { return vdupq_n_f32(value); }
INLINE floats minus_floats(floats a, floats b) { return vsubq_f32(a, b); }
INLINE floats times_floats(floats a, floats b) { return vmulq_f32(a, b); }
INLINE floats distance(floats a, floats b, floats c) { return vabdq_f32(vmulq_f32(a, b), c); }
INLINE floats larger_floats(floats a, floats b) { return vmaxq_f32(a, b); }
INLINE floats floats_if_above(ints a, ints b, floats v)
{
    return vreinterpretq_f32_s32(ints_if_above(a, b, vreinterpretq_s32_f32(v)));
}
INLINE floats inverse_root(floats v)
{
    /* The estimate has only 8 bits, so it takes one step of Newton's method. */
    const floats rough = vrsqrteq_f32(v);
    return vmulq_f32(rough, vrsqrtsq_f32(vmulq_f32(v, rough), rough));
}
INLINE void spread(floats v, floats *out)
{
    out[0] = vdupq_laneq_f32(v, 0), out[1] = vdupq_laneq_f32(v, 1);
    out[2] = vdupq_laneq_f32(v, 2), out[3] = vdupq_laneq_f32(v, 3);
}
INLINE void store_largest(float *out, floats v) { vst1q_f32(out, v); }

INLINE unsigned as_bits(uint32x4_t mask)
{
    static const uint32_t bits[4] = {1, 2, 4, 8};
    return vaddvq_u32(vandq_u32(mask, vld1q_u32(bits)));
}
INLINE unsigned different(ints a, ints b) { return as_bits(vceqq_s32(a, b)) ^ 15; }
INLINE unsigned above_zero(const double *cells)
{
    const uint64x2_t low = vcgtzq_f64(load(cells)), high = vcgtzq_f64(load(cells + 2));
    return as_bits(vcombine_u32(vmovn_u64(low), vmovn_u64(high)));
}
INLINE int count_bits(unsigned chosen) { return 0x4332322132212110ULL >> 4 * chosen & 15; }
INLINE ints packed(unsigned chosen, ints v)
{
    /* A row has the bytes of the chosen entries, in order. */
    enum { A = 0x03020100, B = 0x07060504, C = 0x0B0A0908, D = 0x0F0E0D0C };
    static const uint32_t bytes[16][4] = {
        {0}, {A}, {B}, {A, B}, {C}, {A, C}, {B, C}, {A, B, C},
        {D}, {A, D}, {B, D}, {A, B, D}, {C, D}, {A, C, D}, {B, C, D}, {A, B, C, D}};
    const uint8x16_t order = vreinterpretq_u8_u32(vld1q_u32(bytes[chosen]));
    return vreinterpretq_s32_u8(vqtbl1q_u8(vreinterpretq_u8_s32(v), order));
}

#include "abreast.h"
#include "algebra.h"
#include "chains.h"
#include "histogram.h"
#include "links.h"
#include "lists.h"
#include "long_rows.h"
#include "filters.h"
#include "rounded.h"
#include "scan.h"

/* With four entries to a vector and no gather, a vector partition would take more instructions. */
const Kernels llf_neon = {
    gram, add_up, dot_each, project, multiply, combine, recentre, eliminate, substitute,
    solve_abreast, cross, times_shape, rounded_hinge,
    add_to_bins, link_nodes, scan, scan_rounded, scan_chains, leader_by_entry,
    partition_by_entry, collect, positive, 0, "neon"};
#endif
