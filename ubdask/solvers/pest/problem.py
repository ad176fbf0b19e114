"""Makes a `Problem` of one control file, or of several that are its levels."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.groups import grouped
from ubdask.problem.observations import Observations
from ubdask.problem.problem import Problem, checked
from ubdask.solvers.executable.model import checked_end
from ubdask.solvers.pest.control import Case, Observation, read_case
from ubdask.solvers.pest.instructions import DIALECTS
from ubdask.solvers.pest.model import CaseModel, PestModel
from ubdask.solvers.pest.prior import prior_of
from ubdask.solvers.pest.records import first_found, names_in
from ubdask.solvers.pest.weights import WeightedNoise
from ubdask.wording import some_of, suggestion

# Each quantity widens every sample. Cases that pyEMU sets up often have thousands of observations of weight 0.
_MOST_QUANTITIES = 100

Names = str | Sequence[str]


def build(
    path: Path,
    *,
    coarser: Sequence[str | os.PathLike[str]] = (),
    command: str | None = None,
    parcov: str | None = None,
    ensemble: str | None = None,
    prior: Mapping[str, Any] | None = None,
    forecasts: Names = (),
    hold: Names = (),
    pool: bool = False,
    ignore: Names = (),
    normal_end: str | Mapping[str, str] | None = None,
    on_failure: str | None = None,
    hyperprior: Mapping[str, Any] | Callable[..., float] | None = None,
    cost_growth: float = 2.0,
    instructions: str | None = None,
) -> Problem:
    """The problem of a PEST case. `docs/pest.md` has the details.

    Parameters
    ----------
    path
        The control file, which is the finest level.
    coarser
        The control files of the levels below it, coarsest first.
    command, parcov, forecasts
        In place of the case's own command line, prior covariance file and list of forecasts.
    ensemble
        In place of the case's own prior ensemble, or "none" to go without that.
    prior
        Distributions, by name, for parameters in their own units.
    hold
        The observation groups whose weights stay as they are.
    pool
        Whether the groups of observations share one multiplier, and those of prior information another.
    ignore
        What to go without, of the things that are not supported.
    normal_end
        As for `Executable`.
    on_failure, hyperprior
        As for `Problem`.
    cost_growth
        A level's cost over that of the one before.
    instructions
        "pest" or "pest++": whose reading of the instruction files to take where the two differ.
    """
    dialect = None if instructions is None else str(instructions).lower()
    if dialect not in (None, *DIALECTS):
        raise InputError(f"instructions must be {' or '.join(DIALECTS)}, not {instructions!r:.40}")
    if not isinstance(cost_growth, int | float) or not 1 <= cost_growth < math.inf:
        raise InputError(f"cost_growth is a level's cost over that of the one before, so 1 or more, not {cost_growth}")
    if not isinstance(command, str | None) or not isinstance(pool, bool) or not isinstance(coarser, list | tuple):
        raise InputError("command must be some text, pool true or false, and coarser a list of control files")
    cases = [read_case(Path(os.path.abspath(each)), _listed(ignore)) for each in (*coarser, path)]
    case, order = cases[-1], [each.name for each in cases[-1].adjustable]
    parcov, ensemble = (None if each is None else str(each) for each in (parcov, ensemble))
    normal, notes = prior_of(case, order, parcov, ensemble, prior)
    for other in cases[:-1]:
        _check_alike(other, case)
        z = np.random.default_rng(0).standard_normal((len(order), 2))
        if not np.array_equal(prior_of(other, order, parcov, ensemble, prior)[0].transform(z), normal.transform(z)):
            raise InputError(f"{other.path} and {case.path} are levels of one problem, but their priors differ")
    rows = [*case.observations.values(), *case.information]
    if not any(each.weight for each in case.observations.values()):
        raise InputError(f"{path}: every observation has a weight of 0, so there are no data")
    limits = {at: each.limits for at, each in enumerate(rows) if each.limits}
    noise = WeightedNoise(np.array([each.weight for each in rows]), _multipliers(rows, _listed(hold), pool), limits)
    labels = {"observation": [each.name for each in rows], "group": [each.group for each in rows]}
    quantities, about_quantities = _quantities(case, _forecasts(case, forecasts or case.settings.text("forecasts")))
    further: dict[str, Any] = {"on_failure": on_failure} if on_failure else {}
    problem = Problem(
        PestModel(case, [CaseModel(each, command, checked_end(normal_end), dialect) for each in cases]),
        normal,
        Observations.of_columns("value", np.array([each.value for each in rows]), labels),
        likelihood=noise,
        hyperprior=hyperprior,
        quantities=quantities,
        cost=partial(pow, float(cost_growth)),
        theta=dict.fromkeys(noise.reads, 1.0) or None,
        name=path.stem,
        **further,
    )
    checked(problem).unknown_names = tuple(order)
    checked(problem).unknown_groups = grouped([each.group or "parameters" for each in case.adjustable])
    checked(problem).observation_groups = grouped(labels["group"])
    checked(problem).source = {
        "notes": [*notes, *_about_weights(case, noise), *about_quantities, *_about_settings(cases)],
        "pest": [each._asdict() for each in case.parameters.values()],
        "pest_observations": [each.name for each in case.observations.values()],
    }
    return problem


def _listed(names: Any) -> list[str]:
    given = names if isinstance(names, list | tuple) else str(names).split(",")
    return [str(name).strip().lower() for name in given if str(name).strip()]


def _check_alike(coarse: Case, fine: Case) -> None:
    """Only a fixed parameter, such as a number of cells, may differ between levels."""

    def entries(case: Case) -> dict[str, Any]:
        adjustable = {f"parameter {each.name}": each._replace(scale=1, offset=0, group="") for each in case.adjustable}
        observed = {f"observation {each.name}": each for each in case.observations.values()}
        return adjustable | observed | {f"prior information {each.name}": each for each in case.information}

    ours, theirs = entries(coarse), entries(fine)
    if differing := [name for name in theirs | ours if ours.get(name) != theirs.get(name)]:
        raise InputError(f"{coarse.path} and {fine.path} are levels of one problem, but differ in {some_of(differing)}")


def _multipliers(rows: Sequence[Observation], held: Sequence[str], pool: bool) -> list[str | None]:
    groups = dict.fromkeys(each.group for each in rows)
    for name in held:
        if name not in groups:
            raise InputError(f"hold names {name!r}, which is no observation group{suggestion(name, groups)}")

    def multiplier(row: Observation) -> str:
        if pool:
            return "weight_prior_information" if row.factors else "weight"
        return f"weight_{row.group}"

    return [None if row.group in held else multiplier(row) for row in rows]


def _multiple(at: int, ratio: float, u: Floats) -> Floats:
    return ratio * u[:, at]


def _output(at: int, u: Floats, predicted: Floats) -> Floats:
    return predicted[:, at]


def _forecasts(case: Case, given: Names) -> list[str]:
    """Names of observations, or the name of a file that lists them."""
    entries = _listed(given)
    if len(entries) == 1 and entries[0] not in case.observations:
        name = given[0] if isinstance(given, list | tuple) else given
        if os.path.isfile(path := first_found(str(name).strip(), case.path.parent, Path.cwd())):
            return names_in(path)
    return [name for entry in entries for name in entry.split()]


def _quantities(case: Case, asked: list[str]) -> tuple[dict[str, Callable[..., Floats]], list[str]]:
    """The forecasts and the tied parameters, and sentences on what is left out."""
    places = {name: at for at, name in enumerate(case.observations)}
    names = list(asked)
    for name in names:
        if name not in places:
            hint = suggestion(name, places) or (", nor a file that lists some" if len(names) == 1 else "")
            raise InputError(f"the forecast {name!r} is no observation of {case.path}{hint}")
    unweighted = [name for name, each in case.observations.items() if not each.weight]
    tied = [each for each in case.parameters.values() if each.parent]
    fixed = [f"{each.name} = {each.initial:g}" for each in case.parameters.values() if each.transform == "fixed"]
    notes = [f"Fixed: {some_of(fixed)}."] if fixed else []
    if len({*names, *unweighted}) <= _MOST_QUANTITIES:
        names += unweighted
    elif rest := len(set(unweighted) - set(names)):
        notes.append(
            f"The posteriors of {rest:,} observations of weight 0 are among the predictions. Name some with "
            "--set forecasts=NAME,NAME to have them in the result."
        )
    if len(tied) > _MOST_QUANTITIES:
        notes.append(f"The {len(tied):,} tied parameters are in the exports for PEST, and not in the result.")
        tied = []
    order = {each.name: at for at, each in enumerate(case.adjustable)}
    quantities: dict[str, Callable[..., Floats]] = {
        f"{name} (forecast)" if name in case.parameters else name: partial(_output, places[name]) for name in names
    }
    for each in tied:
        parent = case.parameters[each.parent or ""]
        quantities[each.name] = partial(_multiple, order[parent.name], each.initial / parent.initial)
    return quantities, notes


def _about_weights(case: Case, noise: WeightedNoise) -> list[str]:
    scaled = ", and θ multiplies the weights" if noise.reads else ""
    notes = [f"The noise is independent and normal, with an sd of 1 / weight{scaled}."]
    inequalities = [each for each in (*case.observations.values(), *case.information) if each.limits]
    if inequalities:
        notes.append(
            f"Inequalities: {some_of([each.name for each in inequalities])}. The likelihood of each is 1 where it "
            "holds, and falls off beyond its limit as a normal of sd 1 / weight. Their weights are held."
        )
    if apart := [each.name for each in inequalities if each.value not in (each.limits or ())]:
        notes.append(f"The residual of {some_of(apart)} is from its limit, where PEST++ takes it from its value.")
    if any(each.weight for each in case.information):
        notes.append(
            "Prior information counts as further observations, so the evidence is of it and the data together."
        )
    return notes


def _about_settings(cases: Sequence[Case]) -> list[str]:
    unused = list(dict.fromkeys(name for case in cases for name in case.settings.unused))
    ignored = list(dict.fromkeys(name for case in cases for name in case.settings.ignored))
    notes = [f"These steer only PEST's own search, and are not used: {some_of(['the control data', *unused], 24)}."]
    return notes + ([f"Left out as asked, though PEST would use them: {', '.join(ignored)}."] if ignored else [])
