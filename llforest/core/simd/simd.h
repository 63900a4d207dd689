/* The hot loops' interface. They are written once, in the other headers, over the few vector
   operations that each .c file defines for its instruction set. dispatch.c chooses at run time. */
#ifndef LLF_SIMD_H
#define LLF_SIMD_H
#include <stdint.h>
#include <stddef.h>

#define LLF_PAD 8          /* rows of doubles are padded to a multiple of this */
#define LLF_PACK_ROWS 32   /* rows centred at a time; they stay in the L1 cache */
#define LLF_GRAM_ROWS 2048 /* most rows in one call of `gram` */
#define LLF_SLACK 16       /* ids that a kernel may touch past the end of a list */
#define LLF_MANY_IDS 4096  /* the data of this many ids stay in the cache */
#define LLF_VACANT (-1)    /* never an entry of a sorted list */
#define LLF_STRETCH 512    /* values of each long row that `cross` takes at a time */
#define LLF_CELLS 16       /* sums in each bin of the global search */
#define LLF_MAX_LANES 4    /* columns that one split scan handles side by side */

#if defined(__x86_64__) || (defined(_M_X64) && !defined(_M_ARM64EC))
#define LLF_X86 1
#elif defined(__aarch64__) || defined(_M_ARM64)
#define LLF_ARM 1
#endif
/* Defining LLF_STANDARD_C makes GCC or clang compile what MSVC would. */
#if (defined(__GNUC__) || defined(__clang__)) && !defined(LLF_STANDARD_C)
#define LLF_GNU 1
#endif

#if defined(LLF_GNU)
#define llf_prefetch(address) __builtin_prefetch(address)
/* Only as far as the second cache, which lets more fetches from memory overlap. */
#define llf_prefetch_far(address) __builtin_prefetch(address, 0, 2)
#define llf_lowest_bit(bits) __builtin_ctzll(bits)
#elif defined(_WIN64)
#include <intrin.h>
#if defined(LLF_X86)
#define llf_prefetch(address) _mm_prefetch((const char *)(address), _MM_HINT_T0)
#define llf_prefetch_far(address) _mm_prefetch((const char *)(address), _MM_HINT_T1)
#else
#define llf_prefetch(address) __prefetch(address)
#define llf_prefetch_far(address) __prefetch(address)
#endif
static inline int llf_lowest_bit(uint64_t bits)
{
    unsigned long position;
    _BitScanForward64(&position, bits);
    return (int)position;
}
#else
#define llf_prefetch(address) ((void)0)
#define llf_prefetch_far(address) ((void)0)
static inline int llf_lowest_bit(uint64_t bits)
{
    int position = 0;
    while (!(bits >> position & 1))
        position++;
    return position;
}
#endif
#define llf_is_set(flag) (*(const volatile uint8_t *)(flag))

/* index + (row[column] > threshold), where neither is NaN. Compilers spend twice the
   instructions on it. The row must not change while a kernel runs. */
static inline ptrdiff_t llf_add_if_above(
    ptrdiff_t index, const double *row, ptrdiff_t column, double threshold)
{
#if defined(LLF_GNU) && defined(LLF_X86) && !defined(__SANITIZE_ADDRESS__)
    __asm__("ucomisd (%1,%2,8), %3\n\tadc $0, %0"
            : "+r"(index) : "r"(row), "r"(column), "x"(threshold) : "cc");
    return index;
#else
    return index + (row[column] > threshold);
#endif
}

/* In a split, `feature` is 2 * column + (1 if missing values go right), rows with
   x <= threshold go to node `child`, and the others to `child + 1`.
   In a leaf, `feature` is ~size, and `child` is where its rows start among the tree's.
   A threshold of -LLF_SET_UNIT or less marks a split of a factor; see level_sets.pxd. */
#define LLF_SET_UNIT 0x1p600
typedef struct {
    double threshold;
    int32_t feature, child;
} Node;

/* A tree in which each leaf is a split that leads to itself, so a step needs no test for leaves.
   So is each split of a factor, which is rare enough to be taken apart from the others. */
typedef struct {
    double *thresholds;
    int32_t *columns, *children;
} Links;

/* Chosen rows of a padded row-major matrix, each less `centre`. */
typedef struct {
    const double *matrix;
    ptrdiff_t stride;
    const int32_t *rows;
    ptrdiff_t count;
    const double *centre;
    ptrdiff_t n_factors; /* blocks of coefficients beyond the first; see `fitted` */
} RowSet;

/* How much of a Gram matrix is wanted: its first row, that and the rows of the outcomes and their
   carried residuals, or its upper triangle down to the outcomes. */
enum { LLF_MEANS, LLF_MOMENTS, LLF_WHOLE };

/* Adds sum_i weights[k * LLF_GRAM_ROWS + i] r_i r_i' to each of `n_grams` matrices. */
typedef struct {
    const double *weights;
    double *grams;
    double *packed; /* scratch, LLF_PACK_ROWS rows */
    const int32_t *extent; /* for each matrix */
    ptrdiff_t outcome_at, n_outcomes, n_grams;
} GramJob;

/* The shapes of a product's factors. Saved files hold these codes. */
enum { LLF_ABSENT, LLF_LINE, LLF_HINGE_UP, LLF_HINGE_DOWN, LLF_STEP_UP, LLF_STEP_DOWN };

/* A square system with padded rows, and then its factors. */
typedef struct {
    double *matrix, *inverse_pivot;
    ptrdiff_t size, stride;
} Factors;

/* A symmetric system under up to LLF_PAD penalties. As for `eliminate`, an unknown whose pivot
   is within its tolerance is fixed at zero. The last three arrays have LLF_PAD lanes an entry. */
typedef struct {
    const double *matrix; /* `size` rows, then the right sides, then three spare rows */
    const double *tolerance;
    double *scratch;      /* LLF_PAD for each entry of the matrix and of two more rows */
    ptrdiff_t size, stride, n_sides, n_lanes;
    double *penalties, *inverse_pivots, *solutions;
} Abreast;

/* What a split scan needs of a node. Cuts leave first..last rows on the left. */
typedef struct {
    const double *response; /* [id * outputs + k], weighted and summing to zero */
    const double *weight;   /* [id], or NULL */
    const double *size_factor;  /* [left count]: 1/n_left + 1/n_right */
    double *running;        /* scratch, outputs * LLF_MAX_LANES */
    double total_weight, penalty;
    ptrdiff_t outputs, first, last;
    int32_t id_mask;        /* the id's bits in an entry of a list */
} ScanNode;

/* What a scan of rounded responses needs of a node. Cuts leave first..count - first rows on the left. */
typedef struct {
    float *scratch; /* LLF_SLACK for every two columns, as padded */
    double scale, slack;
    ptrdiff_t count, first;
    int id_bits;
} RoundedScan;

/* Histograms of a node, laid out as chains; see chains.pxd. */
typedef struct {
    double *bins;           /* planes of `pitch` bins; zero between calls */
    const int32_t *lengths; /* of each group of LLF_MAX_LANES chains */
    ptrdiff_t n_groups, pitch, count;
    double unit, slack;
} ChainScan;

/* A stable partition of `n_lists` lists of the same ids, `pitch` apart. The larger child's ids
   close up at the front. The smaller's go to `smaller_at`, or are dropped if they need no order.
   Whatever lay behind the node's entries may be overwritten. */
typedef struct {
    int32_t *lists;
    const int32_t *smaller;
    uint32_t *marks; /* a byte for each id up to `id_mask`; zero between calls */
    int32_t *spill;  /* scratch if `smaller_at` is within the node, and otherwise NULL */
    ptrdiff_t n_lists, pitch, count, n_smaller, smaller_at;
    ptrdiff_t id_range; /* the node's ids lie among this many consecutive ones */
    int32_t id_mask;
    int keep_smaller;
} Partition;

typedef struct {
    void (*gram)(const RowSet *, const GramJob *);
    void (*add_up)(const double *const *, const double *, ptrdiff_t, ptrdiff_t, double *);
    void (*dot_each)(const double *const *, const double *, ptrdiff_t, ptrdiff_t, double *);
    void (*project)(const RowSet *, const double *, const double *, double *);
    void (*multiply)(
        const RowSet *, const double *, const double *, const double *, const double *, double *);
    void (*combine)(const RowSet *, const double *, double *);
    void (*recentre)(double *, ptrdiff_t, ptrdiff_t, const double *);
    void (*eliminate)(const Factors *, const double *);
    void (*substitute)(const Factors *, double *, double *);
    void (*solve_abreast)(const Abreast *);
    void (*cross)(
        const double *const *, ptrdiff_t, const double *const *, ptrdiff_t, ptrdiff_t, ptrdiff_t,
        double *, ptrdiff_t);
    void (*times_shape)(const double *, const double *, int, double, ptrdiff_t, double *);
    void (*rounded_hinge)(const double *, double, double, ptrdiff_t, double *, double *);
    void (*add_to_bins)(const float *, const int64_t *, ptrdiff_t, const int32_t *, float *);
    void (*link)(const Node *, int32_t, const Links *);
    void (*scan)(const ScanNode *, const int32_t *const *, ptrdiff_t, double *);
    /* NULL where there are no vectors. */
    void (*scan_rounded)(const RoundedScan *, const int32_t *const *, ptrdiff_t, double *);
    void (*scan_chains)(const ScanNode *, const ChainScan *, double *);
    ptrdiff_t (*leader)(const double *, ptrdiff_t, ptrdiff_t, double, double *);
    void (*partition)(const Partition *);
    void (*collect)(int32_t *, ptrdiff_t, int32_t *);
    ptrdiff_t (*positive)(const double *, ptrdiff_t, int32_t *);
    ptrdiff_t few_ids; /* the partition is quickest for a range of at most this many */
    const char *name;
} Kernels;

/* The kernels that this processor can run, slowest first, and then NULL. */
const Kernels *llf_kernels(int rank);

#endif
