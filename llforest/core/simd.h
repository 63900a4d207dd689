/* The hot loops, compiled once per instruction set and chosen at run time. */
#ifndef LLF_SIMD_H
#define LLF_SIMD_H
#include <stdint.h>
#include <stddef.h>

#define LLF_PAD 8        /* rows of doubles are padded to a multiple of this */
#define LLF_PACK_ROWS 32 /* rows centred at a time; they stay in the L1 cache */
#define LLF_SLACK 16     /* ids that a kernel may touch past the end of a list */
#define LLF_REGISTER_IDS 4096 /* this many bits fit in eight AVX-512 registers */
#define LLF_MAX_LANES 4  /* columns that one split scan handles side by side */

#if defined(__GNUC__)
#define llf_prefetch(address) __builtin_prefetch(address)
#else
#define llf_prefetch(address) ((void)0)
#endif
#define llf_is_set(flag) (*(const volatile uint8_t *)(flag))

/* Chosen rows of a padded row-major matrix, each less `centre`. */
typedef struct {
    const double *matrix;
    ptrdiff_t stride;
    const int32_t *rows;
    ptrdiff_t count;
    const double *centre;
} RowSet;

/* What a split scan needs of a node. Cuts leave first..last rows on the left. */
typedef struct {
    const double *response; /* [id * outputs + k], weighted and summing to zero */
    const double *weight;   /* [id], or NULL */
    const double *balance;  /* [left count]: 1/n_left + 1/n_right */
    double *running;        /* scratch, outputs * LLF_MAX_LANES */
    double total_weight, penalty;
    ptrdiff_t outputs, first, last;
} ScanNode;

/* A stable partition, in place, of `n_lists` lists of the same ids, `pitch` apart. The ids of
   the smaller child move to the end, or are dropped if it needs no order. */
typedef struct {
    int32_t *lists;
    const int32_t *smaller;
    uint32_t *marks; /* a byte for each id, and at least LLF_REGISTER_IDS bits; zero between calls */
    int32_t *spill;  /* scratch */
    ptrdiff_t n_lists, pitch, count, n_smaller;
    int keep_smaller;
} Partition;

typedef struct {
    void (*gram)(const RowSet *, const double *, ptrdiff_t, int, double *, double *);
    void (*project)(const RowSet *, const double *, const double *, double *);
    void (*combine)(const RowSet *, const double *, double *);
    void (*eliminate)(double *, ptrdiff_t, ptrdiff_t, const double *, double *, double *);
    void (*scan)(const ScanNode *, const int32_t *const *, ptrdiff_t, double *);
    void (*partition)(const Partition *);
    void (*select)(const int32_t *, ptrdiff_t, const int32_t *, int32_t *);
} Kernels;

#endif
