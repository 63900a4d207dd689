"""Typed Python over the kernels: arrays, chunks of work, and the file format."""
