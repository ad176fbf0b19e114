"""Poses a scenario, in any of its forms, as a problem that the workers can solve."""

import inspect
import os
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.cluster.work import Call, Workplace
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.loading.load import load_problem
from ubdask.loading.objects import BUILT_INS, find_object, is_run_file, reader_of
from ubdask.problem.calls.blame import users_traceback
from ubdask.problem.calls.caller import Caller
from ubdask.problem.calls.crash_record import name_point
from ubdask.problem.calls.shapes import AtLevel, Forward, needs_level
from ubdask.problem.calls.solver import Solver
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.noise import Noise
from ubdask.problem.observations import Coordinate, Observations
from ubdask.problem.parameters import Theta
from ubdask.problem.problem import Problem, checked
from ubdask.solvers.ode import ODE

_MOST_NAMED = 5


class Scenario(NamedTuple):
    """`problem` solves it, and takes the run's unknowns in the order of `columns`.

    New measurements have this `noise`, if any fits the outputs. `held` has the components of θ that the run lacks.
    """

    problem: CheckedProblem
    columns: list[int]
    held: Theta
    noise: Noise | None
    has_data: bool


def loaded(given: Any, data: str | None = None, options: Json | None = None) -> CheckedProblem | Callable[..., Any]:
    """A whole problem, or a solver alone."""
    if isinstance(given, str | os.PathLike):
        name, options = os.fspath(given), options or {}
        is_object = ":" in name and not (is_run_file(name) or reader_of(name) or name in BUILT_INS)
        found = find_object(name, {}) if is_object else None
        if not _is_solver(found):
            given = load_problem(name, data, **options)
        elif data is not None or options:
            raise InputError(f"{name} is a solver alone, so it takes no --data or --set: name a problem or a run file")
        else:
            given = found
    if isinstance(given, Problem):
        return checked(given)
    if not callable(given):
        raise InputError(
            f"a scenario must be a function like forward, a Problem or the name of either, not {type(given).__name__}"
        )
    return given


def _is_solver(found: Any) -> bool:
    """A function that makes a problem needs no argument but its `data` and options."""
    if not callable(found) or isinstance(found, Problem):
        return False
    arguments = _arguments(found)
    return not inspect.isfunction(found) or arguments[:1] == ["u"] or arguments[1:2] == ["level"]


def _arguments(function: Callable[..., Any]) -> list[str]:
    try:
        return list(inspect.signature(function).parameters)
    except (TypeError, ValueError):  # compiled functions may have none
        return ["u", "level"]


def _policy(problem: CheckedProblem) -> str:
    """A draw that fails in a scenario is still one of the posterior's, so it is never rejected."""
    return "raise" if problem.solver.on_failure == "raise" else "auto"


def _laid_out(noise: Noise | None, outputs: Observations) -> Noise | None:
    """None if it has a size for each of the run's own observations, or needs labels that these lack."""
    try:
        return None if noise is None else noise.of_data(replace(outputs, values=np.ones(len(outputs.values))))
    except InputError:
        return None


def of_problem(own: CheckedProblem, run: CheckedProblem) -> Scenario:
    """Its prior is not used. Its noise is, unless that reads a θ which neither the run nor it has a value for."""
    columns = _columns(own.unknown_names, run.unknown_names)
    held = {name: value for name, value in own.named(own.check_theta(None)).items() if name not in run.names}
    lacking = held.keys() if own.default_theta is None else set()
    for name in lacking & set(own.solver.forward.reads):
        raise InputError(f"the scenario's solver reads {name!r}, which the run has no value for: give it with theta=")
    noise = _laid_out(run.given_noise, own.observations) if lacking & set(own.noise.reads) else own.noise
    problem = replace(own, solver=own.solver.with_policy(_policy(own)))
    is_new = not np.array_equal(own.observations.observed.values, run.observations.observed.values)
    return Scenario(problem, columns, held, noise, is_new)


def _columns(own: Sequence[str], run: Sequence[str]) -> list[int]:
    """By name, or by position if either has no names."""
    if set(own) == set(run):
        places = {name: place for place, name in enumerate(run)}
        return [places[name] for name in own]
    if len(own) == len(run) and any(all(name.startswith("u[") for name in names) for names in (own, run)):
        return list(range(len(run)))
    odd = ", ".join(sorted(set(own) ^ set(run))[:_MOST_NAMED])
    raise InputError(
        f"a scenario must have the run's unknowns, but it has {len(own):,} and the run {len(run):,}, and only one of "
        f"them has {odd}"
    )


def of_solver(function: Callable[..., Any], run: CheckedProblem, form: Json | None) -> Scenario:
    """It is taken to be like the run's own. Its `form` is what `probe_call` has found, if that has been made."""
    forward, shape = run.solver.forward.function, tuple((form or {}).get("shape", (1,)))
    exact = not ("level" in _arguments(function) or needs_level(function, run.names))
    is_alike = not hasattr(function, "max_level") and not isinstance(function, ODE)
    finest = 0 if exact else (run.max_level or None) if is_alike else getattr(function, "max_level", None)
    outputs = Observations.of(np.ones(shape))
    if isinstance(function, ODE) and len(function._places) > 1:
        times = {"time": Coordinate((0,), function._times[function._places])}
        outputs = replace(outputs, dims=("time", *outputs.dims[1:]), coordinates=times)
    takes_rows = run.solver.vectorized or getattr(forward, "vectorized", True) is False or isinstance(function, ODE)
    solver = Solver(
        Forward(function, run.names, exact, outputs),
        len(outputs.values),
        form["vectorized"] if form else takes_rows,
        _policy(run),
        run.solver.timeout,
        run.fixed,
    )
    name = getattr(function, "__name__", "")
    unused: dict[str, Any] = {"vjp": None, "derivatives": None, "source": None, "quantities": {}, "units": {}}
    problem = replace(
        run,
        name=name if name.isidentifier() else "scenario",
        data=outputs.values,
        observations=outputs,
        observation_groups={},
        solver=solver,
        max_level=finest,
        exact=exact,
        **unused,
    )
    return Scenario(problem, list(range(run.unknowns)), {}, _laid_out(run.given_noise, outputs), False)


def probe_call(u: Floats, theta: Theta) -> Call:
    return Call("solve-level0", "the scenario's first solve", _probe, (u, theta), returns_solves=True)


def _probe(workplace: Workplace, u: Floats, theta: Theta) -> Json:
    """The shape of a solver's output, and whether it takes rows, from the first of these draws that it solves."""
    solver, trouble, solves = workplace.problem.solver, "", 0
    forward: Any = solver.forward
    is_settled = isinstance(forward.function, ODE) or hasattr(forward.function, "vectorized")
    for point in solver.fixed.fill(u)[:, None]:
        for takes_rows in (solver.vectorized, not solver.vectorized)[: 1 if is_settled else 2]:
            solves += 1
            try:
                caller = Caller(takes_rows, solver.timeout)
                output = caller.call(lambda rows: AtLevel.__call__(forward, theta, rows, 0), point, point, 0)
            except (UbdaskError, MemoryError):
                raise
            except (Exception, SystemExit) as error:
                trouble = trouble or f"raised an exception at {name_point(point[0], 0)}:\n{users_traceback(error)}"
                continue
            values = _numbers(output)
            if takes_rows and values.shape[:1] != (1,):
                trouble = trouble or f"returned shape {values.shape} for one row of u"
            elif values.size and np.isfinite(values).all():
                shape = [length for length in values.shape if length != 1] or [1]
                return {"shape": shape, "vectorized": takes_rows, "solves": solves}
            else:
                trouble = trouble or f"returned no finite output at {name_point(point[0], 0)}"
                break
    raise SolverError(f"the scenario solved none of the first {len(u)} draws. It {trouble}")


def _numbers(output: Any) -> Floats:
    try:
        if output is None or np.iscomplexobj(output):
            raise TypeError
        return np.array(output, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"a scenario must return an array of real numbers, not {output!r:.80}") from None
