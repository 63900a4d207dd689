/* The gain of every cut of the few-valued columns; see few_valued.pxd. For AVX2 and AVX-512. */

#define CUTS_PER_WORD 16
#define VECTORS (CUTS_PER_WORD / WIDTH)

#if WIDTH == 8
#define MOST_WORDS 4
#define ADD_WHERE(sum, word, v, value) \
    sum = (vec)_mm512_mask_add_pd(sum, (__mmask8)((word) >> 8 * (v)), sum, _mm512_set1_pd(value))
#define WHERE_IN_RANGE(count, value) (vec)_mm512_maskz_mov_pd( \
    _mm512_cmp_pd_mask(count, _mm512_set1_pd(node->first), _CMP_GE_OQ) \
    & _mm512_cmp_pd_mask(count, _mm512_set1_pd(node->last), _CMP_LE_OQ), value)
#else
#define MOST_WORDS 1
#define BITS(k) {(k) & 1, (k) >> 1 & 1, (k) >> 2 & 1, (k) >> 3}
#define FOUR(k) BITS(k), BITS(k + 1), BITS(k + 2), BITS(k + 3)
static const __m256d bits_as_doubles[16] = {FOUR(0), FOUR(4), FOUR(8), FOUR(12)};
#undef BITS
#undef FOUR
#define ADD_WHERE(sum, word, v, value) sum += bits_as_doubles[(word) >> 4 * (v) & 15] * (value)
#define WHERE_IN_RANGE(count, value) (vec)_mm256_and_pd( \
    (__m256d)((count >= (double)node->first) & (count <= (double)node->last)), value)
#endif

TARGET static ALWAYS_INLINE void NAME(gains_of_words)(
    const ScanNode *node, const CutRows *rows, ptrdiff_t word, const int n_words,
    const int weighted, double *gains)
{
    const vec zero = {0};
    vec sums[MOST_WORDS * VECTORS], counts[MOST_WORDS * VECTORS], weights[MOST_WORDS * VECTORS];
    UNROLL for (int k = 0; k < n_words * VECTORS; k++)
        sums[k] = counts[k] = weights[k] = zero;
    NO_UNROLL for (ptrdiff_t i = 0; i < rows->count; i++) {
        const ptrdiff_t id = rows->ids[i];
        const uint16_t *words = rows->sides + rows->row_of[id] * rows->n_words + word;
        UNROLL for (int k = 0; k < n_words * VECTORS; k++) {
            ADD_WHERE(sums[k], words[k / VECTORS], k % VECTORS, node->response[id]);
            ADD_WHERE(counts[k], words[k / VECTORS], k % VECTORS, 1.0);
            if (weighted)
                ADD_WHERE(weights[k], words[k / VECTORS], k % VECTORS, node->weight[id]);
        }
    }
    UNROLL for (int k = 0; k < n_words * VECTORS; k++) {
        const double count = rows->count, total = node->total_weight;
        const vec size_factor = count / (counts[k] * (count - counts[k]));
        vec scale = size_factor;
        if (weighted)
            scale = total / (weights[k] * (total - weights[k]));
        const vec gain = sums[k] * sums[k] * scale - node->penalty * size_factor;
        *(vec *)(gains + word * CUTS_PER_WORD + k * WIDTH) = WHERE_IN_RANGE(counts[k], gain);
    }
}

TARGET static void NAME(cut_gains)(const ScanNode *node, const CutRows *rows, double *gains)
{
    ptrdiff_t word = 0;
    if (node->weight) {
        for (; word < rows->n_words; word++)
            NAME(gains_of_words)(node, rows, word, 1, 1, gains);
        return;
    }
    for (; word + MOST_WORDS <= rows->n_words; word += MOST_WORDS)
        NAME(gains_of_words)(node, rows, word, MOST_WORDS, 0, gains);
#if MOST_WORDS > 1
    if (word + 2 <= rows->n_words) {
        NAME(gains_of_words)(node, rows, word, 2, 0, gains);
        word += 2;
    }
    if (word < rows->n_words)
        NAME(gains_of_words)(node, rows, word, 1, 0, gains);
#endif
}

#undef CUTS_PER_WORD
#undef VECTORS
#undef MOST_WORDS
#undef ADD_WHERE
#undef WHERE_IN_RANGE
