"""The hot loops, for each instruction set."""

from llforest.core.simd.kernels import ROW_PADDING, instruction_sets, use_instruction_set

__all__ = ["ROW_PADDING", "instruction_sets", "use_instruction_set"]
