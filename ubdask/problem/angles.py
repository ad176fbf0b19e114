"""Unknowns that lie on a circle.

A posterior at both ends of an angle's range has a mean in the middle, where it has no mass. So results cut the circle
opposite the posterior instead, and are ordinary means, sds and intervals over that one turn. The pilot fixes the cut,
which keeps them unbiased.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.parameters import is_positive
from ubdask.problem.priors import Prior, blocks_of
from ubdask.wording import suggestion

# Centres are whole twelfths of a turn, so that runs with other seeds mostly agree on them.
_PLACES = 12
# Draws whose mean direction is shorter than this are all round the circle, and the prior's own range is kept.
_LEAST_RESULTANT = 0.3
# Of the most variance that a range allows at that mean: a uniform has 1/3, and two spikes at its ends have 1.
_AT_BOTH_ENDS = 0.75


class Angle(NamedTuple):
    """The unknown in this `row`, whose prior starts at `lower`."""

    row: int
    lower: float
    period: float


def angles_of(periodic: Any, names: Sequence[str], prior: Prior) -> tuple[Angle, ...]:
    """From a name, several, or `{name: period}`. A period that is not given is the width of the prior."""
    if periodic is None:
        return ()
    if not isinstance(periodic, Iterable):
        raise InputError(f"periodic must be a list of names or {{name: period}}, not {periodic!r:.80}")
    periodic = [periodic] if isinstance(periodic, str) else periodic
    periods = dict(periodic) if isinstance(periodic, Mapping) else dict.fromkeys(periodic)
    ends, angles, rows_of = _ends(prior), {}, dict[str, list[int]]()
    for row, name in enumerate(names):
        for key in (name, name.rpartition("[")[0]):
            rows_of.setdefault(key, []).append(row)
    for given, period in periods.items():
        key = f"u[{given}]" if isinstance(given, int | np.integer) else str(given)
        if not (rows := rows_of.get(key)):
            raise InputError(f"periodic names {key!r}, which is not a free unknown{suggestion(key, names)}")
        if period is not None and not is_positive(period):
            raise InputError(f"the period of {key} must be a positive number, not {period!r:.80}")
        for row in rows:
            lower, upper = ends[:, row].tolist()
            if period is None and not np.isfinite(upper - lower):
                raise InputError(f"the prior of {key} has no ends, so give its period: periodic={{{key!r}: 2 * np.pi}}")
            angles[row] = Angle(row, lower if np.isfinite(lower) else 0.0, float(period or upper - lower))
    return tuple(angles[row] for row in sorted(angles))


def _ends(prior: Prior) -> Floats:
    """SciPy gives the whole line as the support of a von Mises distribution, whose quantiles lie in one turn."""
    ends = prior.support().astype(float)
    for block, rows in blocks_of(prior):
        frozen = getattr(block, "frozen", None)
        if getattr(getattr(frozen, "dist", None), "name", None) == "vonmises":
            _, middle, scale = frozen.dist._parse_args(*frozen.args, **frozen.kwds)  # type: ignore[union-attr]
            ends[0, rows], ends[1, rows] = middle - np.pi * np.asarray(scale), middle + np.pi * np.asarray(scale)
    ends[1] += prior.discrete()  # the hours 0 to 23 come round after 24
    return ends


def centres_of(u: Floats, angles: Sequence[Angle]) -> tuple[float, ...]:
    """The columns of `u` are equally weighted draws of the posterior."""
    centres = []
    for row, lower, period in angles:
        mean = np.exp(2j * np.pi * (u[row] - lower) / period).mean()
        place = round(np.angle(mean) / (2 * np.pi) * _PLACES) % _PLACES if abs(mean) > _LEAST_RESULTANT else _PLACES / 2
        centres.append(float(lower + period * place / _PLACES))
    return tuple(centres)


def centred(u: Floats, angles: Sequence[Angle], centres: Sequence[float]) -> Floats:
    if not (angles and centres):
        return u
    u = u.copy()
    for (row, _, period), centre in zip(angles, centres, strict=True):
        u[row] -= period * np.floor((u[row] - centre) / period + 0.5)
    return u


def at_both_ends(prior: Prior, names: Sequence[str], angles: Sequence[Angle], means: Any, sds: Any) -> list[str]:
    """A hint for each unknown that looks like an angle, and is not declared one."""
    lower, upper = _ends(prior)
    means, sds = (np.array(values, dtype=float)[: prior.size] for values in (means, sds))
    with np.errstate(invalid="ignore"):
        room = (means - lower) * (upper - means)
        is_split = (sds**2 > _AT_BOTH_ENDS * room) & (sds > (upper - lower) / 20) & ~prior.discrete()
    is_split[[angle.row for angle in angles]] = False
    if is_split.any():  # unless the prior itself favours its ends
        below, above = prior.transform(np.tile([-0.5, 0.5], (prior.size, 1))).T
        is_split &= above - below < (upper - lower) * 0.6
    return [
        f"the posterior of {names[row]} sits at both ends of its prior, so its mean and sd say little. If it is an "
        f"angle, give periodic=[{names[row]!r}]"
        for row in np.flatnonzero(is_split).tolist()
    ]
