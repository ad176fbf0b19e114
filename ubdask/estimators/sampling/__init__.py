"""The default method's samples, from a plan and a seed. Read `UnbiasedPlan.run` in `plan.py` first.

A sample draws a level L and a depth P, and is a sum of terms. Each term runs 2^P islands, either on the solver
(`terms.py`) or on a surrogate that a few solves correct (`picks.py`), and `debias.py` pools them in a binary tree.
`allowances.py` has what the error bar adds for events that a short run cannot have seen.
"""
