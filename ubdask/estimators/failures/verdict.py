"""What a share of the posterior that lies where solves fail means for a run, in words and in its error bar."""

import textwrap
from collections.abc import Callable

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError
from ubdask.estimators.failures.strays import ASSUMPTION
from ubdask.problem.checked import CheckedProblem
from ubdask.problem.density.target import Target

# The share of the posterior beyond which the failing region is a choice about the model, which only its user can make.
_MOST_MISSING = 0.01
# Missing mass lies out in a tail, where it moves an output by about this many posterior sds for each unit of mass.
_LEVER = 3.0
# A smaller share is told as "next to none", since extrapolation cannot give it even one digit.
_NO_MASS = 1e-9

_ADVICE = (
    "Mend the solver, or narrow the prior. If the model has no solution there, set "
    'on_failure="reject", which gives such points zero likelihood'
)
_RESUMABLE = 'A stored run can be resumed after the solver is mended, or with "reject"'


def matters(share: float) -> bool:
    return share > _MOST_MISSING


def verdict(share: float | None, cause: Callable[[], str], example: Callable[[], str]) -> str:
    """Stop a pilot whose failed solves may matter, or else give the warning that it met some.

    `share` is the missing mass, or None if a mode of unknown mass lies there. `cause` explains the failure that
    matters most, and `example` any one. Either may take a solve.
    """
    if share is None or matters(share):
        extent = "the data may be fitted as well or better there"
        extent = extent if share is None else f"perhaps {min(share, 1):.0%} of the posterior lies where solves fail"
        raise SolverError(f"{cause()}\nThis failure may matter: {extent}. {_ADVICE}. {_RESUMABLE}")
    place, *traceback = example().splitlines()
    shortened = textwrap.shorten(" ".join([place, *traceback[-1:]]), 300, placeholder=" …")
    return (
        "the pilot met failed solves, and gave them zero likelihood. A separate mode that lies wholly where solves "
        f"fail would go unseen. For example, {shortened}"
    )


def zero_everywhere(target: Target, draws: str, level: int) -> SolverError:
    centre = np.zeros((target.problem.unknowns, 1))
    fails = target.weigh(centre, level).failed[0]
    cause = f". For example, {target.explain_failure(centre, level)}" if fails else ""
    return SolverError(f"the likelihood is zero at every one of {draws} at level {level}{cause}")


def missing_error(share: float, scales: Floats) -> Floats:
    """How far so much missing mass may move outputs whose posterior sds are `scales`."""
    return _LEVER * share * scales


def too_much_missing(share: float) -> str:
    return (
        f"solves fail where it may matter, in roughly {min(share, 1):.0%} of the posterior. {_ADVICE}. "
        "Then start a new run, since these samples lack that part"
    )


def about_failures(problem: CheckedProblem, failures: float, solves: float, share: float, bridges: bool) -> str:
    counted = f"{failures:,.0f} of the samples' {solves:,.0f} solves (the pilot's apart) failed"
    if problem.solver.weighs_failures:
        amount = f"about {share:.1g}" if share > _NO_MASS else "next to none"
        said, they = (f"{counted}. {ASSUMPTION}", "any others") if bridges else (counted, "they")
        return (
            f"{said}. Judged by the solves around them, {they} would have had {amount} of the posterior's mass, "
            "and the error bars include that, which more samples do not reduce"
        )
    moving = ". If that region moves with θ, the gradient misses the mass that crosses its edge"
    return (
        f"{counted} and were rejected: this result is for the model with zero likelihood wherever its solver fails"
        + (moving if problem.solver.forward.reads else "")
    )
