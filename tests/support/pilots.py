"""The default method's pilot, driven by hand."""

from dataclasses import replace

from ubdask.estimators.archive import Archive, Solves, solve
from ubdask.estimators.interface import Goal, Pace
from ubdask.estimators.planning.pipeline import pilot
from ubdask.estimators.planning.stages import SURVEYING
from ubdask.estimators.streams import Streams


def plan_by_way_of(stage, target, goal=None):
    """The pilot is paused before its survey, and sent through a stage that this problem would not have needed."""
    goal, streams, state = goal or Goal(), Streams.from_seed(1), None
    while state is None or state.stage != SURVEYING:
        state = pilot(target, streams, goal, state, Pace(should_pause=lambda: True)).state
    return pilot(target, streams, goal, replace(state, stage=stage), Pace()).plan


def plan_on_a_surrogate(target, learner="process"):
    archive, state = Archive(target.problem, Solves.none(target.problem)), None
    while True:
        goal = Goal(learner=learner, solved=archive.everything())
        plan, state, _ = pilot(target, Streams.from_seed(1), goal, state, Pace())
        if plan:
            return plan
        archive.add(solve(target.problem, state.wanted, target.theta))
