"""Saved forests. The format is described in docs/saving.md."""
