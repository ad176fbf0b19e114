"""Tells whether a run is being resumed with the model and the data that it began with.

The model is judged by what it computes at a few points, not by its text: an edit that mends a crash is no
change, and a new version of a library that moves the answers is one.
"""

import contextlib
import hashlib
import json
import os
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.estimators.solves import solving_by
from ubdask.estimators.streams import Streams
from ubdask.estimators.surrogates.interface import without_derivatives
from ubdask.loading.load import load_problem
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target
from ubdask.problem.problem import Problem, checked
from ubdask.wording import some_of

# Of a number itself, as an iterative solver on another machine may differ; and of the largest that it came with.
SAME, ROUNDING = 1e-7, 1e-13
_POINTS, _MOST_NUMBERS, _MOST_FILES_NAMED = 4, 64, 5
# What the reader of another tool's file leaves for the report and the exports.
_OF_A_READER = ("notes", "pest", "pest_observations")


def describe_problem(problem: CheckedProblem) -> Json:
    source = problem.source and {key: value for key, value in problem.source.items() if key not in _OF_A_READER}
    try:
        source = json.loads(json.dumps(source, allow_nan=False))
    except (TypeError, ValueError):  # options that only Python can give again
        source = None
    file = Path(source.get("file") or source["name"].rpartition(":")[0]) if source else None
    observed = problem.observations.observed.values
    return {
        "name": problem.name,
        "source": source,
        **{key: value for key, value in (problem.source or {}).items() if key in _OF_A_READER},
        "source_sha256": hashlib.sha256(file.read_bytes()).hexdigest() if file and file.is_file() else None,
        "parameters": list(problem.names),
        "bounds": [[b if np.isfinite(b) else None for b in (p.lower, p.upper)] for p in problem.parameters],
        "unknowns": problem.unknowns,
        "observations": len(observed),
        "outputs": len(problem.data),
        "data_sha256": hashlib.sha256(observed.astype("<f8").tobytes()).hexdigest(),
        "quantities": list(problem.quantities),
        "max_level": problem.max_level,
        "solver_reads": list(problem.solver.forward.reads),
        "on_failure": problem.solver.on_failure,
    }


def outputs_of(described: Json) -> int:
    return int(described.get("outputs") or described["observations"])


def problem_of(described: Json, problem: Problem | str | None, how: str) -> CheckedProblem:
    """A stored run's problem: the one given, or else the one that it names. `how` is the call that gives it."""
    source = described["source"]
    if problem is None and source is None:
        raise InputError(
            f"this run's problem was made in Python, so the store cannot load it: give it again, with {how} or "
            "--problem file.py:name"
        )
    if problem is None or isinstance(problem, str | os.PathLike):
        problem = load_problem(problem or source["name"], **(source["options"] if source else {}))
    return checked(problem)


def check_same_problem(then: Json, now: Json, refusal: str = "cannot resume") -> None:
    keys: tuple[str, ...] = ("parameters", "bounds", "unknowns", "observations", "quantities", "max_level")
    if then["on_failure"] == "reject":  # its samples did not weigh their failures, so it cannot be made stricter
        keys += ("on_failure",)
    differences = [f"{key} was {then[key]} and is now {now[key]}" for key in keys if then[key] != now[key]]
    if not differences and outputs_of(then) != outputs_of(now):
        differences.append(
            f"the number of outputs, with the gaps to predict, was {outputs_of(then)} and is now {outputs_of(now)}"
        )
    if then["data_sha256"] != now["data_sha256"]:
        differences.insert(0, "the data have changed")
    if differences:
        raise InputError(f"{refusal}: {'; '.join(differences)}")


def _digest(values: Floats) -> list[float | None]:
    """At most a fixed number of sums, to which every value contributes."""
    flat = np.ravel(values)
    sums = np.bincount(np.arange(len(flat)) % _MOST_NUMBERS, flat * (1 + np.arange(len(flat)) / max(1, len(flat))))
    return [value if np.isfinite(value) else None for value in sums.tolist()]


def take_probe(target: Target, finest: int | None) -> Json:
    """What the model computes at fixed draws from the prior, on every level up to `finest`.

    With no `finest` nothing is solved, and the rest is tried on made-up predictions: kept solves vouch for the solver.
    """
    if finest is None:
        made_up = target.problem.data * 1.01
        target = solving_by(without_derivatives(target), lambda u, level, theta: np.tile(made_up, (len(u), 1)))
        if target.problem.observations.unobserved is not None:  # a quantity need not be defined at a gap's stand-in
            of_u = [name for name, (_, count) in target.problem.quantities.items() if count == 1]
            target.problem = target.problem.with_quantities(of_u)
    z = 0.7 * Streams.from_seed(0).fork("probe").normal(target.problem.unknowns, _POINTS)[:, 0]
    coarse = target.evaluate(z, 0)
    found = {"the prior": coarse.u}
    found |= {
        f"the solver's output at level {level}": target.predict(z, level)
        for level in range(0 if finest is None else finest + 1)
    }
    found |= {
        "the likelihood": coarse.log_weight,
        "the dependence on θ": coarse.score,
        "the hyperprior": target.hyperprior()[0],
        "a quantity of interest": coarse.quantities,
    }
    may_be_mended = target.problem.solver.weighs_failures
    if may_be_mended and coarse.failed.any():
        found["the dependence on θ"][:, coarse.failed] = found["a quantity of interest"][:, coarse.failed] = np.nan
    return {
        "finest": finest,
        "may_be_mended": may_be_mended,
        "values": [[name, _digest(values)] for name, values in found.items()],
        # Logarithms, in effect, so that an unknown in small units counts for as much as any other.
        "unknowns": _digest(np.arcsinh(coarse.u * 1e100)),
    }


def probed_levels(probe: Json | None) -> list[int]:
    """The level of each solve that it takes to repeat this."""
    if probe is None or probe["finest"] is None:
        return []
    levels = list(range(probe["finest"] + 1)) * _POINTS
    return [0] * max(int(probe.get("solves", 0)) - len(levels), _POINTS) + levels


def changed_part(then: Json, now: Json) -> str | None:
    """What differs between two probes."""
    for (name, before), (_, after) in zip(then["values"], now["values"], strict=True):
        old, new = np.array(before, dtype=float), np.array(after, dtype=float)
        if then.get("may_be_mended") and old.shape == new.shape:
            new[np.isnan(old)] = np.nan
        sizes = np.nan_to_num(np.abs(old))
        largest = sizes.max(initial=0.0)
        # Loose enough for another machine's rounding, which finite differences magnify.
        allowed = 1e-6 * largest if "θ" in name else np.clip(SAME * sizes, ROUNDING * largest, 1e-9 * largest)
        if old.shape != new.shape or not _are_within(new, old, allowed):
            return str(name)
    old, new = (np.array(probe.get("unknowns", now["unknowns"]), dtype=float) for probe in (then, now))
    return None if _are_within(new, old, 1e-6 + 1e-12 * np.nan_to_num(np.abs(old))) else "the prior"


def _are_within(new: Floats, old: Floats, allowed: Floats | float) -> bool:
    return bool(((np.abs(new - old) <= allowed) | (np.isnan(new) & np.isnan(old))).all())


def program_files(problem: CheckedProblem) -> dict[str, str]:
    """A short hash of each file that the solver is made of, if it is a program."""
    program: Any = problem.solver.forward.function
    hashes = {}
    for name, path in program._source_files().items() if hasattr(program, "_source_files") else ():
        with contextlib.suppress(OSError), open(path, "rb") as file:  # a solve says best what is wrong with it
            hashes[name] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return hashes


def edited_files(description: Json, problem: CheckedProblem) -> str | None:
    """Names those of a run's program that have changed or gone. New ones may be anything, such as its report.

    Stores of earlier releases have no record of these files, so nothing is named for them.
    """
    then = description.get("program_files") or {}
    now = program_files(problem) if then else {}
    names = sorted(name for name in then if now.get(name) != then[name])
    return some_of(names, _MOST_FILES_NAMED) or None
