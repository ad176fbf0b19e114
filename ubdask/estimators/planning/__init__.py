"""The pilot, which fixes all that the samples do. Read `pilot` in `pipeline.py` first.

It has random numbers of its own, and goes by counted cost. So a plan follows from the seed, is independent of the
samples, and may be poor but cannot be biased. `stages.py` takes a model to a plan. If that model is a surrogate,
`picks.py` then says how many true solves correct it.
"""
