"""The log evidence along each component of θ, about a fit's best value.

p(y | θ′) / p(y | θ) is the posterior mean at θ of the ratio of the joint densities of (u, y). So one set of draws gives
the curve by importance sampling, as far out as their weights stay even. The other components move along the ridge
that the Hessian shows, which makes it a profile, and its 95% interval is where it is within χ²₁(0.95) / 2 of its top.

There is no curve for a component that moves the prior's support, or, without an emulator, for one that the solver
reads.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from ubdask.arrays import Floats, Json, plain
from ubdask.errors import UbdaskError
from ubdask.problem.density import differences
from ubdask.problem.parameters import Parameter, Theta

# Half the 95% point of χ² with one degree of freedom, by Wilks's theorem.
LIKELIHOOD_RATIO_DROP = 1.9207
# Second differences take the square of the components. The step is in unconstrained coordinates, well above rounding.
_MOST_COMPONENTS, _STEP = 8, 1e-3
# A curve goes out in strides of so many standard errors, until it is twice as deep as an interval needs. It stops
# sooner where reweighting leaves it this large an error, or so few effective draws.
_STRIDE, _MOST_STRIDES, _DEEPEST, _LARGEST_ERROR, _FEWEST_EFFECTIVE = 0.4, 14, 4.0, 0.25, 16
# In unconstrained coordinates, for a θ that the data hardly determine; and a point more than one cubic needs.
_LONGEST_STRIDE, _FEWEST_POINTS = 1.0, 5
# A curve is shown only if at its top it is as wide as the fit's own standard error says, within this factor.
_AGREEMENT = 1.3


def trace_curves(
    log_joint: Callable[[Theta], Floats], parameters: Sequence[Parameter], theta: Theta, weights: Floats
) -> Json:
    """`log_joint` gives log p(u, y, θ) of each draw. Only these `parameters` move, in their unconstrained form."""
    if not 0 < len(parameters) <= _MOST_COMPONENTS:
        return {}
    here = {one.name: one.unconstrain(theta[one.name]) for one in parameters}

    def at(free: Theta) -> Floats:
        try:
            return log_joint({**theta, **{one.name: one.constrain(free[one.name])[0] for one in parameters}})
        except (UbdaskError, OverflowError):  # the model need not hold far from the best θ
            return np.full(len(weights), np.nan)

    centre, curves = at(here), {}
    score, curvature = differences.central(at, here, dict.fromkeys(here, _STEP), centre)
    score = score - (score @ weights)[:, None]
    peak = -(curvature @ weights + (score * weights) @ score.T)
    if not np.isfinite(peak).all() or np.linalg.eigvalsh(peak).min() <= 0:
        return {}
    for index, (name, ridge) in enumerate(zip(here, np.linalg.inv(peak), strict=True)):
        stride = ridge / ridge[index] * min(_STRIDE * np.sqrt(ridge[index]), _LONGEST_STRIDE)
        points = [(here[name], 0.0, 0.0)]
        for sign in (-1, 1):
            for step in sign * np.arange(1, _MOST_STRIDES + 1)[:, None] * stride:
                moved = dict(zip(here, (np.array(list(here.values())) + step).tolist(), strict=True))
                height, error = _log_ratio(at(moved) - centre, step @ score, weights)
                if not error < _LARGEST_ERROR:
                    break
                points.append((moved[name], height, error))
                if height < -_DEEPEST:
                    break
        if len(points) >= _FEWEST_POINTS:
            curves[name] = np.array(sorted(points)).T.tolist()
    return curves


def _log_ratio(changes: Floats, linear: Floats, weights: Floats) -> tuple[float, float]:
    """The error leaves out the part that is `linear` in the step, since the fit's own best θ fixes that."""
    ratios = np.exp(changes - changes.max())
    mean = weights @ ratios
    shares = weights * ratios / mean
    if not 1 / (shares @ shares) >= _FEWEST_EFFECTIVE:
        return np.nan, np.nan
    return float(changes.max() + np.log(mean)), float(np.linalg.norm(shares - weights * (1 + linear)))


def about_best(curve: list[list[float]], parameter: Parameter, best: float, error: float) -> Json | None:
    """The curve tilted to have its top at the best value, with the ends of its interval where it reaches them."""
    x, heights, errors = np.array(curve)
    top, spline = parameter.unconstrain(best), CubicSpline(x, heights)
    if not x[1] <= top <= x[-2]:
        return None
    if not _AGREEMENT**-2 < -spline(top, 2) * (error / parameter.constrain(top)[1]) ** 2 < _AGREEMENT**2:
        return None
    heights = heights - spline(top) - spline(top, 1) * (x - top)
    crossings = CubicSpline(x, heights).solve(-LIKELIHOOD_RATIO_DROP, extrapolate=False)
    ends = [
        max(crossings[crossings < top].tolist(), default=None),
        min(crossings[crossings > top].tolist(), default=None),
    ]
    return {
        "theta": [parameter.constrain(free)[0] for free in x.tolist()],
        "log_ratio": plain(heights),
        "log_ratio_se": plain(errors),
        "interval": [None if end is None else parameter.constrain(end)[0] for end in ends],
    }
