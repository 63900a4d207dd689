/* The kernels of simd_lists.h over vectors of SPAN entries. Included for AVX2 and for AVX-512.
   A `choice` has a bit for each entry of a vector. */

#define EVERY ((1u << SPAN) - 1)
#define FIRST(count) ((1u << (count)) - 1)
#define AT(address) (*(ints *)(address))

#if SPAN == 16
#define choice __mmask16
#define PACKED(chosen, v) ((ints)_mm512_maskz_compress_epi32(chosen, (__m512i)(v)))
#define STORE_FIRST(count, address, v) _mm512_mask_storeu_epi32(address, FIRST(count), (__m512i)(v))
#define DIFFERENT(a, b) _mm512_cmpneq_epi32_mask((__m512i)(a), (__m512i)(b))
#define POSITIVE(cells) _mm512_cmp_pd_mask(_mm512_loadu_pd(cells), (__m512d){0}, _CMP_GT_OQ)
#define HELD_IDS LLF_MANY_IDS
#define LOOK_UP(k) _mm512_permutex2var_epi32((__m512i)held[k], (__m512i)at, (__m512i)held[k + 1])
#define BY_BIT(bit, a, b) _mm512_mask_blend_epi32( \
    _mm512_test_epi32_mask((__m512i)entry, _mm512_set1_epi32(1 << (bit))), a, b)
#define GATHER(marks, at) _mm512_i32gather_epi32((__m512i)(at), marks, 4)
#define BIT_IS_CLEAR(word, entry) _mm512_testn_epi32_mask( \
    _mm512_rorv_epi32(word, (__m512i)(entry)), _mm512_set1_epi32(1))
#define FROM_FEW LOOK_UP(0)
#define FROM_HELD BY_BIT(11, BY_BIT(10, LOOK_UP(0), LOOK_UP(2)), BY_BIT(10, LOOK_UP(4), LOOK_UP(6)))
#else
#define choice unsigned
/* Byte k of packings[chosen] is the position of its k-th set bit. */
static uint64_t packings[256];
__attribute__((constructor)) static void fill_packings(void)
{
    for (int chosen = 0; chosen < 256; chosen++)
        for (int position = 7; position >= 0; position--)
            if (chosen >> position & 1)
                packings[chosen] = packings[chosen] << 8 | position;
}
#define PACKED(chosen, v) ((ints)_mm256_permutevar8x32_epi32( \
    (__m256i)(v), _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(packings[chosen]))))
#define STORE_FIRST(count, address, v) (AT(address) = (ints)_mm256_blendv_ps( \
    (__m256)AT(address), (__m256)(v), (__m256)(POSITIONS < (int32_t)(count))))
#define DIFFERENT(a, b) _mm256_movemask_ps((__m256)((a) != (b)))
#define POSITIVE(cells) _mm256_movemask_pd((__m256d)(_mm256_loadu_pd(cells) > 0))
#define HELD_IDS LLF_FEW_IDS
#define LOOK_UP(k) _mm256_permutevar8x32_epi32((__m256i)held[k], (__m256i)at)
#define BY_BIT(bit, a, b) (__m256i)_mm256_blendv_ps( \
    (__m256)(a), (__m256)(b), (__m256)_mm256_slli_epi32((__m256i)entry, 31 - (bit)))
#define GATHER(marks, at) _mm256_i32gather_epi32((const int *)(marks), (__m256i)(at), 4)
#define BIT_IS_CLEAR(word, entry) \
    (EVERY ^ _mm256_movemask_ps((__m256)_mm256_sllv_epi32(word, (__m256i)(~(entry) & 31))))
#define FROM_FEW BY_BIT(9, BY_BIT(8, LOOK_UP(0), LOOK_UP(1)), BY_BIT(8, LOOK_UP(2), LOOK_UP(3)))
#define FROM_HELD FROM_FEW
#endif

/* The entries whose ids are unmarked. With `n_held` zero, the marks are read from memory. Otherwise
   registers hold that many, indexed by an id's low bits, which tell apart the ids of one range. */
TARGET static ALWAYS_INLINE choice NAME(unmarked)(
    ints entry, const int n_held, const ints *held, const uint32_t *marks, int32_t id_mask)
{
    const ints at = entry >> 5;
    if (n_held == 0)
        return BIT_IS_CLEAR(GATHER(marks, (entry & id_mask) >> 5), entry);
    return BIT_IS_CLEAR(n_held == LLF_FEW_IDS ? FROM_FEW : FROM_HELD, entry);
}

TARGET static ALWAYS_INLINE void NAME(partition_lists)(
    const Partition *job, const int n_held, const int keep_smaller)
{
    const ptrdiff_t n_smaller = job->n_smaller, n_lists = job->n_lists, pitch = job->pitch;
    const ptrdiff_t whole = (job->count - 1) / SPAN * SPAN, tail = job->count - whole;
    const ptrdiff_t n_larger = job->count - n_smaller, copied = (n_smaller - 1) / SPAN * SPAN;
    const int32_t id_mask = job->id_mask;
    const uint32_t *marks = job->marks;
    ints held[8];
    UNROLL for (int k = 0; k < n_held / 32 / SPAN; k++)
        held[k] = AT(marks + SPAN * k);
    int32_t *entries = job->lists, *spill = job->spill;
    for (ptrdiff_t list = 0; list < n_lists; list++, entries += pitch) {
        int32_t *kept = entries, *moved = spill;
        ints entry = AT(entries);
        choice stays = NAME(unmarked)(entry, n_held, held, marks, id_mask);
        NO_UNROLL for (ptrdiff_t i = 0; i < whole; i += SPAN) {
            const ints next = AT(entries + i + SPAN);
            const choice next_stays = NAME(unmarked)(next, n_held, held, marks, id_mask);
            const ptrdiff_t n_staying = __builtin_popcount(stays);
            AT(kept) = PACKED(stays, entry);
            kept += n_staying;
            if (keep_smaller) {
                AT(moved) = PACKED(stays ^ EVERY, entry);
                moved += SPAN - n_staying;
            }
            entry = next, stays = next_stays;
        }
        /* Entries past the node's end are packed behind its own, where nothing reads them. */
        STORE_FIRST(tail, kept, PACKED(stays, entry));
        if (!keep_smaller)
            continue;
        AT(moved) = PACKED(stays ^ EVERY, entry);
        NO_UNROLL for (ptrdiff_t i = 0; i < copied; i += SPAN) {
            OPAQUE(spill); /* or the loop becomes a slower call of memcpy */
            AT(entries + n_larger + i) = AT(spill + i);
        }
        STORE_FIRST(n_smaller - copied, entries + n_larger + copied, AT(spill + copied));
    }
}

TARGET static void NAME(partition)(const Partition *job)
{
    if (job->id_range <= LLF_FEW_IDS) {
        set_bits(job, LLF_FEW_IDS - 1);
        if (job->keep_smaller)
            NAME(partition_lists)(job, LLF_FEW_IDS, 1);
        else
            NAME(partition_lists)(job, LLF_FEW_IDS, 0);
        memset(job->marks, 0, LLF_FEW_IDS / 8);
    } else if (job->id_range <= HELD_IDS) {
        set_bits(job, HELD_IDS - 1);
        NAME(partition_lists)(job, HELD_IDS, 1);
        memset(job->marks, 0, HELD_IDS / 8);
    } else {
        set_bits(job, -1);
        NAME(partition_lists)(job, 0, 1);
        for (ptrdiff_t i = 0; i < job->n_smaller; i++)
            job->marks[job->smaller[i] >> 5] = 0;
    }
}

TARGET static void NAME(collect)(int32_t *places, ptrdiff_t count, int32_t *out)
{
    const ints vacant = (ints){0} + LLF_VACANT;
    ptrdiff_t i = 0;
    for (; i + SPAN <= count; i += SPAN) {
        const ints entry = AT(places + i);
        const choice found = DIFFERENT(entry, vacant);
        AT(places + i) = vacant;
        AT(out) = PACKED(found, entry);
        out += __builtin_popcount(found);
    }
    collect_portable(places + i, count - i, out);
}

TARGET static ptrdiff_t NAME(positive)(const double *cells, ptrdiff_t count, int32_t *out)
{
    ints position = POSITIONS;
    ptrdiff_t i = 0, found = 0;
    for (; i + SPAN <= count; i += SPAN, position += SPAN) {
        const choice chosen = POSITIVE(cells + i) | POSITIVE(cells + i + WIDTH) << WIDTH;
        AT(out + found) = PACKED(chosen, position);
        found += __builtin_popcount(chosen);
    }
    return found + list_positive(cells, i, count, out + found);
}

#if SPAN == 8
TARGET static ptrdiff_t leader_avx2(
    const double *values, ptrdiff_t count, ptrdiff_t first, double tied, double *top)
{
    __m256d largest = {0};
    uint64_t near = 0;
    if (count > 64)
        return leader_portable(values, count, first, tied, top);
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i += 4)
        largest = _mm256_max_pd(largest, _mm256_loadu_pd(values + i));
    largest = _mm256_max_pd(largest, _mm256_permute2f128_pd(largest, largest, 1));
    largest = _mm256_max_pd(largest, _mm256_permute_pd(largest, 5));
    *top = largest[0];
    NO_UNROLL for (ptrdiff_t i = 0; i < count; i += 4)
        near |= (uint64_t)_mm256_movemask_pd(
            (__m256d)(_mm256_loadu_pd(values + i) >= largest * tied)) << i;
    const uint64_t later = near >> first << first;
    return __builtin_ctzll(later ? later : near | 1ULL << 63);
}
#endif

#undef EVERY
#undef FIRST
#undef AT
#undef choice
#undef PACKED
#undef STORE_FIRST
#undef DIFFERENT
#undef POSITIVE
#undef HELD_IDS
#undef LOOK_UP
#undef BY_BIT
#undef GATHER
#undef BIT_IS_CLEAR
#undef FROM_FEW
#undef FROM_HELD
