"""Finds a posterior that is piled on a bound of its prior, so that the bound gives the answer and the data do not.

The p-value of the check `prior` cannot see this: a point a hundredth of the way into a uniform prior is not rare.
"""

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.streams import Streams
from ubdask.problem.density.target import Target

# The distance from the bound at the 10% quantile, over that at the median. This is 0.15 for an exponential, 0.19 for
# half a normal, and 0.3 for a normal whose peak is one sd inside.
_PILED = 0.23
# The most of the prior that may lie as near to the bound as 97.5% of the posterior does.
_NARROW = 0.1
_MOST_PRIOR_DRAWS, _MOST_PRIOR_NUMBERS, _MOST_NAMED = 2048, 2**22, 3


def find_piled(target: Target, u: Floats, streams: Streams) -> list[str]:
    """At most one finding. `u` has a column for each equally weighted draw."""
    problem = target.problem
    ends = np.array(problem.prior_at(target.theta).support(), dtype=float)
    ends[:, [angle.row for angle in problem.angles]] = np.nan  # a circle has no edge
    of_theta = ends[:, original_of(problem).unknowns :]
    of_theta[of_theta == 0] = np.nan  # a size of 0 only says that the model has a part to spare
    sides, rows = np.nonzero(np.isfinite(ends))
    near, middle, far = np.quantile(np.abs(u[rows] - ends[sides, rows, None]), [0.1, 0.5, 0.975], axis=1)
    is_piled = (near > 0) & (near < _PILED * middle)  # a discrete unknown may simply have its last value
    if not is_piled.any():
        return []
    sides, rows, far = sides[is_piled], rows[is_piled], far[is_piled]
    count = min(_MOST_PRIOR_DRAWS, _MOST_PRIOR_NUMBERS // len(u))
    prior = target.unknowns(streams.normal(len(u), count)[:, 0])[rows]
    shares = (np.abs(prior - ends[sides, rows, None]) < far[:, None]).mean(axis=1)
    if not len(found := np.argsort(shares, kind="stable")[: (shares < _NARROW).sum()]):
        return []
    named = [
        _described(problem.unknown_names[rows[at]], u[rows[at]], sides[at], ends[sides[at], rows[at]])
        for at in found[:_MOST_NAMED]
    ]
    more = f"; and {len(found) - _MOST_NAMED:,} more" if len(found) > _MOST_NAMED else ""
    return [
        f"the posterior is piled on a bound of the prior: {'; '.join(named)}{more}. The data would go beyond it, so "
        "the interval is the bound's doing. Widen the prior; if the bound is physical, the model may lack something"
    ]


def _described(name: str, draws: Floats, side: int, bound: float) -> str:
    low, high = np.quantile(draws, [0.025, 0.975])
    digits = int(np.clip(np.log10(max(abs(low), abs(high)) / (high - low)) + 3, 4, 15))
    interval = f"{low:.{digits}g} to {high:.{digits}g}"
    return f"{name} is {interval}, and its {'upper' if side else 'lower'} bound is {bound:.{digits}g}"
