"""Fixed effects, as parts that any family for effects can take on. See `absorbing`."""
