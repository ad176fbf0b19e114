"""What every method gives the run loops: a plan, and from it independent samples by index."""

import textwrap
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ubdask.arrays import Floats, Integers, Json
from ubdask.estimators.archive import Solves
from ubdask.estimators.codec import Kinded
from ubdask.problem.density.target import Scoring, Target

# Samples whose every weight comes from the solver have heavy tails, and their error bar needs this many.
LEAST_SAMPLES = 256
# In samples. An error that this many would leave is taken to stay for good.
LONGEST_RUN = 10**9
# A tolerance below such an error gives way to so many times that error, at which the samples' own share is the smaller.
ABOVE_LEAST_ERROR = 1.25


def in_quadrature(errors: Mapping[str, Floats]) -> Floats:
    return np.sqrt(sum(np.square(error) for error in errors.values()))


def never() -> bool:
    return False


class Unsolvable(NamedTuple):
    """A level on which a solve failed, and the cause in a few words."""

    level: int
    cause: str

    @classmethod
    def of(cls, level: int, error: Exception) -> "Unsolvable":
        last_line = str(error).strip().rpartition("\n")[2] or type(error).__name__
        return cls(level, textwrap.shorten(last_line.partition(". ")[0], 120, placeholder=" …"))

    @property
    def warning(self) -> str:
        return (
            f"the solver failed at level {self.level} in the pilot ({self.cause}). The run stops if a sample draws "
            "that level, and nothing shows that the solver converges beyond it: mend it, or give max_level"
        )


@dataclass(frozen=True)
class Goal:
    """What a plan is for.

    `tolerance` is the standard error wanted of `metric @ gradient`, or of the gradient if there is no metric.
    `solves` is how many the pilot and its samples may take together, `cost` what the samples may cost, and `seconds`
    how long they may take on one worker, by the pilot's `clock`. A `rough`
    search is for a θ that will soon be left. A `thorough` pilot searches harder, and one that `is_late` no further.
    `leads` are points, one in each row, where a run found mass that its plan had missed. The `unsolvable` level
    is tried only if there can be no plan without it. A `learner` fits a surrogate to the `solved` so far. A pilot
    that `fits` first looks for the best θ, and makes its plan there.
    A learner's rounds fill so many `slots` with solves where the budget allows, and 1 leaves them as narrow as may be.
    A pilot whose solver `is_emulated` does not look far out in the prior, where a surrogate says nothing.
    It follows ridges further, since that takes no solve.
    """

    tolerance: float | None = None
    metric: Floats | None = None
    solves: float | None = None
    cost: float | None = None
    seconds: float | None = None
    clock: Callable[[], float] | None = None
    rough: bool = False
    thorough: bool = False
    is_late: Callable[[], bool] = never
    leads: Floats | None = None
    unsolvable: Unsolvable | None = None
    learner: str | None = None
    solved: Solves | None = None
    fits: bool = False
    slots: int = 1
    is_emulated: bool = False
    options: Mapping[str, Any] = field(default_factory=dict)

    @property
    def hurried(self) -> bool:
        """It can become so within a step, as when a solver takes long to set up each level."""
        return self.is_late()

    @property
    def explores(self) -> bool:
        """False for a pilot that is crippled on purpose: it looks for nothing that could hide from the samples.

        The proposal is then one Gaussian at the best mode beside the prior's component, with no scanning, bending,
        tempering, annealing or second try. At most two levels above the first are measured, unless an edge of failed
        solves keeps moving. Neither finer levels nor far tails are checked, and an emulator seeks no other modes.
        """
        return self.options.get("exploration") != "none"

    @property
    def has_limit(self) -> bool:
        return bool(self.tolerance or self.solves or self.cost or self.seconds)


class Draws(NamedTuple):
    """L, P and the foreseen cost of samples that need not have run yet."""

    level: Integers
    depth: Integers
    cost: Floats


class Samples(NamedTuple):
    """One row per sample. `values` has the outputs in the order of `Layout`; the rest is for diagnosis.

    `level_square` and `depth_square` are the squared lengths of the gradient's unweighted term at level L,
    and of its last correction at depth P. `island_evidence` is the log evidence of the base's islands pooled.
    `missing` estimates the share of the posterior that failed solves would have had; None if they are not weighed.
    """

    level: Integers
    depth: Integers
    cost: Floats
    values: Floats
    solves: Floats
    failures: Floats
    effective_share: Floats
    level_square: Floats
    depth_square: Floats
    island_evidence: Floats
    missing: Floats | None = None

    @property
    def size(self) -> int:
        return len(self.level)

    def select(self, rows: slice | Integers) -> "Samples":
        return Samples(*(None if array is None else array[rows] for array in self))  # type: ignore[arg-type]

    @classmethod
    def join(cls, parts: Sequence["Samples"]) -> "Samples":
        if len(parts) == 1:
            return parts[0]
        columns: list[Any] = [None if same[0] is None else np.concatenate(same) for same in zip(*parts, strict=True)]
        return cls(*columns)


@dataclass(frozen=True)
class Plan(Kinded, ABC):
    """Everything that a method fixes before sampling. A plan is a dataclass that `codec` can store.

    `theta` is where it was made, and `pilot_cost` what that cost. `score_covariance` says how fast the
    posterior changes with θ. `derivative_error` estimates the gradient's bias from finite differences.
    `alarms` are the reasons not to trust its samples; None in a plan from before pilots looked for any.
    `uncertain` names the quantities and unknowns whose means rest on excursions that the samples seldom make.
    Its error bar can be trusted from `least_samples` on, and its islands are sized for a run of `samples_foreseen`.
    A budget of solves is not spent beyond `most_samples`, since it would buy next to nothing.
    `best_theta` is the maximum, if its pilot found that. `variance_rate` and `cost_rate` are the levels' β and γ.
    """

    is_unbiased: ClassVar[bool] = False

    theta: Floats
    base_level: int
    pilot_cost: float
    score_covariance: Floats
    derivative_error: Floats
    warnings: tuple[str, ...]
    alarms: tuple[str, ...] | None = field(default=None, kw_only=True)
    uncertain: tuple[str, ...] = field(default=(), kw_only=True)
    # Of each quantity, for its resolution, as `resolution.py` defines it.
    usual_values: Floats | None = field(default=None, kw_only=True)
    deviations: Floats | None = field(default=None, kw_only=True)
    # Whether one of the warnings already says that the levels stop converging.
    stall_is_known: bool = field(default=False, kw_only=True)
    scoring: Scoring = field(default=Scoring(), kw_only=True)
    pilot_solves: float = field(default=0.0, kw_only=True)
    least_samples: int = field(default=LEAST_SAMPLES, kw_only=True)
    most_samples: float = field(default=np.inf, kw_only=True)
    # If not, its own would take too many solves, and the run keeps the pilot's.
    has_draws: bool = field(default=True, kw_only=True)
    samples_foreseen: float = field(default=np.inf, kw_only=True)
    best_theta: Floats | None = field(default=None, kw_only=True)
    variance_rate: float | None = field(default=None, kw_only=True)
    cost_rate: float | None = field(default=None, kw_only=True)

    @abstractmethod
    def draw(self, target: Target, seed: int, indices: Integers) -> Draws:
        """Must not solve: the driver calls it to size tasks."""

    def solves(self, target: Target, seed: int, indices: Integers) -> Floats:
        """The solves that each of these samples will take, if none fails."""
        return self.draw(target.counting_solves(), seed, indices).cost

    @abstractmethod
    def run(self, target: Target, seed: int, indices: Integers) -> Samples:
        """Each sample depends on the seed and its index alone."""

    @property
    def names_solves(self) -> bool:
        """Whether `prepare` can say beforehand which solves a sample takes, so that each can be a task."""
        return False

    def prepare(self, target: Target, seed: int, indices: Integers) -> tuple[Solves, Any]:
        """The solves that these samples take, and the work that `finish` need not do again."""
        raise NotImplementedError

    def finish(self, target: Target, seed: int, indices: Integers, prepared: Any) -> Samples:
        """As `run`."""
        raise NotImplementedError

    @abstractmethod
    def describe(self) -> str:
        """One line for people."""

    @property
    def output_scales(self) -> Floats | None:
        """How far each output would move if all the posterior's mass did, if the pilot has measured that."""
        return None

    def allowed_errors(self, samples: int, mean: Floats | None = None) -> dict[str, Floats]:
        """By name, the errors in each output that the spread of this many samples cannot show.

        `mean` is that of their outputs, where they have been taken.
        """
        return {}

    def unseen_error(self, samples: int, mean: Floats | None = None) -> Floats | float:
        """All of those together, which the error bar adds."""
        return in_quadrature(self.allowed_errors(samples, mean))

    @property
    def least_error(self) -> Floats | float:
        """The part of that which no run could reduce, such as that for mass which the proposal lacks."""
        return self.unseen_error(LONGEST_RUN)

    def at_theta(self, theta: Floats) -> "Plan":
        """The plan as its samples at this θ follow it."""
        return self

    @property
    def may_shrink(self) -> bool:
        """Whether a plan of much smaller islands is likely to exist."""
        return False

    @property
    def damped_share(self) -> float:
        """An island's own share of the sums that its output is taken from."""
        return 1.0

    @property
    def last_fitted_level(self) -> int:
        """The finest level that the pilot fitted a correction to."""
        return self.base_level

    def model(self, target: Target) -> Target:
        """The target whose levels the samples solve."""
        return target

    def mesh_biases(self) -> list[Json]:
        """Roughly how far off the gradient and the log evidence would be on each fixed level."""
        return []

    def posterior(self, target: Target, seed: int, count: int) -> tuple[Floats, Floats, int] | None:
        """Points `z`, their log weights and the level of that posterior, for posterior samples; None if it has none."""
        return None

    def heaviest_points(self, target: Target, seed: int, index: int) -> Floats | None:
        """The weightiest particles of a sample, as rows."""
        return None

    def posterior_solves(self, target: Target) -> float:
        """For each of those points."""
        return 1.0

    def unseen_jump(self, samples: int, errors: Floats) -> int | None:
        """A level that moves an output by too much for its error bar, and that this many samples may not have drawn."""
        return None

    def most_halvings(self, depth: int) -> int:
        """How often a sample of this depth can be halved, for `run_part` and `join_parts`."""
        return 0

    def run_part(self, target: Target, seed: int, index: int, halvings: int, part: int) -> Any:
        raise NotImplementedError

    def merge_parts(self, target: Target, seed: int, index: int, parts: Sequence[Any]) -> Any:
        """One part from a power-of-two number of neighbouring ones."""
        raise NotImplementedError

    def join_parts(self, target: Target, seed: int, index: int, parts: Sequence[Any]) -> Samples:
        """The sample from all of its parts."""
        raise NotImplementedError


@dataclass(frozen=True)
class PilotState(Kinded):
    """Where a pilot stands. One that is not `is_under_way` has made its plan, and the next pilot starts from it."""

    theta: Floats
    stage: str
    steps: int = field(default=0, kw_only=True)
    cost: float = field(default=0.0, kw_only=True)
    solves: float = field(default=0.0, kw_only=True)
    is_under_way: bool = field(default=False, kw_only=True)


class Planned(NamedTuple):
    """A plan, or none yet if the pilot has paused, or none at all if it was `stopped` by a budget."""

    plan: Plan | None
    state: PilotState | None = None
    stopped: bool = False


class Pace(NamedTuple):
    """A pilot asks the first between two of its steps, and the second before each batch of solves."""

    should_pause: Callable[[], bool] = never
    must_stop: Callable[[], bool] = never
