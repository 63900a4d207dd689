/* Kernels that filter sorted lists and keep their order. */
#include <string.h>

static void flip_bytes(const Partition *job)
{
    for (ptrdiff_t i = 0; i < job->n_smaller; i++)
        ((uint8_t *)job->marks)[job->smaller[i]] ^= 1;
}

static void partition_portable(const Partition *job)
{
    const ptrdiff_t count = job->count;
    const uint8_t *is_smaller = (const uint8_t *)job->marks;
    const int32_t id_mask = job->id_mask;
    int32_t *spill = job->spill;
    flip_bytes(job);
    for (ptrdiff_t list = 0; list < job->n_lists; list++) {
        int32_t *ids = job->lists + list * job->pitch;
        ptrdiff_t moved = 0;
        /* Each id is written to both sides, and later overwritten on the wrong one. */
        for (ptrdiff_t i = 0; i < count; i++) {
            const int32_t id = ids[i];
            ids[i - moved] = spill[moved] = id;
            moved += is_smaller[id & id_mask];
        }
        if (job->keep_smaller)
            memcpy(ids + count - moved, spill, moved * sizeof(int32_t));
    }
    flip_bytes(job);
}

/* Moves the entries of `places` that are not vacant to `out`. */
static void collect_portable(int32_t *places, ptrdiff_t count, int32_t *out)
{
    for (ptrdiff_t i = 0; i < count; i++) {
        const int32_t entry = places[i];
        *out = entry;
        out += entry != LLF_VACANT;
    }
    memset(places, LLF_VACANT, count * sizeof(int32_t));
}

/* Moves the positive cells of `dense` to `rows` and `values`, and returns their number. */
static ptrdiff_t harvest_from(
    ptrdiff_t first, double *dense, ptrdiff_t count, int32_t *rows, double *values)
{
    ptrdiff_t found = 0;
    for (ptrdiff_t row = first; row < count; row++) {
        rows[found] = (int32_t)row;
        found += dense[row] > 0;
    }
    for (ptrdiff_t i = 0; i < found; i++) {
        values[i] = dense[rows[i]];
        dense[rows[i]] = 0;
    }
    return found;
}

static ptrdiff_t harvest_portable(double *dense, ptrdiff_t count, int32_t *rows, double *values)
{
    return harvest_from(0, dense, count, rows, values);
}

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>
#define AVX512 __attribute__((target("avx512f,popcnt,bmi2")))

enum { FROM_TWO_REGISTERS, FROM_EIGHT_REGISTERS, BY_GATHERING };

/* Registers are indexed by an id's low bits alone, which tell apart the ids of one range. */
AVX512 static ALWAYS_INLINE __mmask16 in_larger(
    __m512i id, __mmask16 live, const int method, __m512i id_mask, const uint32_t *marks,
    const __m512i *held)
{
    const __m512i at = _mm512_srli_epi32(id, 5);
    __m512i word;
    if (method == BY_GATHERING) {
        word = _mm512_i32gather_epi32(_mm512_srli_epi32(id & id_mask, 5), marks, 4);
    } else if (method == FROM_TWO_REGISTERS) {
        word = _mm512_permutex2var_epi32(held[0], at, held[1]);
    } else {
        const __mmask16 odd = _mm512_test_epi32_mask(id, _mm512_set1_epi32(1024));
        word = _mm512_mask_blend_epi32(
            _mm512_test_epi32_mask(id, _mm512_set1_epi32(2048)),
            _mm512_mask_blend_epi32(
                odd, _mm512_permutex2var_epi32(held[0], at, held[1]),
                _mm512_permutex2var_epi32(held[2], at, held[3])),
            _mm512_mask_blend_epi32(
                odd, _mm512_permutex2var_epi32(held[4], at, held[5]),
                _mm512_permutex2var_epi32(held[6], at, held[7])));
    }
    return _mm512_mask_testn_epi32_mask(live, _mm512_rorv_epi32(word, id), _mm512_set1_epi32(1));
}

AVX512 static ALWAYS_INLINE void partition_lists(
    const Partition *job, const int method, const int keep_smaller)
{
    const ptrdiff_t n_smaller = job->n_smaller, n_lists = job->n_lists, pitch = job->pitch;
    const ptrdiff_t whole = (job->count - 1) / 16 * 16;
    const __mmask16 tail = (1u << (job->count - whole)) - 1;
    const __m512i id_mask = _mm512_set1_epi32(job->id_mask);
    const uint32_t *marks = job->marks;
    __m512i held[8];
    UNROLL for (int k = 0; k < 8; k++)
        held[k] = _mm512_loadu_si512(marks + 16 * k);
    int32_t *ids = job->lists, *spill = job->spill;
    for (ptrdiff_t list = 0; list < n_lists; list++, ids += pitch) {
        int32_t *kept = ids, *moved = spill;
        __builtin_prefetch(ids + 2 * pitch);
        for (ptrdiff_t i = 0; i < whole; i += 16) {
            const __m512i id = _mm512_loadu_si512(ids + i);
            const __mmask16 stays = in_larger(id, 0xFFFF, method, id_mask, marks, held);
            const ptrdiff_t n_staying = __builtin_popcount(stays);
            _mm512_storeu_si512(kept, _mm512_maskz_compress_epi32(stays, id));
            kept += n_staying;
            if (keep_smaller) {
                _mm512_storeu_si512(moved, _mm512_maskz_compress_epi32(~stays, id));
                moved += 16 - n_staying;
            }
        }
        const __m512i id = _mm512_maskz_loadu_epi32(tail, ids + whole);
        const __mmask16 stays = in_larger(id, tail, method, id_mask, marks, held);
        _mm512_mask_storeu_epi32(kept, tail, _mm512_maskz_compress_epi32(stays, id));
        if (!keep_smaller)
            continue;
        kept += __builtin_popcount(stays);
        _mm512_storeu_si512(moved, _mm512_maskz_compress_epi32(tail ^ stays, id));
        for (ptrdiff_t i = 0; i < n_smaller; i += 16)
            _mm512_mask_storeu_epi32(
                kept + i, n_smaller - i < 16 ? (1u << (n_smaller - i)) - 1 : 0xFFFF,
                _mm512_loadu_si512(spill + i));
    }
}

/* A node that fits in one vector is rearranged in its register. */
AVX512 static void partition_short_lists(const Partition *job)
{
    const __mmask16 live = (1u << job->count) - 1;
    const __mmask16 behind = live & ~((1u << (job->count - job->n_smaller)) - 1);
    const __m512i held[2] = {_mm512_loadu_si512(job->marks), _mm512_loadu_si512(job->marks + 16)};
    const ptrdiff_t n_lists = job->n_lists, pitch = job->pitch;
    const int keep_smaller = job->keep_smaller;
    int32_t *ids = job->lists;
    for (ptrdiff_t list = 0; list < n_lists; list++, ids += pitch) {
        const __m512i id = _mm512_loadu_si512(ids);
        const __mmask16 stays = in_larger(id, live, FROM_TWO_REGISTERS, id, NULL, held);
        __m512i out = _mm512_mask_compress_epi32(id, stays, id);
        if (keep_smaller)
            out = _mm512_mask_expand_epi32(out, behind, _mm512_maskz_compress_epi32(~stays, id));
        _mm512_storeu_si512(ids, out);
    }
}

static void set_bits(const Partition *job, int32_t low_bits)
{
    const int32_t *smaller = job->smaller;
    uint32_t *marks = job->marks;
    for (ptrdiff_t i = 0, count = job->n_smaller; i < count; i++)
        marks[(smaller[i] & low_bits) >> 5] |= 1u << (smaller[i] & 31);
}

AVX512 static void partition_avx512(const Partition *job)
{
    if (job->id_range <= LLF_FEW_IDS) {
        set_bits(job, LLF_FEW_IDS - 1);
        if (job->count <= 16)
            partition_short_lists(job);
        else if (job->keep_smaller)
            partition_lists(job, FROM_TWO_REGISTERS, 1);
        else
            partition_lists(job, FROM_TWO_REGISTERS, 0);
        memset(job->marks, 0, LLF_FEW_IDS / 8);
    } else if (job->id_range <= LLF_MANY_IDS) {
        set_bits(job, LLF_MANY_IDS - 1);
        partition_lists(job, FROM_EIGHT_REGISTERS, 1);
        memset(job->marks, 0, LLF_MANY_IDS / 8);
    } else {
        set_bits(job, -1);
        partition_lists(job, BY_GATHERING, 1);
        for (ptrdiff_t i = 0; i < job->n_smaller; i++)
            job->marks[job->smaller[i] >> 5] = 0;
    }
}

AVX512 static void collect_avx512(int32_t *places, ptrdiff_t count, int32_t *out)
{
    const __m512i vacant = _mm512_set1_epi32(LLF_VACANT);
    ptrdiff_t i = 0;
    for (; i + 16 <= count; i += 16) {
        const __m512i entry = _mm512_loadu_si512(places + i);
        const __mmask16 found = _mm512_cmpneq_epi32_mask(entry, vacant);
        _mm512_storeu_si512(places + i, vacant);
        _mm512_storeu_si512(out, _mm512_maskz_compress_epi32(found, entry));
        out += __builtin_popcount(found);
    }
    collect_portable(places + i, count - i, out);
}

AVX512 static ptrdiff_t harvest_avx512(
    double *dense, ptrdiff_t count, int32_t *rows, double *values)
{
    __m512i row = _mm512_setr_epi32(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    const __m512d zero = _mm512_setzero_pd();
    ptrdiff_t first = 0, found = 0;
    for (; first + 16 <= count; first += 16, row = _mm512_add_epi32(row, _mm512_set1_epi32(16))) {
        const __mmask16 positive = _mm512_kunpackb(
            _mm512_cmp_pd_mask(_mm512_loadu_pd(dense + first + 8), zero, _CMP_GT_OQ),
            _mm512_cmp_pd_mask(_mm512_loadu_pd(dense + first), zero, _CMP_GT_OQ));
        _mm512_storeu_si512(rows + found, _mm512_maskz_compress_epi32(positive, row));
        found += __builtin_popcount(positive);
    }
    for (ptrdiff_t i = 0; i < found; i++) {
        values[i] = dense[rows[i]];
        dense[rows[i]] = 0;
    }
    return found + harvest_from(first, dense, count, rows + found, values + found);
}
#endif
