"""What the data have taught about each group of unknowns, and how well solved draws fit each group of observations."""

from collections.abc import Iterator

import numpy as np

from ubdask.arrays import Flags, Floats, Json, plain
from ubdask.estimators.joint.problem import original_of
from ubdask.problem.density.target import Target
from ubdask.problem.groups import Groups

# Up to this many unknowns are read one by one. Of more groups than this, those that say most are kept.
MOST_UNGROUPED, _MOST_GROUPS = 32, 100
# Pairs of draws from the prior: a thousand give an sd to 2%. Very many unknowns have fewer, and their median is kept.
_FEWEST_PAIRS, _MOST_PAIRS, _MOST_NUMBERS, _NUMBERS_AT_ONCE = 64, 1024, 2**22, 2**20
_PHI_QUANTILES = (0.1, 0.5, 0.9)


def describe_groups(target: Target, values: Floats, weights: Floats) -> Json | None:
    """Prior beside posterior. `values` has a row for each unknown, and a column for each weighted point."""
    problem = original_of(target.problem)
    if problem.unknowns <= MOST_UNGROUPED:
        return None
    groups, values = problem.unknown_groups, values[: problem.unknowns]
    with np.errstate(all="ignore"):
        is_log, prior_mean, prior_sd = _prior_moments(target, groups, np.asarray((values > 0).all(axis=1)))
        scaled = _on_scale(values, is_log)
        mean = scaled @ weights
        sd = np.sqrt((scaled - mean[:, None]) ** 2 @ weights)
        shifts = np.nan_to_num((mean - prior_mean) / prior_sd, posinf=0.0, neginf=0.0)
    moved = {name: members[np.abs(shifts[members]).argmax()] for name, members in groups.items()}
    kept = set(sorted(moved, key=lambda name: -abs(shifts[moved[name]]))[:_MOST_GROUPS])
    return {
        name: {
            "count": len(members),
            "scale": "log10" if is_log[members[0]] else "linear",
            "prior_sd": plain(np.median(prior_sd[members])),
            "posterior_sd": plain(np.median(sd[members])),
            "largest_shift": float(shifts[moved[name]]),
            "most_shifted": problem.unknown_names[moved[name]],
        }
        for name, members in groups.items()
        if name in kept
    }


def _on_scale(values: Floats, is_log: Flags) -> Floats:
    return np.log10(values, out=values.copy(), where=is_log[:, None])


def _prior_pairs(target: Target, size: int) -> Iterator[tuple[Floats, Floats]]:
    """Antithetic, so that the mean of a symmetric prior is exact and a largest shift is not just the largest noise."""
    random, whole = np.random.default_rng(0), target.problem.unknowns
    count, at_once = int(np.clip(_MOST_NUMBERS // whole, _FEWEST_PAIRS, _MOST_PAIRS)), max(_NUMBERS_AT_ONCE // whole, 8)
    for first in range(0, count, at_once):
        z = random.standard_normal((whole, min(at_once, count - first)))
        yield target.reported(target.unknowns(z))[:size], target.reported(target.unknowns(-z))[:size]


def _prior_moments(target: Target, groups: Groups, is_positive: Flags) -> tuple[Flags, Floats, Floats]:
    """A group is on the scale of its logarithms if its prior is more symmetric there. Then come its means and sds."""
    size, count, sums = len(is_positive), 0, np.zeros((3, 2, len(is_positive)))
    for pair in _prior_pairs(target, size):
        one, other = (np.array([each, np.log10(each)]) for each in pair)
        if not count:
            origin = (one + other)[..., :1] / 2
        middle = (one + other) / 2 - origin
        sums += [middle.sum(axis=2), (middle**2).sum(axis=2), ((one - other) ** 2).sum(axis=2) / 4]
        count += one.shape[2]
    mean, even, odd = sums / count
    even -= mean**2
    skew = even / (even + odd)
    gain, is_log = np.where(is_positive, skew[0] - skew[1], np.nan), np.zeros(size, dtype=bool)
    for members in groups.values():
        is_log[members] = gain[members].sum() > 0
    chosen = is_log.astype(int), np.arange(size)
    return is_log, (mean + origin[..., 0])[chosen], np.sqrt(even + odd)[chosen]


def group_fields(posterior: Json) -> Json:
    """The fields of a result, from a document of draws.

    `unknown_groups` has each group's `count`, the median `prior_sd` and `posterior_sd` of its unknowns on its `scale`,
    and the `largest_shift` of a mean in prior sds, which is that of `most_shifted`. `phi_by_round` has quantiles at the
    result's θ. `realisations` has their `count` and `level`, and quantiles of their `phi` and `phi_by_group`.
    """
    fields = {key: posterior[key] for key in ("unknown_groups", "phi_by_round") if posterior.get(key)}
    if solved := posterior.get("realisations"):
        phi = np.array(list(solved["phi"].values()), dtype=float)
        names, quantiles = list(solved["phi"]), np.quantile(phi, _PHI_QUANTILES, axis=1).T
        kept = np.sort(np.argsort(-quantiles[:, 1], kind="stable")[:_MOST_GROUPS])
        fields["realisations"] = {
            "count": phi.shape[1],
            "level": solved["level"],
            "phi": plain(np.quantile(phi.sum(axis=0), _PHI_QUANTILES)),
            "phi_by_group": {names[at]: plain(quantiles[at]) for at in kept},
        }
    return fields
