# The vector kernels. Their contracts are beside their code, in the simd*.h files.
from libc.stdint cimport int32_t, uint8_t, uint32_t


cdef extern from "simd.h" nogil:
    enum:
        LLF_PAD
        LLF_PACK_ROWS
        LLF_SLACK
        LLF_REGISTER_IDS
        LLF_MAX_LANES

    void prefetch "llf_prefetch"(const void* address)
    bint is_set "llf_is_set"(const uint8_t* flag)

    ctypedef struct RowSet:
        const double* matrix
        Py_ssize_t stride
        const int32_t* rows
        Py_ssize_t count
        const double* centre

    ctypedef struct ScanNode:
        const double* response
        const double* weight
        const double* balance
        double* running
        double total_weight
        double penalty
        Py_ssize_t outputs
        Py_ssize_t first
        Py_ssize_t last

    ctypedef struct Partition:
        int32_t* lists
        const int32_t* smaller
        uint32_t* marks
        int32_t* spill
        Py_ssize_t n_lists
        Py_ssize_t pitch
        Py_ssize_t count
        Py_ssize_t n_smaller
        int keep_smaller

    ctypedef struct Kernels:
        void (*gram)(const RowSet*, const double*, Py_ssize_t, int, double*, double*) noexcept nogil
        void (*project)(const RowSet*, const double*, const double*, double*) noexcept nogil
        void (*combine)(const RowSet*, const double*, double*) noexcept nogil
        void (*eliminate)(
            double*, Py_ssize_t, Py_ssize_t, const double*, double*, double*
        ) noexcept nogil
        void (*scan)(const ScanNode*, const int32_t**, Py_ssize_t, double*) noexcept nogil
        void (*partition)(const Partition*) noexcept nogil
        void (*select)(const int32_t*, Py_ssize_t, const int32_t*, int32_t*) noexcept nogil


cdef const Kernels* active_kernels() noexcept nogil
