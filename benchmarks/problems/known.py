"""A problem with its answer, and how far a result is from that answer."""

import hashlib
import json
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ubdask import Problem, Result
from ubdask.arrays import Floats

ROOT = Path(__file__).parents[2]
REFERENCE = Path(os.environ.get("UBDASK_REFERENCE_DATA", ROOT / "reference-data"))
OUTPUTS = ("gradient", "log_evidence", "posterior_mean", "quantities")
_ROUNDING = 1e-9


class Known(NamedTuple):
    """`answer` has those of `OUTPUTS` that are known at `theta`, and `*_se` where the answer has an error itself.

    A component that is not known is NaN. Quantities are in a dict by name, as in a result.
    """

    problem: Problem
    theta: tuple[float, ...]
    answer: dict[str, Any]


class MissingData(FileNotFoundError):
    pass


def reference_file(name: str) -> Path:
    if not (REFERENCE / name).exists():
        raise MissingData(f"{name} is others' data, which is not distributed with ubdask; put it in {REFERENCE}")
    return REFERENCE / name


def columns(path: Path) -> Floats:
    return np.loadtxt(path, delimiter=",", skiprows=1, ndmin=2).T


def cached_answer(name: str, sources: Sequence[str], data: Floats, answer: Callable[[], dict]) -> dict[str, Any]:
    """It is kept in the user's cache folder, under a hash of the data and of the modules that make it."""
    key = hashlib.sha256(b"".join((Path(__file__).parent / f"{stem}.py").read_bytes() for stem in sources))
    key.update(data.tobytes())
    folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ubdask-benchmarks"
    path = folder / f"{name}-{key.hexdigest()[:16]}.json"
    if not path.exists():
        folder.mkdir(parents=True, exist_ok=True)
        partly = path.with_suffix(f".{os.getpid()}")
        partly.write_text(json.dumps(answer(), default=np.ndarray.tolist))
        partly.replace(path)
    return json.loads(path.read_text())


def z_scores(result: Result, answer: dict[str, Any]) -> dict[str, Floats]:
    """Each known component's miss, in the standard errors of both sides. One that the result lacks is infinite."""
    found = {}
    for name in (name for name in OUTPUTS if name in answer):
        sides = getattr(result, name), getattr(result, f"{name}_se"), answer[name], answer.get(f"{name}_se")
        if name == "quantities":
            sides = tuple([(side or {}).get(key) for key in answer[name]] for side in sides)
        value, error, truth, doubt = (np.array(side, dtype=float, ndmin=1) for side in sides)
        z = (value - truth) / np.hypot(error, np.fmax(doubt, _ROUNDING * np.nanmax(np.abs(truth))))
        found[name] = np.where(np.isnan(z), np.inf, z)[~np.isnan(truth)]
    return found
