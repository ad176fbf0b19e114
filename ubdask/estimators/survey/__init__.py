"""Measures what islands cost and how much they vary, on each level. Read `measure_rates` in `rates.py` first.

Eight islands serve all the levels, so that their noise cancels in each difference. `levels.py` hands what they show to
the judge of convergence, and `allocation.py` then tries every choice of base level and island sizes.
"""
