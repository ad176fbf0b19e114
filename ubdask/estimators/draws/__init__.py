"""Posterior draws, and what they say beyond the unbiased means. Read `take_draws` in `take.py` first.

That is intervals, correlations, predictions, maps of fields, and whether the model fits. The draws are an importance
sample from the plan's proposal, on one level that is corrected towards the limit. So all of it is consistent, and none
of it is unbiased. `summary.py` puts it together with the run's own estimates.

`misfit.py` finds outliers in up to a quarter of the data. Of 200 simulated pumping tests with a right model, 1 had any
finding (`pytest -s -m long tests/estimators/draws`). In an unreliable run, a finding may only mean that the posterior
was missed.
"""

from ubdask.estimators.draws.summary import is_current, posterior_fields
from ubdask.estimators.draws.take import DrawBudget, DrawRequest, order_draws, take_draws
from ubdask.estimators.draws.weighted import WeightedDraws

__all__ = ["DrawBudget", "DrawRequest", "WeightedDraws", "is_current", "order_draws", "posterior_fields", "take_draws"]
