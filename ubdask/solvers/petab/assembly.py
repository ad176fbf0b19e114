"""Builds a `Problem` from a study: which parameters are unknowns and which θ, their priors, the outputs and noise."""

import math
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import sympy
from scipy import stats

from ubdask.errors import InputError
from ubdask.problem.hyperprior import marginals_of
from ubdask.problem.noise import GaussianNoise
from ubdask.problem.observations import Observations
from ubdask.problem.problem import Problem, checked
from ubdask.solvers.petab.formulas import Formula, from_sympy, names_in
from ubdask.solvers.petab.forward import PetabForward
from ubdask.solvers.petab.noise import PREDICTION, FormulaNoise, NoiseSize
from ubdask.solvers.petab.priors import CutPrior, ObjectivePrior, StatedPrior, from_scale, to_scale
from ubdask.solvers.petab.protocols import Setting, substituted, symbols
from ubdask.solvers.petab.sbml import Model
from ubdask.solvers.petab.simulation import compiled
from ubdask.solvers.petab.study import Experiment, Expression, Measurement, ParameterRow, Study

_PREDICTED = sympy.Symbol(PREDICTION, real=True)
# θ lies strictly within its bounds, so a nominal value on one is moved this share of the way across.
_OFF_THE_BOUND = 1e-3


def assemble(study: Study, name: str, on_failure: str, hold_noise: bool) -> Problem:
    parameters = {each.name: each for each in study.parameters}
    for each in study.parameters:
        if not each.estimated and not math.isfinite(each.nominal):
            raise InputError(f"{each.name} is not estimated, so it needs a nominal value")
    experiments = dict.fromkeys(row.experiment for row in study.measurements)
    settings = {experiment: Setting(experiment, parameters) for experiment in experiments}
    rows = [_resolved(row, settings[row.experiment], number) for number, row in enumerate(study.measurements, start=1)]
    only_noise = (
        set()
        .union(*(symbols(row.noise) for row in rows))
        .difference(
            *(symbols(row.formula) for row in rows), *(setting.simulated_names() for setting in settings.values())
        )
    )
    estimated = [each for each in study.parameters if each.estimated]
    unknowns = [each for each in estimated if each.name not in only_noise]
    theta = [each for each in estimated if each.name in only_noise]
    if not unknowns:
        raise InputError("no estimated parameter enters the model or an observable, so there is nothing to infer")
    if hold_noise:
        for each in (each for each in theta if not math.isfinite(each.nominal)):
            raise InputError(f"{each.name} has no nominal value to be held at")
        held = {each.name: each.nominal for each in theta}
        rows, theta = [replace(row, noise=substituted(row.noise, held)) for row in rows], []

    outputs, sizes = _outputs_and_sizes(rows, {each.name for each in theta})
    bounds: dict[str, Any] = {each.name: _hyperparameter_bounds(each) for each in theta}
    noise = FormulaNoise(sizes, [row.distribution for row in rows], [row.transformation for row in rows], bounds)
    data = _observations(outputs)
    nominal = np.array([to_scale(each.nominal, each.scale) for each in unknowns])
    has_nominal = not any(math.isnan(each.nominal) for each in estimated)
    forward = PetabForward(
        {each.name: each.scale for each in unknowns},
        _assays(outputs, settings),
        noise,
        data.values,
        nominal if has_nominal else None,
        {each.name: each.nominal for each in theta},
    )
    sds, stated = noise.known_sds(), {each.name: each.prior for each in theta if each.prior}
    problem = Problem(
        forward,
        {each.name: _prior(each) for each in unknowns},
        data,
        parameters=bounds,
        likelihood=noise if sds is None else GaussianNoise((sds**-2).tolist()),
        hyperprior=ObjectivePrior(stated) if stated else None,
        theta={each.name: _start(each, *bounds[each.name]) for each in theta} or None,
        units={each.name: each.scale for each in unknowns if each.scale != "lin"},
        name=name,
        on_failure=on_failure,
    )
    # A fit has PEtab's objective, which takes some densities on a log scale and leaves out the default priors.
    # To integrate θ out takes the distributions of θ itself.
    distributions = {each.name: found for each in theta if (found := _distribution(each))}
    checked(problem).hyperprior_marginals = marginals_of(distributions, checked(problem).parameters)
    return problem


def _resolved(row: Measurement, setting: Setting, number: int) -> Measurement:
    where = f"measurement {number} ({row.observable} in {row.experiment.name})"
    if math.isnan(row.time) or not math.isfinite(row.value):
        raise InputError(f"{where} needs a time and a finite value")
    if row.transformation != "lin" and row.value <= 0:
        raise InputError(f"{where} is {row.value:g}, but its noise is on a log scale")
    formula = setting.resolve(row.formula, row.time)
    noise = setting.resolve(substituted(row.noise, {row.observable: row.formula}), row.time)
    if math.isfinite(row.time):
        noise = substituted(noise, {"time": row.time}) if "time" not in symbols(formula) else noise
    if not noise.free_symbols and not 0 < float(from_sympy(noise.evalf())) < math.inf:  # type: ignore[arg-type]
        raise InputError(f"the noise of {where} is {float(noise):g}, and must be positive")
    return replace(row, formula=formula, noise=noise)


def _outputs_and_sizes(rows: list[Measurement], theta: Collection[str]) -> tuple[list[Measurement], list[NoiseSize]]:
    """Whatever a noise formula needs besides θ and its own prediction becomes a further output, with a datum of 0."""
    outputs, groups = list(rows), defaultdict[Formula, list[dict[str, int]]](list)
    split = cache(lambda noise, formula: _split(noise, formula, theta))
    for place, row in enumerate(rows):
        size, parts = split(row.noise, row.formula)
        inputs = {PREDICTION: place}
        for name, part in parts.items():
            inputs[name] = len(outputs)
            outputs.append(replace(row, observable=f"{name} of the noise of {row.observable}", value=0.0, formula=part))
        groups[size].append(inputs)
    sizes = []
    for size, members in groups.items():
        places = {name: np.array([inputs[name] for inputs in members]) for name in members[0]}
        read = {name: places[name] for name in places if name in names_in(size)}
        sizes.append(NoiseSize(size, places[PREDICTION], read))
    return outputs, sizes


def _split(noise: Expression, formula: Expression, theta: Collection[str]) -> tuple[Formula, dict[str, Expression]]:
    """The noise's formula in terms of θ, the prediction and as few further inputs as may be, and those inputs."""
    known = {*theta, PREDICTION}
    if not symbols(noise) <= known and formula.free_symbols:
        # SymPy spreads a number over a sum, which hides the observable from a plain substitution.
        for form in noise, sympy.factor_terms(sympy.nsimplify(noise, rational=True)):
            for sought in formula, sympy.factor_terms(sympy.nsimplify(formula, rational=True)):
                if symbols(found := form.subs(sought, _PREDICTED)) <= known:
                    return from_sympy(found), {}
    parts: dict[str, Expression] = {}

    def without_states(part: Expression) -> Expression:
        if symbols(part) <= known:
            return part
        if symbols(part) & known or not isinstance(part, sympy.Expr):
            return part.func(*map(without_states, part.args))
        name = next((name for name in parts if parts[name] == part), f"input {len(parts) + 1}")
        parts[name] = part
        return sympy.Symbol(name, real=True)

    return from_sympy(without_states(noise)), parts


def _assays(outputs: Sequence[Measurement], settings: dict[Experiment, Setting]) -> list[Any]:
    tree, make_variant, wanted = cache(from_sympy), cache(Model.variant), defaultdict(list)
    for place, row in enumerate(outputs):
        wanted[row.experiment].append((place, row.time, tree(row.formula)))
    assays = [settings[experiment].assay(each, make_variant) for experiment, each in wanted.items()]
    for assay in assays:
        compiled(assay.protocol.variant)  # so that a model that cannot be compiled is refused now
    return assays


def _observations(outputs: Sequence[Measurement]) -> Observations:
    """A steady state has no time to be plotted at, so it is a condition of its own."""
    steady = [row.time == math.inf for row in outputs]
    conditions = [
        f"{row.experiment.name} at steady state" if late else row.experiment.name
        for row, late in zip(outputs, steady, strict=True)
    ]
    labels: dict[str, Any] = {
        "observable": [row.observable for row in outputs],
        "condition": conditions,
        "time": np.where(steady, 0.0, [row.time for row in outputs]),
    }
    return Observations.of_columns("measurement", np.array([row.value for row in outputs]), labels)


def _prior(parameter: ParameterRow) -> Any:
    lower, upper = to_scale(np.array([parameter.lower, parameter.upper]), parameter.scale)
    try:
        if not lower < upper:
            raise InputError("its lower bound must be below its upper bound")
        if parameter.prior is None:
            if not math.isfinite(upper - lower):
                raise InputError(f"it needs a prior, or bounds that are finite on its {parameter.scale} scale")
            return stats.uniform(lower, upper - lower)
        prior = CutPrior(parameter.prior, parameter.lower, parameter.upper, parameter.scale)
    except InputError as error:
        raise InputError(f"parameter {parameter.name}: {error}") from None
    is_flat = parameter.prior.family == "uniform" and (parameter.prior.scale == "lin") == (parameter.scale == "lin")
    lower, upper = prior.support()[:, 0]
    return stats.uniform(lower, upper - lower) if is_flat else prior


def _hyperparameter_bounds(parameter: ParameterRow) -> tuple[float, float]:
    if parameter.prior is None:
        return parameter.lower, parameter.upper
    lower, upper = _prior(replace(parameter, scale="lin")).support()
    return float(np.ravel(lower)[0]), float(np.ravel(upper)[0])


def _distribution(parameter: ParameterRow) -> Any:
    """Of a component of θ, before it is cut at its bounds. None if it has no prior and they are not finite."""
    if parameter.prior:
        return parameter.prior.linear_distribution()
    lower, upper = to_scale(np.array([parameter.lower, parameter.upper]), parameter.scale).tolist()
    is_proper = math.isfinite(upper - lower)
    return StatedPrior("uniform", (lower, upper), parameter.scale).linear_distribution() if is_proper else None


def _start(parameter: ParameterRow, lower: float, upper: float) -> float:
    """The nominal value if it can serve, and else the nearest that can, or the middle of the bounds."""
    if lower < parameter.nominal < upper:
        return parameter.nominal
    if math.isinf(upper - lower):
        return lower + 1 if math.isfinite(lower) else min(upper - 1, 1.0)
    scale = "log" if lower > 0 else "lin"
    share = 0.5 if math.isnan(parameter.nominal) else _OFF_THE_BOUND
    near, far = to_scale(np.array([upper, lower] if parameter.nominal >= upper else [lower, upper]), scale)
    return float(from_scale(near + share * (far - near), scale))
