"""The families of forests. Each picks its `parts`, and `fitting` runs them."""
