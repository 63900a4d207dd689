# The vector kernels. Their contracts are beside their code, in the headers.
from libc.stdint cimport int32_t, int64_t, uint8_t, uint32_t, uint64_t


cdef extern from "simd.h" nogil:
    enum:
        LLF_PAD
        LLF_PACK_ROWS
        LLF_GRAM_ROWS
        LLF_SLACK
        LLF_MANY_IDS
        LLF_VACANT
        LLF_CELLS
        LLF_MAX_LANES
        LLF_MEANS
        LLF_MOMENTS
        LLF_WHOLE

    void prefetch "llf_prefetch"(const void* address)
    void prefetch_far "llf_prefetch_far"(const void* address)
    int lowest_bit "llf_lowest_bit"(uint64_t bits)
    bint is_set "llf_is_set"(const uint8_t* flag)
    Py_ssize_t add_if_above "llf_add_if_above"(Py_ssize_t, const double*, Py_ssize_t, double)

    enum:
        LLF_ABSENT, LLF_LINE, LLF_HINGE_UP, LLF_HINGE_DOWN, LLF_STEP_UP, LLF_STEP_DOWN

    const double LLF_SET_UNIT

    ctypedef struct Node:
        double threshold
        int32_t feature
        int32_t child

    ctypedef struct Links:
        double* thresholds
        int32_t* columns
        int32_t* children

    ctypedef struct RowSet:
        const double* matrix
        Py_ssize_t stride
        const int32_t* rows
        Py_ssize_t count
        const double* centre
        Py_ssize_t n_factors

    ctypedef struct GramJob:
        const double* weights
        double* grams
        double* packed
        const int32_t* extent
        Py_ssize_t outcome_at
        Py_ssize_t n_outcomes
        Py_ssize_t n_grams

    ctypedef struct Factors:
        double* matrix
        double* inverse_pivot
        Py_ssize_t size
        Py_ssize_t stride

    ctypedef struct Abreast:
        const double* matrix
        const double* tolerance
        double* scratch
        Py_ssize_t size
        Py_ssize_t stride
        Py_ssize_t n_sides
        Py_ssize_t n_lanes
        double* penalties
        double* inverse_pivots
        double* solutions

    ctypedef struct ScanNode:
        const double* response
        const double* weight
        const double* size_factor
        double* running
        double total_weight
        double penalty
        Py_ssize_t outputs
        Py_ssize_t first
        Py_ssize_t last
        int32_t id_mask

    ctypedef struct RoundedScan:
        float* scratch
        double scale
        double slack
        Py_ssize_t count
        Py_ssize_t first
        int id_bits

    ctypedef struct ChainScan:
        double* bins
        const int32_t* lengths
        Py_ssize_t n_groups
        Py_ssize_t pitch
        Py_ssize_t count
        double unit
        double slack

    ctypedef struct Partition:
        int32_t* lists
        const int32_t* smaller
        uint32_t* marks
        int32_t* spill
        Py_ssize_t n_lists
        Py_ssize_t pitch
        Py_ssize_t count
        Py_ssize_t n_smaller
        Py_ssize_t smaller_at
        Py_ssize_t id_range
        int32_t id_mask
        int keep_smaller

    ctypedef struct Kernels:
        void (*gram)(const RowSet*, const GramJob*) noexcept nogil
        void (*add_up)(
            const double**, const double*, Py_ssize_t, Py_ssize_t, double*
        ) noexcept nogil
        void (*dot_each)(
            const double**, const double*, Py_ssize_t, Py_ssize_t, double*
        ) noexcept nogil
        void (*project)(const RowSet*, const double*, const double*, double*) noexcept nogil
        void (*multiply)(
            const RowSet*, const double*, const double*, const double*, const double*, double*
        ) noexcept nogil
        void (*combine)(const RowSet*, const double*, double*) noexcept nogil
        void (*recentre)(double*, Py_ssize_t, Py_ssize_t, const double*) noexcept nogil
        void (*eliminate)(const Factors*, const double*) noexcept nogil
        void (*substitute)(const Factors*, double*, double*) noexcept nogil
        void (*solve_abreast)(const Abreast*) noexcept nogil
        void (*cross)(
            const double**, Py_ssize_t, const double**, Py_ssize_t, Py_ssize_t, Py_ssize_t,
            double*, Py_ssize_t,
        ) noexcept nogil
        void (*times_shape)(
            const double*, const double*, int, double, Py_ssize_t, double*
        ) noexcept nogil
        void (*rounded_hinge)(
            const double*, double, double, Py_ssize_t, double*, double*
        ) noexcept nogil
        void (*add_to_bins)(
            const float*, const int64_t*, Py_ssize_t, const int32_t*, float*
        ) noexcept nogil
        void (*link)(const Node*, int32_t, const Links*) noexcept nogil
        void (*scan)(const ScanNode*, const int32_t**, Py_ssize_t, double*) noexcept nogil
        void (*scan_rounded)(
            const RoundedScan*, const int32_t**, Py_ssize_t, double*
        ) noexcept nogil
        void (*scan_chains)(const ScanNode*, const ChainScan*, double*) noexcept nogil
        Py_ssize_t (*leader)(const double*, Py_ssize_t, Py_ssize_t, double, double*) noexcept nogil
        void (*partition)(const Partition*) noexcept nogil
        void (*collect)(int32_t*, Py_ssize_t, int32_t*) noexcept nogil
        Py_ssize_t (*positive)(const double*, Py_ssize_t, int32_t*) noexcept nogil
        Py_ssize_t few_ids
        const char* name


cdef const Kernels* active_kernels() noexcept nogil
