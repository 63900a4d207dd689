"""Learns global models from all rows at once, and blends them with a forest."""
