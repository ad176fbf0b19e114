"""Bayes factors between runs of different models on the same data."""

import math
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.markup import across, card, table, tag
from ubdask.runs.summary.quotes import Table, kind_of
from ubdask.runs.summary.verdict import judge
from ubdask.wording import columns, with_error

_METHODS = {
    "laplace": (
        "A fitted θ is integrated over its hyperprior by Laplace's method, which takes the hyperprior to be "
        "normalised and the peak to be Gaussian. The errors leave that out."
    ),
    "schwarz": (
        "A fitted θ is charged ½ ln(observations) for each component (Schwarz's criterion), since a fit has no "
        "hyperprior to integrate over. That is good to about 1 for each component that two models do not share, "
        "which the errors leave out. With a normalised hyperprior in every fit, Laplace's method is used."
    ),
    "given": "A run at a given θ is taken to know θ, so it is charged nothing for it.",
    "integrated": "An integrated θ needs no charge: the evidence is already its average over the hyperprior.",
}


@dataclass(frozen=True)
class Comparison:
    """The lists are in the order of the runs given, and `best` is the index of the one with the most evidence.

    `log_evidence` includes `theta_charge`. Each `log_bayes_factor` is a run's against the best, so at most 0.
    """

    names: list[str]
    best: int
    log_bayes_factor: list[float]
    log_bayes_factor_se: list[float]
    log_evidence: list[float]
    log_evidence_se: list[float]
    theta_charge: list[float]
    theta_method: list[str]
    verdicts: list[str]
    reliable: bool
    notes: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return asdict(self)

    def _table(self) -> Table:
        rows = [
            [
                self.names[at],
                "best" if at == self.best else with_error(self.log_bayes_factor[at], self.log_bayes_factor_se[at]),
                with_error(self.log_evidence[at], self.log_evidence_se[at]),
                (f"{self.theta_charge[at]:+.2f} ({self.theta_method[at]})" if self.theta_method[at] != "none" else ""),
                self.verdicts[at],
            ]
            for at in np.argsort(np.negative(self.log_evidence), kind="stable")
        ]
        return Table(["run", "log Bayes factor", "log evidence", "of which for θ", "verdict"], rows)

    def __str__(self) -> str:
        head, rows = self._table()
        return "\n".join([*columns([head, *rows]), *self.notes])

    def _repr_html_(self) -> str:
        return card(across([table(*self._table())]), *(tag("div", note, kind="quiet") for note in self.notes))


def compare_statuses(statuses: Sequence[Json]) -> Comparison:
    if len(statuses) < 2:
        raise InputError("a comparison needs at least two runs")
    names = [status["store"] or f"{status['problem']} ({at + 1})" for at, status in enumerate(statuses)]
    for name, status in zip(names, statuses, strict=True):
        _refuse_unfit(name, status, names[0], statuses[0])
    fits = [status for status in statuses if "steps" in status]
    # One method for all, so that its error in the components that they share cancels.
    for_fits = "laplace" if all(map(_laplace, fits)) else "schwarz"
    by_kind = {"fit": for_fits, "estimate": "given", "integrate": "integrated"}
    methods = [by_kind[kind_of(status)] if status["parameters"] else "none" for status in statuses]
    charges, doubts = np.array(list(map(_charge, statuses, methods))).T
    evidence = np.array([status["log_evidence"] for status in statuses]) + charges
    errors = np.hypot([status["log_evidence_se"] for status in statuses], doubts)
    best = int(np.argmax(evidence))
    verdicts = list(map(judge, statuses))
    doubtful = [name for name, status in zip(names, statuses, strict=True) if not status.get("reliable")]
    approximate = [name for name, status in zip(names, statuses, strict=True) if status.get("approximate")]
    worse = [name for name in doubtful if name not in approximate]
    notes = [f"Not reliable, or not checked: {', '.join(worse)}. Do not quote these factors."] if worse else []
    if approximate:
        notes.append(
            f"Approximate: {', '.join(approximate)}. These factors are not unbiased, and their errors include an "
            "estimate of the bias."
        )
    for name, status, verdict in zip(names, statuses, verdicts, strict=True):
        warnings = verdict.warnings if status.get("approximate") else status.get("warnings") or []
        notes += [f"Warning for {name}: {warning}" for warning in warnings]
    if verdicts[best].misfit:
        notes.append("Even the best of these models does not fit the data: see its misfit findings.")
    if any("size" not in (status.get("draws") or {}).get("checks", ["size"]) for status in statuses):
        notes.append("A likelihood of your own must include all its constants, or its evidence is off by them.")
    return Comparison(
        names=names,
        best=best,
        log_bayes_factor=(evidence - evidence[best]).tolist(),
        log_bayes_factor_se=(np.hypot(errors, errors[best]) * (np.arange(len(names)) != best)).tolist(),
        log_evidence=evidence.tolist(),
        log_evidence_se=errors.tolist(),
        theta_charge=charges.tolist(),
        theta_method=methods,
        verdicts=[verdict.word for verdict in verdicts],
        reliable=not doubtful,
        notes=notes + [text for method, text in _METHODS.items() if method in methods],
    )


def _refuse_unfit(name: str, status: Json, first_name: str, first: Json) -> None:
    if status.get("data_sha256") != first.get("data_sha256") or not status.get("data_sha256"):
        sizes = [run.get("observations") for run in (first, status)]
        how = f"{sizes[0]} observations and {sizes[1]}" if sizes[0] != sizes[1] else "other values, or another order"
        raise InputError(f"{first_name} and {name} have different data ({how}), so their evidences cannot be compared")
    if status.get("converged") is False:
        raise InputError(f"{name} is a fit that has not converged, so it has no evidence to compare")
    if status.get("log_evidence") is None or status.get("log_evidence_se") is None:
        raise InputError(f"{name} has no log evidence with an error bar: it is {status['state']}, with too few samples")


def _laplace(status: Json) -> tuple[float, float] | None:
    """The log of the hyperprior's density times the peak's volume, and a bound on its Monte Carlo error."""
    if status.get("log_hyperprior") is None or None in (status.get("theta_se") or [None]):
        return None
    peak, errors = -np.array(status["hessian"], dtype=float), np.array(status["hessian_se"], dtype=float)
    if not np.isfinite(peak + errors).all() or (np.diag(peak) <= 0).any():
        return None
    sizes = np.sqrt(np.outer(np.diag(peak), np.diag(peak)))
    if (np.linalg.eigvalsh(peak / sizes) <= 0).any():
        return None
    volume = -0.5 * np.linalg.slogdet(peak / (2 * np.pi))[1]
    return status["log_hyperprior"] + volume, 0.5 * (np.abs(np.linalg.inv(peak / sizes)) * errors / sizes).sum()


def _charge(status: Json, method: str) -> tuple[float, float]:
    if method == "schwarz":
        return -0.5 * len(status["parameters"]) * math.log(status["observations"]), 0.0
    return (method == "laplace" and _laplace(status)) or (0.0, 0.0)
