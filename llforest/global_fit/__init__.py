"""The global fit: a second estimator, learnt from all rows at once and blended with the forest.

`search` fits an `ensemble` of `models`, and `learner` offers it to the blend.
"""
