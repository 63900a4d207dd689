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
    int32_t *spill = job->spill;
    flip_bytes(job);
    for (ptrdiff_t list = 0; list < job->n_lists; list++) {
        int32_t *ids = job->lists + list * job->pitch;
        ptrdiff_t moved = 0;
        /* Each id is written to both sides, and later overwritten on the wrong one. */
        for (ptrdiff_t i = 0; i < count; i++) {
            const int32_t id = ids[i];
            ids[i - moved] = spill[moved] = id;
            moved += is_smaller[id];
        }
        if (job->keep_smaller)
            memcpy(ids + count - moved, spill, moved * sizeof(int32_t));
    }
    flip_bytes(job);
}

/* Writes id_of[row] for each of `rows` where it is not negative. */
static void select_portable(const int32_t *rows, ptrdiff_t count, const int32_t *id_of, int32_t *out)
{
    for (ptrdiff_t i = 0; i < count; i++) {
        const int32_t id = id_of[rows[i]];
        *out = id;
        out += id >= 0;
    }
}

#if defined(__GNUC__) && defined(__x86_64__)
#include <immintrin.h>
#define AVX512 __attribute__((target("avx512f,popcnt,bmi2")))

/* Up to this many ids in the smaller child, comparing with each beats looking up bits. */
#define FEW_IDS 5
enum { BY_COMPARING, FROM_REGISTERS, BY_GATHERING };

AVX512 static ALWAYS_INLINE __mmask16 in_larger(
    __m512i id, __mmask16 live, const int method, const int32_t *smaller, ptrdiff_t n_smaller,
    const uint32_t *marks, const __m512i *held)
{
    if (method == BY_COMPARING) {
        for (ptrdiff_t k = 0; k < n_smaller; k++)
            live = _mm512_mask_cmpneq_epi32_mask(live, id, _mm512_set1_epi32(smaller[k]));
        return live;
    }
    const __m512i at = _mm512_srli_epi32(id, 5);
    __m512i word;
    if (method == BY_GATHERING) {
        word = _mm512_i32gather_epi32(at, marks, 4);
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

AVX512 static ALWAYS_INLINE void partition_lists(const Partition *job, const int method)
{
    const ptrdiff_t n_smaller = job->n_smaller, n_lists = job->n_lists, pitch = job->pitch;
    const ptrdiff_t whole = (job->count - 1) / 16 * 16;
    const __mmask16 tail = (1u << (job->count - whole)) - 1;
    const int keep_smaller = job->keep_smaller;
    const int32_t *smaller = job->smaller;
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
            const __mmask16 stays = in_larger(id, 0xFFFF, method, smaller, n_smaller, marks, held);
            const ptrdiff_t n_staying = __builtin_popcount(stays);
            _mm512_storeu_si512(kept, _mm512_maskz_compress_epi32(stays, id));
            kept += n_staying;
            if (keep_smaller) {
                _mm512_storeu_si512(moved, _mm512_maskz_compress_epi32(~stays, id));
                moved += 16 - n_staying;
            }
        }
        const __m512i id = _mm512_maskz_loadu_epi32(tail, ids + whole);
        const __mmask16 stays = in_larger(id, tail, method, smaller, n_smaller, marks, held);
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

static void flip_bits(const Partition *job)
{
    for (ptrdiff_t i = 0; i < job->n_smaller; i++)
        job->marks[job->smaller[i] >> 5] ^= 1u << (job->smaller[i] & 31);
}

AVX512 static void partition_avx512(const Partition *job)
{
    if (job->n_smaller <= FEW_IDS) {
        partition_lists(job, BY_COMPARING);
        return;
    }
    flip_bits(job);
    if (job->pitch <= LLF_REGISTER_IDS)
        partition_lists(job, FROM_REGISTERS);
    else
        partition_lists(job, BY_GATHERING);
    flip_bits(job);
}

AVX512 static void select_avx512(
    const int32_t *rows, ptrdiff_t count, const int32_t *id_of, int32_t *out)
{
    ptrdiff_t i = 0;
    for (; i + 16 <= count; i += 16) {
        const __m512i id = _mm512_i32gather_epi32(_mm512_loadu_si512(rows + i), id_of, 4);
        const __mmask16 found = _mm512_cmpge_epi32_mask(id, _mm512_setzero_si512());
        _mm512_storeu_si512(out, _mm512_maskz_compress_epi32(found, id));
        out += __builtin_popcount(found);
    }
    select_portable(rows + i, count - i, id_of, out);
}
#endif
