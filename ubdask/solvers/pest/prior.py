"""The prior of a case's adjustable parameters, in their own units.

Each is a normal on its transformed scale, cut at its bounds, and correlations are a Gaussian copula. For a start
outside its bounds, the nearer bound stands in. An ensemble is a `.csv` either way round, a `.jcb` or a dense `.bin`,
and its realisation `base` is left out. If its file is missing, the covariance serves, or else the bounds, with a
warning. A parameter that it lacks or never varies has those too, and a fixed one that it varies stays fixed.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.priors import Prior, as_prior
from ubdask.problem.priors.cut import CutNormal, Link, on_scale
from ubdask.problem.priors.ensemble import FEWEST_MEMBERS, fitted
from ubdask.solvers.pest.control import Case
from ubdask.solvers.pest.covariance import read_covariance
from ubdask.solvers.pest.ensembles import departures, read_parameters
from ubdask.solvers.pest.records import first_found
from ubdask.wording import plural, some_of, suggestion

# PEST's convention: the bounds are a 95% interval.
_SDS_BETWEEN_BOUNDS = 4.0


class CasePrior(CutNormal):
    """`given` holds, by position, the priors that take the place of some of the cut normals."""

    def __init__(self, draft: "Draft", given: Mapping[int, Prior]):
        super().__init__(draft.centres, draft.sds, draft.is_log, draft.bounds, draft.links)
        self._given, self._cautions = given, draft.cautions
        self.has_density &= all(prior.has_density for prior in given.values())

    def transform(self, z: Floats) -> Floats:
        u = super().transform(z)
        for at, prior in self._given.items():
            u[at] = prior.transform(z[[at]])[0]
        return u

    def pull_back(self, z: Floats, gradient: Floats) -> Floats:
        pulled = super().pull_back(z, gradient)
        for at, prior in self._given.items():
            pulled[..., [at]] = prior.pull_back(z[[at]], gradient[..., [at]])
        return pulled

    def _log_marginals(self, x: Floats) -> Floats:
        return np.delete(super()._log_marginals(x), list(self._given), axis=0)

    def log_density(self, u: Floats) -> Floats:
        return super().log_density(u) + sum(prior.log_density(u[[at]]) for at, prior in self._given.items())

    def support(self) -> Floats:
        ends = super().support()
        for at, prior in self._given.items():
            ends[:, at] = prior.support()[:, 0]
        return ends


class Draft:
    """The prior that the control file's table implies, which a covariance and an ensemble then amend.

    `sources` says where each sd is from.
    """

    def __init__(self, case: Case, order: Sequence[str]):
        self._case, self.order, self.places = case, order, {name: at for at, name in enumerate(order)}
        parameters = [case.parameters[name] for name in order]
        self.is_log = np.array([each.transform == "log" for each in parameters])
        table = np.array([(each.lower, each.upper, each.initial, each.sd or 0.0) for each in parameters]).T
        self.bounds, starts, own = table[:2], table[2], table[3]
        self.centres = on_scale(np.clip(starts, *self.bounds), self.is_log)
        self._starts_outside = np.flatnonzero(starts != np.clip(starts, *self.bounds)).tolist()
        line = case.settings.used.get("par_sigma_range")
        span = line.real(line.text, "par_sigma_range") if line else _SDS_BETWEEN_BOUNDS
        if line and span <= 0:
            line.refuse("par_sigma_range must be positive")
        lower, upper = (on_scale(end, self.is_log) for end in self.bounds)
        self.sds = np.where(own > 0, own, (upper - lower) / span)
        is_usual = span == _SDS_BETWEEN_BOUNDS
        of_bounds = "a quarter of the bounds' range" if is_usual else f"the bounds' range over {span:g}"
        self.sources = {at: "its standard_deviation" if sd else of_bounds for at, sd in enumerate(own.tolist())}
        self.links: list[Link] = []
        self.notes: list[str] = []
        self.cautions: list[str] = []

    def _named(self, places: Any) -> str:
        return some_of([self.order[at] for at in places])

    def take_covariance(self, path: Path, replaced: Mapping[int, Prior]) -> None:
        """For the parameters that have no ensemble."""
        for names, matrix in read_covariance(path, self._case):
            for name in sorted(name for name in names if name not in self._case.parameters):
                hint = suggestion(name, self.order)
                raise InputError(f"{path} names {name}, which is no parameter of the case{hint}")
            pairs = [(self.places[name], at) for at, name in enumerate(names) if name in self.places]
            pairs = sorted(pair for pair in pairs if pair[0] in self.sources)
            places, kept = np.array(pairs, dtype=np.int64).reshape(-1, 2).T
            sds = np.sqrt(matrix[kept] if matrix.ndim == 1 else np.diag(matrix)[kept])
            self.sds[places] = sds
            self.sources |= dict.fromkeys(places.tolist(), f"that of {path.name}")
            if matrix.ndim == 2:
                self._link(places, matrix[np.ix_(kept, kept)] / np.outer(sds, sds), path, replaced)
        if any(link.rows[0] in self.sources for link in self.links):
            self.notes.append("The prior's correlations are those of the covariance, as a Gaussian copula.")

    def _link(self, places: Any, correlation: Floats, path: Path, replaced: Mapping[int, Prior]) -> None:
        linked = np.flatnonzero(np.count_nonzero(correlation, axis=0) > 1)
        for at in (at for at in places[linked].tolist() if at in replaced):
            raise InputError(f"{self.order[at]} has a prior of its own, so {path.name} cannot correlate it with others")
        try:
            factor = np.linalg.cholesky(correlation[np.ix_(linked, linked)])
        except np.linalg.LinAlgError:
            raise InputError(f"the covariance in {path.name} is not positive definite") from None
        self.links += [Link(places[linked], factor.astype(float))] if len(linked) else []

    def take_ensemble(self, path: Path, replaced: Mapping[int, Prior]) -> None:
        found = read_parameters(path, self._case.parameters)
        is_drawn = np.array([name != "base" for name in found.names], dtype=bool)
        if (count := int(is_drawn.sum())) < FEWEST_MEMBERS:
            raise InputError(
                f"{path} has {plural(count, 'realisation')}, and a prior needs {FEWEST_MEMBERS} or more. To run the "
                "case without it, give --set ensemble=none"
            )
        places = np.array(
            [at for at, name in enumerate(self.order) if name in found.places and at not in replaced], int
        )
        given = found.of([self.order[at] for at in places])[is_drawn].T
        members = np.clip(given, *self.bounds[:, places, None])
        # Less than this is a bound that was printed with few digits.
        outside = int((~np.isclose(given, members, rtol=1e-5, atol=0)).sum())
        varies = np.ptp(members, axis=1) > 0
        if not varies.any() or outside > given.size / 2:
            raise InputError(
                f"{path} is no prior for this case: its adjustable parameters must vary, and lie mostly within their "
                "bounds, in their own units and not as logarithms"
            )
        places, members = places[varies], members[varies]
        self.centres[places], self.sds[places], factor, cautions = fitted(
            members, self.is_log[places], self.bounds[:, places]
        )
        self.links.append(Link(places, factor))
        self.cautions += cautions
        for at in places.tolist():
            del self.sources[at]
        self.notes.append(
            f"The prior of {self._named(places)} is from the {count:,} realisations of {path.name}"
            f"{'' if is_drawn.all() else ', without base'}. Each is a normal on the transformed scale, cut at the "
            "bounds, that has their mean and sd. Their correlations are a Gaussian copula, which spans "
            f"{plural(factor.shape[1], 'direction')}."
        )
        if outside:
            self.cautions.append(f"{path.name} has {plural(outside, 'value')} beyond a bound, taken as at the bound")
        if rest := [at for at in self.sources if at not in replaced]:
            self.cautions.append(f"{path.name} lacks or never varies {self._named(rest)}, whose prior is not from it")
        names, differs = departures(found, self._case.parameters)
        varied = [name for name, flags in zip(names, differs.T, strict=True) if flags.any()]
        if fixed := [name for name in varied if not self._case.parameters[name].parent]:
            self.cautions.append(
                f"{path.name} gives other values to the fixed parameters {some_of(fixed)}. They are held as in the "
                "control file, so the result leaves out their uncertainty"
            )

    def statement(self, replaced: Mapping[int, Prior]) -> list[str]:
        by_source: dict[str, list[int]] = {}
        for at, source in self.sources.items():
            if at not in replaced:
                by_source.setdefault(source, []).append(at)
        notes = [
            f"The prior of {self._named(places)} is normal on the transformed scale (log10 for a log parameter), about "
            f"the initial value and cut at the bounds. Its sd is {source}."
            for source, places in by_source.items()
        ]
        if outside := [at for at in self._starts_outside if at in self.sources and at not in replaced]:
            notes.append(
                f"The initial value of {self._named(outside)} is outside its bounds, so the nearer bound stands for it."
            )
        if replaced:
            notes.append(
                f"The prior of {self._named(replaced)} was given apart from the case, whose bounds do not apply to it."
            )
        return notes + self.notes


def prior_of(
    case: Case, order: Sequence[str], parcov: str | None, ensemble: str | None, given: Any
) -> tuple[CasePrior, list[str]]:
    """The prior of the parameters in this `order`, and sentences that state it.

    An ensemble goes before a covariance, as in PESTPP-IES, but what the user names goes before the case's own.
    """
    draft, folders = Draft(case, order), (case.path.parent, Path.cwd())
    replaced = _users_priors(given, draft.places)
    own, covariance = case.settings.text("ies_par_en"), parcov or case.settings.text("parcov")
    if ensemble and ensemble.lower() != "none":
        draft.take_ensemble(first_found(ensemble, *folders), replaced)
    elif own and (ensemble or parcov):
        draft.notes.append(f"The case's ensemble, {own}, is not used, as asked.")
    elif own and os.path.exists(path := first_found(own, *folders)):
        draft.take_ensemble(path, replaced)
    elif own and covariance:
        draft.notes.append(f"The case's ensemble, {own}, is not there, so the prior is from its covariance.")
    elif own:
        draft.cautions.append(
            f"the case's prior ensemble, {own}, is not there, so its parameters are independent and their prior is "
            "from the control file alone. Give another with --set ensemble=FILE or --set parcov=FILE"
        )
    if covariance and draft.sources:
        draft.take_covariance(first_found(covariance, *folders), replaced)
    elif covariance:
        draft.notes.append(f"The covariance {covariance} is not used, since the ensemble has every parameter.")
    return CasePrior(draft, replaced), draft.statement(replaced)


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
