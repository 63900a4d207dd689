"""Differences in differences, with staggered adoption."""
