"""The prior of a case's adjustable parameters, in their own units."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.priors import Prior, as_prior, check_size
from ubdask.solvers.pest.control import Case, CaseParameter
from ubdask.solvers.pest.covariance import read_covariance
from ubdask.solvers.pest.records import first_found
from ubdask.wording import suggestion

# PEST's convention: the bounds are a 95% interval.
_SDS_BETWEEN_BOUNDS = 4.0


def transformed(parameter: CaseParameter, value: float) -> float:
    return float(np.log10(value)) if parameter.transform == "log" else value


class CutNormal(Prior):
    """Normals on the transformed scale, each cut at its bounds. A Gaussian copula carries any `correlation`.

    `given` holds, by position, the priors that take the place of some.
    """

    def __init__(
        self, parameters: Sequence[CaseParameter], sds: Floats, correlation: Floats | None, given: Mapping[int, Prior]
    ):
        self.size, self.sds, self._given = len(parameters), sds[:, None], given
        self.factor = None if correlation is None else np.linalg.cholesky(correlation)
        self._is_log = np.array([each.transform == "log" for each in parameters])
        self._own = np.array([at not in given for at in range(self.size)])
        self._bounds = np.array([[each.lower, each.upper] for each in parameters]).T[..., None]
        self._mean = np.array([[transformed(each, each.initial)] for each in parameters])
        lower, upper = map(self._standardised, self._bounds)
        self._below, self._above, self._within = ndtr(lower), ndtr(-upper), ndtr(upper) - ndtr(lower)

    def _standardised(self, u: Floats) -> Floats:
        scaled = np.clip(u, *self._bounds)
        scaled[self._is_log] = np.log10(scaled[self._is_log])
        return (scaled - self._mean) / self.sds

    def transform(self, z: Floats) -> Floats:
        scores = z if self.factor is None else self.factor @ z
        # From the nearer end, where small probabilities keep their digits.
        tail = self._within * ndtr(-np.abs(scores))
        u = self._mean + self.sds * np.where(scores < 0, ndtri(self._below + tail), -ndtri(self._above + tail))
        u[self._is_log] = 10.0 ** u[self._is_log]
        u = np.clip(u, *self._bounds)  # against rounding
        for at, prior in self._given.items():
            u[at] = prior.transform(z[[at]])[0]
        return u

    def log_density(self, u: Floats) -> Floats:
        x = self._standardised(u)
        terms = -0.5 * x**2
        terms[self._is_log] -= np.log(10) * (self._mean + self.sds * x)[self._is_log]
        total = terms[self._own].sum(axis=0) + sum(prior.log_density(u[[at]]) for at, prior in self._given.items())
        if self.factor is not None:
            tail = np.where(x < 0, ndtr(x) - self._below, ndtr(-x) - self._above) / self._within
            scores = np.where(x < 0, 1, -1) * ndtri(np.clip(tail, np.finfo(float).tiny, 1 - np.finfo(float).epsneg))
            total += 0.5 * (scores**2 - np.linalg.solve(self.factor, scores) ** 2).sum(axis=0)
        return total

    def support(self) -> Floats:
        ends = self._bounds[..., 0].copy()
        for at, prior in self._given.items():
            ends[:, at] = prior.support()[:, 0]
        return ends


def prior_of(case: Case, order: Sequence[str], parcov: str | None, given: Any) -> tuple[CutNormal, list[str]]:
    """The prior of the parameters in this `order`, and sentences that state it."""
    parameters, place = [case.parameters[name] for name in order], {name: at for at, name in enumerate(order)}
    check_size(len(parameters))
    sds, sources = _own_sds(case, parameters)
    correlation = np.eye(len(order))
    if parcov := parcov or case.settings.text("parcov"):
        path = first_found(parcov, case.path.parent, Path.cwd())
        for names, matrix in read_covariance(path, case):
            for name in sorted(set(names) - case.parameters.keys()):
                raise InputError(f"{path} names {name}, which is no parameter of the case{suggestion(name, order)}")
            kept = [at for at, name in enumerate(names) if name in place]
            places = [place[names[at]] for at in kept]
            sds[places] = np.sqrt(matrix[kept] if matrix.ndim == 1 else np.diag(matrix)[kept])
            sources |= dict.fromkeys((order[at] for at in places), f"that of {path.name}")
            if matrix.ndim == 2:
                correlation[np.ix_(places, places)] = matrix[np.ix_(kept, kept)] / np.outer(sds[places], sds[places])
    is_correlated = np.count_nonzero(correlation, axis=0) > 1
    replaced = _users_priors(given, place)
    for at in replaced:
        if is_correlated[at]:
            raise InputError(f"{order[at]} has a prior of its own, so {parcov} cannot correlate it with others")
        del sources[order[at]]
    try:
        prior = CutNormal(parameters, sds, correlation if is_correlated.any() else None, replaced)
    except np.linalg.LinAlgError:
        raise InputError(f"the covariance in {parcov} is not positive definite") from None
    return prior, _statement(sources, [order[at] for at in replaced], bool(is_correlated.any()))


def _own_sds(case: Case, parameters: Sequence[CaseParameter]) -> tuple[Floats, dict[str, str]]:
    """Those that the control file implies, and where each comes from."""
    line = case.settings.used.get("par_sigma_range")
    span = line.real(line.text, "par_sigma_range") if line else _SDS_BETWEEN_BOUNDS
    if line and span <= 0:
        line.refuse("par_sigma_range must be positive")
    of_bounds = "a quarter of the bounds' range" if span == _SDS_BETWEEN_BOUNDS else f"the bounds' range over {span:g}"
    sds = [each.sd or (transformed(each, each.upper) - transformed(each, each.lower)) / span for each in parameters]
    return np.array(sds), {each.name: "its standard_deviation" if each.sd else of_bounds for each in parameters}


def _users_priors(given: Any, place: Mapping[str, int]) -> dict[int, Prior]:
    if not isinstance(given, Mapping | None):
        raise InputError("each prior of a PEST case needs the name of its parameter, and cannot depend on θ")
    priors = {}
    for name, distribution in (given or {}).items():
        key = str(name).lower()
        if key not in place:
            raise InputError(f"a prior is named {name!r}, which is no adjustable parameter{suggestion(key, place)}")
        priors[place[key]] = as_prior(distribution)
        if priors[place[key]].size != 1:
            raise InputError(f"the prior of {name} must be of one unknown")
    return priors


def some_of(names: Sequence[str], most: int = 8) -> str:
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" if len(names) > most else "")


def _statement(sources: Mapping[str, str], replaced: Sequence[str], is_correlated: bool) -> list[str]:
    notes = []
    for source in dict.fromkeys(sources.values()):
        names = some_of([name for name in sources if sources[name] == source])
        notes.append(
            f"The prior of {names} is normal on the transformed scale (log10 for a log parameter), about the initial "
            f"value and cut at the bounds. Its sd is {source}."
        )
    if is_correlated:
        notes.append("The prior's correlations are those of the covariance, as a Gaussian copula.")
    if replaced:
        notes.append(
            f"The prior of {some_of(replaced)} was given apart from the case, whose bounds do not apply to it."
        )
    return notes
