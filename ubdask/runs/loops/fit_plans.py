"""When a fit makes a new plan, and what for.

Rough plans serve while θ travels. Near the maximum one is made for the tolerance, the time or the solves that are
left. It is replaced after an alarm, or when the run has come to need far more samples than it was made for.
"""

from dataclasses import asdict, dataclass
from typing import Protocol

import numpy as np

from ubdask.arrays import Json
from ubdask.cluster.work import Backend
from ubdask.estimators.codec import decode
from ubdask.estimators.fitting.climber import Climber
from ubdask.estimators.interface import LEAST_SAMPLES, Plan
from ubdask.estimators.tally import Tally
from ubdask.runs.journal import Journal
from ubdask.runs.loops.cautions import Assessment
from ubdask.runs.loops.fit_steps import Steps
from ubdask.runs.loops.fit_verdict import Verdict
from ubdask.runs.loops.jobs import Sampler
from ubdask.runs.loops.packing import Packer
from ubdask.runs.request import Stop

# In posterior standard deviations: a plan is not used farther from where it was made.
USABLE_DISTANCE, _ROUGH_DISTANCE = 0.6, 0.8
_MOST_ENLARGEMENTS = 3
# A picture takes this many particles at least, and this share of a budget of solves at most.
_LEAST_PICTURE, _PICTURE_SHARE = 64, 1 / 40


@dataclass(frozen=True)
class Stretch:
    """The samples of one epoch, which begin at index `first` and follow one plan."""

    first: int = 0
    plan: int = 0
    tally: Tally | None = None

    @classmethod
    def restored(cls, saved: Json) -> "Stretch":
        if "stretch" in saved:
            return decode(cls, saved["stretch"])
        return cls(*saved.get("counts", ())[3:], tally=decode(Tally, saved.get("recent")))  # type: ignore[misc]


class Host(Protocol):
    """What a planner needs of its fit."""

    journal: Journal
    backend: Backend
    packer: Packer
    stop: Stop
    plan_count: int
    climber: Climber
    steps: Steps
    stretch: Stretch
    verdict: Verdict | None

    @property
    def solves_left(self) -> float: ...
    def plan(self, number: int | None = None) -> Plan: ...
    def start_plan(self, theta: list[float], tolerance: float | None = None, **more: object) -> None: ...
    def assessment(self) -> Assessment: ...
    def samples_wanted(self) -> float | None: ...


class Planner:
    """`is_rough` is said of the latest plan. After an alarm every final plan is `thorough`."""

    def __init__(self, host: Host, saved: Json):
        self._host = host
        self.is_rough: bool = saved.get("plan_is_rough", True)
        self._is_thorough: bool = saved.get("plan_is_thorough", False)
        self._enlargements: int = saved.get("enlargements", 0) if saved.get("planned_for") == asdict(host.stop) else 0
        self._under_way: Json | None = None
        self._is_sparing, self.gave_up = True, False

    def save(self) -> Json:
        plan = {"plan_is_rough": self.is_rough, "plan_is_thorough": self._is_thorough}
        return plan | {"enlargements": self._enlargements, "planned_for": asdict(self._host.stop)}

    @property
    def is_planning(self) -> bool:
        return self._under_way is not None

    @property
    def is_final(self) -> bool:
        """Whether the pool's samples come from a plan that is meant to last."""
        return not (self.is_rough or self.is_planning) and self._host.stretch.plan == self._host.plan_count - 1

    @property
    def solves_to_spend(self) -> float:
        host = self._host
        promised = sum(step.solves for step in host.steps.open.values())
        picture = self.picture_solves
        return host.solves_left - promised - picture * (10 * picture <= (host.stop.solves or 0))

    @property
    def picture_solves(self) -> float:
        """What the final picture may take of a budget of solves."""
        host = self._host
        if not (host.stop.solves and host.plan_count):
            return 0.0
        sampler = Sampler(host.plan(), tuple(host.plan().theta.tolist()), 0)
        each = sampler.plan.posterior_solves(host.packer.target(sampler))
        return max(_LEAST_PICTURE * each, _PICTURE_SHARE * host.stop.solves)

    def _cost_in_time(self) -> float | None:
        host = self._host
        if host.stop.budget is None:
            return None
        seconds = max(host.stop.budget - host.journal.seconds, 1e-9) * max(host.backend.slots(), 1)
        return seconds / host.packer.seconds(1.0)

    def samples_in_time(self) -> float | None:
        """How many more like the pool's the budget allows."""
        cost, tally = self._cost_in_time(), self._host.stretch.tally
        return None if cost is None or tally is None else cost * tally.count / tally.cost

    def serves_site(self) -> bool:
        """Whether steps may be opened with the latest plan. Begins a pilot where another is due."""
        host, climber = self._host, self._host.climber
        if host.plan_count and host.plan().portable:
            return True
        near = bool(host.plan_count) and climber.is_near(host.plan(host.stretch.plan), bool(host.stop.solves))
        if not self.is_planning and (not self._is_in_reach() or (near and self.is_rough)):
            self._begin(rough=not near)
        return self._is_in_reach()

    def _is_in_reach(self) -> bool:
        host, reach = self._host, _ROUGH_DISTANCE if self.is_rough else USABLE_DISTANCE
        return bool(host.plan_count) and host.climber.distance(host.plan(), host.climber.state.site) <= reach

    def plans_again(self) -> bool:
        """Begins a pilot if the final plan has raised an alarm, or is too small for what the run now needs."""
        host = self._host
        if self.is_rough or self.is_planning or not host.plan_count or not host.plan().is_unbiased:
            return False
        settled = self.is_final and not host.climber.state.fresh
        alarms = host.plan().alarms or (settled and self._count >= LEAST_SAMPLES and host.assessment().alarms)
        if alarms and not self._is_thorough and host.solves_left >= (host.stop.solves or 0) / 2:
            self._begin(rough=False, thorough=True)
        elif settled and not alarms and self._enlargements < _MOST_ENLARGEMENTS and self._is_outgrown():
            self._begin(rough=False, enlarges=True)
        return self.is_planning

    @property
    def _count(self) -> int:
        return self._host.stretch.tally.count if self._host.stretch.tally else 0

    def _is_outgrown(self) -> bool:
        host, tally = self._host, self._host.stretch.tally
        if tally is None or not (host.verdict and host.verdict.converged) or host.stop.samples or host.stop.steps:
            return False
        in_solves = self.solves_to_spend * tally.count / max(tally.solves, 1)
        # An early error bar is wide, so it must call for twice as many.
        wanted = min((host.samples_wanted() or np.inf) / 2, self.samples_in_time() or np.inf, in_solves)
        return bool(wanted > max(3 * getattr(host.plan(), "samples_foreseen", np.inf), 4 * tally.count))

    def _begin(self, rough: bool, thorough: bool = False, enlarges: bool = False) -> None:
        host = self._host
        goal: Json = {}
        if not rough:
            host.climber.move(anyway=True)
            goal = {"metric": host.verdict and host.verdict.metric, "thorough": thorough or self._is_thorough}
            goal["cost"] = None if host.stop.samples or host.stop.steps else self._cost_in_time()
        if host.stop.solves:
            goal["solves"] = max(self.solves_to_spend / (3 if rough and self._is_sparing else 1), 1)
        self._under_way = {"rough": rough, "thorough": thorough, "enlarges": enlarges}
        theta = host.climber.theta(host.climber.state.site).tolist()
        host.start_plan(theta, None if rough else host.stop.tolerance, rough=rough, **goal)

    def adopt(self, plan: Plan) -> None:
        assert self._under_way
        purpose, self._under_way = self._under_way, None
        self.is_rough = purpose["rough"] and not plan.portable
        self._is_thorough |= purpose["thorough"]
        self._enlargements += purpose["enlarges"]

    def failed(self) -> None:
        self._under_way = None

    def stopped(self) -> None:
        """A rough pilot that had only a share of the solves goes on with all of them."""
        assert self._under_way
        may_go_on = self._under_way["rough"] and self._is_sparing and self._host.stop.solves
        self._under_way, self._is_sparing, self.gave_up = None, False, not may_go_on
