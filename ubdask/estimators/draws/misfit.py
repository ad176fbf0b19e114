"""Does the model fit? Six checks, each with a finding in plain words.

If the data come from the model, then for one posterior draw the residuals' scores are independent standard
normals, and so is `z`. That gives each check an exact p-value for each draw. A check goes by the median of these,
which falls below α with a chance of at most 2α. So all six together raise a false alarm in at most 5% of data sets.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import bdtr, betainc, betaln, chdtr, chdtrc, gammaln, ndtr

from ubdask.arrays import Floats, Integers
from ubdask.errors import SolverError
from ubdask.estimators.draws.remedies import Remedies
from ubdask.estimators.draws.series import Series
from ubdask.problem.calls.solver import users_code
from ubdask.problem.density.target import Target

# Six checks, each wrong with a chance of at most twice this, make the 5% above.
_ALARM = 0.004
# A finding must stay one readable sentence.
_MOST_NAMED = 3
# With fewer, not even a perfect correlation of ranks would raise the alarm.
_FEWEST_FOR_SPREAD = 10


class Check(NamedTuple):
    """A p-value for each draw, and what to say of the draw with the median one."""

    chances: Floats
    finding: Callable[[int], str]


@dataclass(frozen=True)
class Fit:
    """Each row of `z`, `u`, `predicted` and `scores` is a draw. `typical` is the mean prediction of the data."""

    target: Target
    series: Series
    z: Floats
    u: Floats
    predicted: Floats
    typical: Floats
    scores: Floats | None

    @property
    def counted(self) -> Integers:
        """The outputs that have weight, which are all that the checks look at."""
        problem = self.target.problem
        return np.flatnonzero(problem.noise.counted(len(problem.data)))


def find_misfit(fit: Fit) -> tuple[list[str], list[str]]:
    """The findings, and the names of the checks made. Four of them need a noise model of ubdask's own."""
    problem, checks = fit.target.problem, {"constant": _constant(fit)}
    remedies = Remedies(problem.noise, problem.data[fit.counted].min(initial=np.inf))
    if fit.scores is not None:
        scores = fit.scores[:, fit.counted]
        checks |= {"outliers": _outliers(fit, scores, remedies), "runs": _runs(fit, fit.scores, remedies)}
        checks |= {"spread": _spread(fit, scores, remedies), "size": _size(scores)}
    checks["prior"] = _prior(fit)
    found = {}
    for name, check in checks.items():
        if check is not None:
            middle = int(np.argsort(check.chances)[len(check.chances) // 2])
            if check.chances[middle] < _ALARM:
                found[name] = check.finding(middle)
    for last in [name for name in found if name in ("outliers", "runs", "spread")][-1:]:
        found[last] += remedies.together()
    if "outliers" in found:
        found.pop("size", None)
    # A wild value drags the model along, and is then the cause of whatever else is found.
    order = sorted(found, key=lambda name: name != "outliers")
    return [found[name] for name in order], [name for name, check in checks.items() if check is not None]


def _constant(fit: Fit) -> Check | None:
    """Under the model, one constant for each series gains at most a χ² with one more degree than there are series."""
    problem, theta, counted = fit.target.problem, fit.target.theta, fit.counted
    data, typical, level = problem.data[counted], fit.typical[counted], problem.data.copy()
    member = np.unique(fit.series.member[counted], return_inverse=True)[1]
    level[counted] = (np.bincount(member, data) / np.bincount(member))[member] / problem.noise.gain(theta)
    try:
        with users_code("the likelihood"):
            statistic = problem.noise.statistic(np.vstack([level, fit.predicted]), problem.data)
            flat, *own = problem.noise.log_likelihood(statistic, problem.data, theta)
    except SolverError:  # the user's likelihood need not take predictions that look like the data
        return None
    if not np.isfinite(flat):
        return None
    what = "their plain average" if member.max() == 0 else "the plain average of each series"
    return Check(
        chdtrc(member.max() + 2, np.maximum(2 * (flat - np.array(own)), 0)),
        lambda _: (
            f"the model explains nothing: the data, from {data.min():.4g} to {data.max():.4g}, are "
            f"closer to {what} than to the model, which gives {typical.min():.4g} to {typical.max():.4g}. "
            "Check their sign, units and order"
        ),
    )


def _outliers(fit: Fit, scores: Floats, remedies: Remedies) -> Check | None:
    """The k largest squares against the others, so that neither a fitted noise nor a second outlier hides one."""
    count = scores.shape[1]
    if count < 3:
        return None
    k = np.arange(1, max(1, count // 4) + 1)
    sums = np.cumsum(np.sort(scores**2, axis=1), axis=1)
    rest, a, b = np.maximum(sums[:, count - 1 - k] / sums[:, -1:], 1e-300), (count - k) / 2, k / 2
    tail = betainc(a, b, rest)
    log_tail = np.where(
        tail > 1e-250, np.log(tail), a * np.log(rest) + (b - 1) * np.log1p(-rest) - np.log(a) - betaln(a, b)
    )
    # Allowing for every choice of k observations, and for every k.
    logs = log_tail + gammaln(count + 1) - gammaln(k + 1) - gammaln(count - k + 1) + np.log(k * (k + 1.0))

    def finding(draw: int) -> str:
        data = fit.target.problem.observations
        worst = fit.counted[np.argsort(-np.abs(scores[draw]))[: k[np.argmin(logs[draw])]]]
        named = [
            f"{data.describe(at)} is {data.values[at]:.6g} where the model gives {fit.typical[at]:.4g}"
            for at in worst[:_MOST_NAMED]
        ]
        more = f"; and {len(worst) - _MOST_NAMED:,} more" if len(worst) > _MOST_NAMED else ""
        title = "an outlier" if len(worst) == 1 else f"{len(worst):,} outliers"
        advice = f"Correct or leave out what is no measurement, or {remedies.for_tails()}"
        return f"{title}: {'; '.join(named)}{more}. {advice}"

    return Check(np.exp(np.minimum(logs.min(axis=1), 0)), finding)


def _runs(fit: Fit, scores: Floats, remedies: Remedies) -> Check | None:
    """Between neighbours in a series the sign changes like a fair coin. Too much correlation makes it change more."""
    order = fit.series.order[np.isin(fit.series.order, fit.counted)]
    above, linked = scores[:, order] > 0, np.diff(fit.series.member[order]) == 0
    if not linked.any():
        return None
    changes = np.diff(above, axis=1) & linked
    few, many = (bdtr(flags.sum(axis=1), linked.sum(), 0.5) for flags in (changes, linked & ~changes))
    expected = "what the model and the residuals before them foretell" if remedies.has_memory else "the model"

    def finding(draw: int) -> str:
        counts = f"changes {changes[draw].sum():,} times where chance would give about {linked.sum() / 2:,.0f}"
        if many[draw] < few[draw]:
            return (
                f"the residuals are rougher than the noise assumes: once its correlation is taken out, their sign "
                f"{counts}. {remedies.for_zigzags()}"
            )
        starts = np.flatnonzero(np.r_[True, changes[draw] | ~linked, True])
        longest = int(np.argmax(np.diff(starts)))
        first, last = starts[longest], starts[longest + 1] - 1
        describe = fit.target.problem.observations.describe
        return (
            f"the residuals come in long runs: {last - first + 1:,} in a row lie "
            f"{'above' if above[draw, first] else 'below'} {expected}, from {describe(order[first])} to "
            f"{describe(order[last])}. The sign {counts}. The model misses a trend, or the noise is "
            f"{'more ' * remedies.has_memory}correlated, so the intervals may be too narrow. {remedies.for_runs()}"
        )

    return Check(2 * np.minimum(few, many) if remedies.has_memory else few, finding)


def _spread(fit: Fit, scores: Floats, remedies: Remedies) -> Check | None:
    """Spearman's correlation of the scores' sizes with the predictions, which a few outliers cannot sway."""
    count, predicted = scores.shape[1], fit.predicted[:, fit.counted]
    if count < _FEWEST_FOR_SPREAD:
        return None
    heights, sizes = (_centred_ranks(each) for each in (predicted, np.abs(scores)))
    lengths = np.linalg.norm(heights, axis=1) * np.linalg.norm(sizes, axis=1)
    trend = np.nan_to_num((heights * sizes).sum(axis=1) / lengths) * np.sqrt(count - 1)

    def finding(draw: int) -> str:
        ordered, grows = np.abs(scores[draw, np.argsort(predicted[draw], kind="stable")]), bool(trend[draw] > 0)
        ratio = np.median(ordered[-(count // 3) :]) / np.median(ordered[: count // 3])
        return (
            f"the residuals' spread {'grows' if grows else 'shrinks'} with the prediction: against the noise assumed, "
            f"it is {ratio:.2g} times as large in the highest third as in the lowest. So the bands are too "
            f"{'narrow' if grows else 'wide'} for high values. {remedies.for_spread(grows)}"
        )

    return Check(2 * ndtr(-np.abs(trend)), finding)


def _centred_ranks(rows: Floats) -> Floats:
    """Ties share their mean rank. `scipy.stats` has this, but is slow to import."""
    pairs = zip(np.sort(rows), rows, strict=True)
    sums = np.array([ordered.searchsorted(row) + ordered.searchsorted(row, "right") for ordered, row in pairs])
    return (sums - rows.shape[1]) / 2


def _size(scores: Floats) -> Check:
    squares, count = (scores**2).sum(axis=1), scores.shape[1]

    def finding(draw: int) -> str:
        ratio = np.sqrt(squares[draw] / count)
        return (
            f"the residuals are {ratio:.2g} times the size of the noise that this run assumes, so the intervals are "
            f"too {'narrow' if ratio > 1 else 'wide'}. Fit the noise's size, or check the one given: a precision is "
            "1 / sd²"
        )

    return Check(2 * np.minimum(chdtr(count, squares), chdtrc(count, squares)), finding)


def _prior(fit: Fit) -> Check:
    """One unknown far out, or all of them together."""
    size = fit.z.shape[1]
    single, joint = 2 * size * ndtr(-np.abs(fit.z).max(axis=1)), chdtrc(size, (fit.z**2).sum(axis=1))

    def finding(draw: int) -> str:
        advice = "Check the prior and the units; if the prior is right, the model is straining to reach the data"
        if joint[draw] < single[draw] > _ALARM / 2:
            spread = np.sqrt((fit.z[draw] ** 2).mean())
            return (
                f"the posterior is far out in the prior: the unknowns are {spread:.2g} times their usual size. {advice}"
            )
        at = int(np.argmax(np.abs(fit.z[draw])))
        tail = ndtr(-abs(fit.z[draw, at]))
        share = f"only {100 * tail:.1g}%" if tail > 1e-6 else "less than a millionth"
        return (
            f"the posterior is far out in the prior: {fit.target.problem.unknown_names[at]} is near "
            f"{fit.u[draw, at]:.4g}, and {share} of its prior lies {'above' if fit.z[draw, at] > 0 else 'below'} "
            f"that. {advice}"
        )

    return Check(single if size == 1 else 2 * np.minimum(single, joint), finding)
