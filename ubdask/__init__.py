"""Unbiased gradients and maximisers of the marginal likelihood of PDE and ODE models, on Dask.

The names here are the whole Python interface; the subpackages are internal. Each name is imported on first
use, so that `ubdask --help` loads neither NumPy nor Dask.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ubdask.errors import InputError, SolverError, StoreError, UbdaskError
from ubdask.version import VERSION as __version__

if TYPE_CHECKING:
    from ubdask.api import estimate, fit, integrate, open_run, predict, resume, submit
    from ubdask.forecast import Forecast
    from ubdask.loading.load import load_problem
    from ubdask.problem.fields import GaussianField
    from ubdask.problem.noise import (
        BoxCoxNoise,
        CensoredNoise,
        CorrelatedNoise,
        GaussianNoise,
        LogNormalNoise,
        PoissonNoise,
        ProportionalNoise,
        StudentNoise,
    )
    from ubdask.problem.priors import Ensemble, Transform
    from ubdask.problem.problem import Problem
    from ubdask.run import Run, compare, explain
    from ubdask.runs.result import Result
    from ubdask.solvers.executable import Executable
    from ubdask.solvers.ode import ODE, Dose, Event
    from ubdask.solvers.umbridge import UMBridgeModel

_HOMES = {
    "api": ("estimate", "fit", "integrate", "open_run", "predict", "resume", "submit"),
    "forecast": ("Forecast",),
    "loading.load": ("load_problem",),
    "solvers.executable": ("Executable",),
    "solvers.ode": ("ODE", "Dose", "Event"),
    "solvers.umbridge": ("UMBridgeModel",),
    "problem.fields": ("GaussianField",),
    "problem.noise": (
        "BoxCoxNoise",
        "CensoredNoise",
        "CorrelatedNoise",
        "GaussianNoise",
        "LogNormalNoise",
        "PoissonNoise",
        "ProportionalNoise",
        "StudentNoise",
    ),
    "problem.priors": ("Ensemble", "Transform"),
    "problem.problem": ("Problem",),
    "run": ("Run", "compare", "explain"),
    "runs.result": ("Result",),
}

__all__ = [
    "ODE",
    "BoxCoxNoise",
    "CensoredNoise",
    "CorrelatedNoise",
    "Dose",
    "Ensemble",
    "Event",
    "Executable",
    "Forecast",
    "GaussianField",
    "GaussianNoise",
    "InputError",
    "LogNormalNoise",
    "PoissonNoise",
    "Problem",
    "ProportionalNoise",
    "Result",
    "Run",
    "SolverError",
    "StoreError",
    "StudentNoise",
    "Transform",
    "UMBridgeModel",
    "UbdaskError",
    "__version__",
    "compare",
    "estimate",
    "explain",
    "fit",
    "integrate",
    "load_problem",
    "open_run",
    "predict",
    "resume",
    "submit",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"ubdask.{home}"), name)
    raise AttributeError(f"module 'ubdask' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
