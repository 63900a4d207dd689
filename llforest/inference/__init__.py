"""Estimators that are plain functions of arrays."""
