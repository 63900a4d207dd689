"""What is computed from a fitted forest, for any family and any number of outputs."""
