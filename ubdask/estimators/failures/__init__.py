"""Whether failed solves matter. Read `verdict` in `verdict.py` first.

A failed solve has zero likelihood, so a run's result is for the model without its failing region. To judge what that
leaves out, each failed point is given the likelihood that a surrogate (`edge.py`) or its surroundings (`weighing.py`)
suggest. The share of the posterior that is then missing never enters a result, only its error bar and its verdict.
On a surrogate, failures in no pattern (`strays.py`) leave nothing out: a solve close by stands in for each.
"""
