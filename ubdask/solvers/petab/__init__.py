"""A PEtab problem (Schmiester et al. 2021) as a `Problem`. The petab library reads it, and libroadrunner solves it.

A reader for each format makes a `Study`. `assembly` sorts its parameters into unknowns and θ, and builds the forward
map and the noise from plain data, so that a worker imports neither petab nor SymPy.

When a later period begins, or pre-equilibration ends, the changes are made at once. Then come the model's events that
are due, and then the measurements. A species keeps its value when a condition resizes its compartment, be that a
concentration or an amount. In format 2, a compartment that an assignment rule resizes keeps its amounts, as in SBML. In
format 1, constants and volumes with initial assignments are worked out again from the new condition. After
pre-equilibration, a trigger must turn from false to true to fire again.
"""

from importlib.util import find_spec
from pathlib import Path

from ubdask.errors import InputError
from ubdask.problem.problem import Problem


def build(path: Path, noise: str = "estimated", on_failure: str = "auto") -> Problem:
    """The problem that a PEtab YAML file describes.

    Parameters
    ----------
    path
        The YAML file.
    noise
        With "estimated", the estimated parameters that enter only the noise are θ. With "nominal" they are held at
        their nominal values.
    on_failure
        As for `Problem`.
    """
    if noise not in ("estimated", "nominal"):
        raise InputError(f'noise must be "estimated" or "nominal", not {noise!r:.80}')
    if not all(find_spec(library) for library in ("petab", "roadrunner")):
        raise InputError('a PEtab problem needs the extra petab: in a clone of ubdask, run pip install ".[petab]"')
    from ubdask.solvers.petab.assembly import assemble
    from ubdask.solvers.petab.reading import read_study

    try:
        return assemble(read_study(path), path.stem, on_failure, hold_noise=noise == "nominal")
    except InputError as error:
        raise InputError(f"{path.name}: {error}") from None
