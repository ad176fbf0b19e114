"""Which verdict a budget of solves can reach, where a problem is too large for an emulator. It takes no solve."""

from ubdask.arrays import Json
from ubdask.estimators.joint.problem import original_of
from ubdask.estimators.surrogates.learners import LEARNERS
from ubdask.estimators.surrogates.linear import budget
from ubdask.problem.checked import CheckedProblem

# Solves, as measured: for an approximate answer, and on one mesh for a reliable one of a nearly linear model and of a
# mildly nonlinear one.
_APPROXIMATE, _NEARLY_LINEAR, _MILDLY_NONLINEAR = 200, 400, (3000, 5000)
_NO_INTEGRATION = "a linearisation does not serve a run that integrates θ out (--integrate)"


def _is_large(problem: CheckedProblem) -> bool:
    return LEARNERS["process"].refusal(problem) is not None


def _solves_without(problem: CheckedProblem) -> int | None:
    """For a reliable answer with no surrogate, if that is within reach."""
    return int(budget.solves_without_surrogate(problem)) if budget.can_do_without(problem, None) else None


def pilot_is_affordable(problem: CheckedProblem, solves: float | None) -> bool:
    """Whether the pilot that has no surrogate could end within these solves, or may as well be tried."""
    return not _is_large(problem) or budget.can_do_without(problem, solves)


def why_no_early_answer(problem: CheckedProblem, integrates: bool = False) -> str | None:
    """None if some learner serves the problem."""
    if not _is_large(problem):
        return None
    original = original_of(problem)
    if integrates or original is not problem:
        refusal, remedy = _NO_INTEGRATION, "fit θ instead"
    elif cause := LEARNERS["linear"].refusal(problem):
        refusal, remedy = cause, "make what the solver reads of θ an unknown"
    else:
        return None
    needed = _solves_without(original)
    reliable = f"takes about {needed:,} solves or more" if needed else "is out of reach"
    return (
        f"this problem is too large for an emulator, and {refusal}. So it has no rough or approximate answer, and a "
        f"reliable one {reliable}. For an answer in fewer solves, {remedy}"
    )


def reach(problem: CheckedProblem, solves: int | None, options: Json, integrates: bool = False) -> Json | None:
    """`verdict` is what `solves` should give for a mildly nonlinear model. None if an emulator serves the problem."""
    if not _is_large(problem):
        return None
    message, reliable = why_no_early_answer(problem, integrates), _solves_without(problem)
    if options.get("emulator") == "off":
        message = message or "with the emulator off there is no rough or approximate answer"
    steps = {"approximate": None if message else _APPROXIMATE, "reliable": reliable}
    has_one_mesh = problem.max_level == options.get("base_level", 0)
    if has_one_mesh and not message:
        steps["reliable"] = _MILDLY_NONLINEAR[0]
    reached = [word for word, least in steps.items() if least and solves and solves >= least]
    verdict = ["none" if message else "rough", *reached][-1] if solves else None
    return {
        "solves": solves,
        "verdict": verdict,
        **{f"{word}_from": least for word, least in steps.items()},
        "message": _of_budget(solves, verdict) + (message or _ladder(problem, has_one_mesh)),
    }


def _of_budget(solves: int | None, verdict: str | None) -> str:
    if not solves:
        return ""
    outcomes = {
        "none": "would give no answer",
        "rough": "would give only a rough answer",
        "approximate": f"should give an approximate answer, in {budget.rounds_for(solves)} rounds",
        "reliable": "may give a reliable answer",
    }
    return f"a run with a budget of {solves:,} solves {outcomes[verdict or 'none']}: "


def _ladder(problem: CheckedProblem, has_one_mesh: bool) -> str:
    if has_one_mesh:
        reliable = (
            f"takes about {_NEARLY_LINEAR} if the model is nearly linear, and {_MILDLY_NONLINEAR[0]:,} to "
            f"{_MILDLY_NONLINEAR[1]:,} if it is mildly nonlinear"
        )
    elif needed := _solves_without(problem):
        reliable = f"takes {needed:,} or more, since there are several meshes"
    else:
        reliable = f"is out of reach with several meshes and over {budget.MOST_WITHOUT:,} unknowns"
    ladder = (
        f"an approximate answer takes about {_APPROXIMATE} solves, if the model is not far from linear. "
        f"A reliable one {reliable}"
    )
    return f"{ladder}. This is for a given or a fitted θ: {_NO_INTEGRATION}" if problem.names else ladder
