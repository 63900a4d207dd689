"""Summaries, tables and plots. Nothing here estimates anything."""
