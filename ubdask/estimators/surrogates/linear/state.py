"""Where the linearising learner stands between two rounds, and the answer that it has there."""

from dataclasses import dataclass, field

import numpy as np

from ubdask.arrays import Floats, Integers, Json, plain
from ubdask.estimators.archive import Solves
from ubdask.estimators.codec import encode
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.outputs import Layout
from ubdask.estimators.solves import solving_by
from ubdask.estimators.surrogates.learning import Learning
from ubdask.estimators.surrogates.linear import budget, checks
from ubdask.estimators.surrogates.linear.answer import Answer, answer
from ubdask.estimators.surrogates.linear.history import Fit, History, Record, Role, fit_to
from ubdask.estimators.surrogates.linear.realisations import Realisations
from ubdask.estimators.surrogates.provisional import Provisional, interval_fields
from ubdask.problem.density.target import Target
from ubdask.problem.parameters import Theta
from ubdask.problem.phi import phi_by_group
from ubdask.wording import some_of

# In posterior sds. With a larger error in a quantity, or in a usual unknown, an interval says little.
_MOST_ERROR = 0.75
# Times the number of observations, which is about the phi of a draw that fits.
_POOR_PHI = 4
NOT_UNBIASED = (
    "this answer is approximate, not unbiased: it comes from a linearisation of the model. Its errors include an "
    "estimate of what that costs"
)


@dataclass(frozen=True)
class Linearising(Learning):
    """`best` is the θ of its last round, which it has fitted if it `fits`. It has had `rounds`, and means to have
    `rounds_left`. The `doubts` are why its answer is only rough; None if it has no answer. It stopped with so many
    solves `unspent`.
    """

    kind, is_approximate = "linearising", True

    best: Floats
    history: History = field(default_factory=History)
    rounds: int = 0
    rounds_left: int = 0
    fits: bool = False
    unspent: float = 0.0
    doubts: tuple[str, ...] | None = None
    realisations: Realisations | None = None

    @property
    def has_answer(self) -> bool:
        return self.doubts is not None

    def provisional(self, target: Target, solved: Solves, seed: int) -> Provisional:
        target, record = Target(target.problem, self.best), Record(self.history, solved)
        fit = fit_to(target, record, Coordinates.of(target), self.first)
        assert fit and self.doubts is not None
        found = answer(record, fit, np.random.default_rng([seed, self.rounds]))
        doubts = [*(self.doubts or _too_unsure(target, found, len(fit.entries)))]
        fields = {"theta": self.best.tolist(), "solves_left": int(self.solves_left) or None, "warnings": doubts}
        if not doubts:
            fields |= interval_fields(target, found.sds, found.intervals, found.interval_errors)
            fields |= _of_fit(target, found) if self.fits else {}
            fields["warnings"] = [NOT_UNBIASED, *_omissions(fit, checks.failed_share(record))]
        if self.unspent >= budget.FEWEST_DRAWS:
            fields["warnings"].append(
                f"the run left {self.unspent:,.0f} of its solves unspent, since they would hardly have helped"
            )
        target = solving_by(target, _Drawn(target.unknowns(found.z.T).T, found.predicted))
        errors, shown = None if doubts else found.errors, self._solved(target, record)
        fields["warnings"] += _poor_fit(target, shown.get("realisations"))
        return Provisional(target, found.z.T, fit.meshes.top, found.outputs, errors, fields, shown)

    def _solved(self, target: Target, record: Record) -> Json:
        """For the document of draws: how well each round's draws fitted, and the realisations."""
        problem, draws = target.problem, record.entries(Role.DRAW)

        def phi(entries: Integers) -> Floats:
            return np.sum(list(phi_by_group(problem, record.outputs(entries), target.theta).values()), axis=0)

        rounds = [draws[self.history.rounds[draws] == each] for each in np.unique(self.history.rounds[draws])]
        shown: Json = {"phi_by_round": plain(np.array([np.quantile(phi(own), [0.1, 0.5, 0.9]) for own in rounds]))}
        if self.realisations and len(entries := self.realisations.solved):
            # Where the linearisation has become exact since they began, its own last draws fit better.
            entries = min(entries, rounds[-1][: len(entries)], key=lambda own: float(np.median(phi(own))))
            outputs = record.outputs(entries)
            shown["realisations"] = {
                "level": self.first,
                "unknowns": encode(np.array(record.inputs(entries))),
                "outputs": encode(outputs),
                "phi": {name: plain(own) for name, own in phi_by_group(problem, outputs, target.theta).items()},
            }
        return shown


class _Drawn:
    """A solver for the draws alone, each of whose outputs has a residual of its own. Their rounding may differ."""

    def __init__(self, u: Floats, predicted: Floats):
        self._direction = np.random.default_rng(0).standard_normal(u.shape[1]) / (u.std(axis=0) + 1e-100)
        order = np.argsort(keys := u @ self._direction)
        self._edges, self._predicted = (keys[order][1:] + keys[order][:-1]) / 2, predicted[order]

    def __call__(self, u: Floats, level: int, theta: Theta) -> Floats:
        return self._predicted[np.searchsorted(self._edges, u @ self._direction)]


def _too_unsure(target: Target, found: Answer, solves: int) -> list[str]:
    """The doubt, if the error of any quantity or of a usual unknown is nearly its sd."""
    size, problem = target.problem.unknowns, target.problem
    errors = {"a usual unknown": np.median(found.errors_in_sds[:size])}
    errors |= dict(zip(problem.quantities, found.errors_in_sds[size:], strict=True))
    if not (unsure := [f"{name} ({error:.1f} sd)" for name, error in errors.items() if error > _MOST_ERROR]):
        return []
    cause = "The model is too far from linear for that. Narrower priors help, and more solves may"
    if solves < 2 * size:
        cause = (
            f"The solves may be too few for {size:,} unknowns, or the model too far from linear. A quantity that "
            "combines many unknowns does better as one of the model's outputs, if it is not one already"
        )
    return [f"the error is too large for an interval to say much, in {some_of(unsure)}. {cause}"]


def _poor_fit(target: Target, realisations: Json | None) -> list[str]:
    count = int(target.problem.noise.counted(len(target.problem.data)).sum())
    phi = np.median(np.sum(list(realisations["phi"].values()), axis=0)) if realisations else 0.0
    if phi <= _POOR_PHI * (count + _POOR_PHI):
        return []
    return [
        f"the realisations fit the data poorly, with a median phi of {phi:,.0f} for {count:,} observations. The means "
        "and intervals do not rest on them. If the model can fit its data, resume the run before you use them"
    ]


def _of_fit(target: Target, found: Answer) -> Json:
    """θ has no errors, and the fit has not converged, unless the evidence has a maximum there."""
    layout = Layout.of(target.problem)
    information = -found.outputs[layout.hessian].reshape(layout.parameters, layout.parameters)
    if not (np.isfinite(information).all() and (np.diag(information) > 0).all()):
        return {}
    sizes = np.outer(*[np.sqrt(np.diag(information))] * 2)
    if np.linalg.eigvalsh(information / sizes)[0] <= 0:
        return {}
    covariance = np.linalg.inv(information / sizes) / sizes
    left, statistical = covariance @ found.outputs[layout.gradient], np.sqrt(np.diag(covariance))
    if (np.abs(left) > statistical / 2).any():
        return {}
    errors = np.sqrt(covariance**2 @ found.errors[layout.gradient] ** 2 + left**2)
    return {"converged": True, "at_bound": [], "theta_se": plain(statistical), "theta_mc_se": plain(errors)}


def _omissions(fit: Fit, failed: float) -> list[str]:
    omitted = {
        f"{failed:.0%} of the last round's solves failed, and the answer takes no account of where": failed > 0,
        f"the change beyond level {fit.meshes.top}, the finest solved, is extrapolated": fit.meshes.beyond.any(),
    }
    return [warning for warning, holds in omitted.items() if holds]
