"""Chooses the instruction set for the vector kernels."""

cdef extern from "simd_dispatch.h" nogil:
    int llf_best_level()
    const Kernels* llf_kernels(int level)

cdef int active_level = llf_best_level()

ROW_PADDING = LLF_PAD


cdef const Kernels* active_kernels() noexcept nogil:
    return llf_kernels(active_level)


def instruction_sets():
    """The instruction sets that this processor can run, slowest first."""
    return ("portable", "avx2", "avx512")[:llf_best_level() + 1]


def use_instruction_set(name):
    """Run later kernels in this process with the named instruction set."""
    global active_level
    active_level = instruction_sets().index(name)
