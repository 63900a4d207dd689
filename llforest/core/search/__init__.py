"""Kernels for the global fit."""
