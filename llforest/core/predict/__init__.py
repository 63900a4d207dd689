"""Kernels that find a query's neighbours, and fit the local equation to them."""
