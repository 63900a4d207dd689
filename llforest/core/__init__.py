"""Compiled kernels. They see arrays only, and release the GIL."""
