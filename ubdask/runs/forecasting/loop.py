"""Gets a scenario solved round by round, and keeps its solves and its ladder in its store."""

import contextlib
from collections import Counter
from collections.abc import Callable
from dataclasses import asdict

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json
from ubdask.cluster.solver_processes.pool import Crash
from ubdask.cluster.work import Backend
from ubdask.errors import InputError, SolverError, StoreError, UbdaskError
from ubdask.estimators.archive import Solves
from ubdask.estimators.forecasting.assembly import Assembled, assemble, solved_part
from ubdask.estimators.forecasting.ladder import Ladder
from ubdask.estimators.forecasting.planning import next_ladder
from ubdask.estimators.forecasting.population import Population, features_of
from ubdask.problem.calls.clock import Overdue
from ubdask.problem.calls.ledger import Ledger
from ubdask.problem.calls.solver import users_code
from ubdask.runs import recheck
from ubdask.runs.forecasting.calibration import Calibration
from ubdask.runs.forecasting.scenario import Scenario
from ubdask.runs.journal import Journal
from ubdask.runs.loops.interrupts import Interrupts
from ubdask.runs.loops.solving import AwaitedSolves, Solving
from ubdask.runs.loops.tasks import Tasks
from ubdask.runs.request import Stop
from ubdask.wording import duration, plural

# With no stopping rule.
_USUAL_MOST_SOLVES = 1000
_WAIT_SECONDS = 0.2


class Draws:
    """The run's draws as a scenario takes them. `inputs` and `thetas` have a row for each of the run's own."""

    def __init__(self, run: Calibration, scenario: Scenario, seed: int):
        problem, count = scenario.problem, len(run.draws.weight)
        self.population: Population = run.population(len(problem.data) + len(problem.quantities), seed)
        self.thetas = run.thetas(self.population) | {name: np.full(count, at) for name, at in scenario.held.items()}
        read = np.array([self.thetas[name] for name in problem.solver.forward.reads]).reshape(-1, count).T
        self.inputs = np.hstack([run.draws.u[:, scenario.columns], read])
        # A model is mostly smoother in its prior's normals, which with θ integrated out do not fix the unknowns.
        has_normals = run.draws.normals.size and not run.result.integrated
        self.features = features_of(run.draws.normals if has_normals else self.inputs, run.draws.outputs)


class ForecastLoop:
    def __init__(self, scenario: Scenario, draws: Draws, journal: Journal, backend: Backend):
        self.problem, self.draws, self.journal = scenario.problem, draws, journal
        self.stop, self.interrupts = Stop(**journal.progress["stop"]), Interrupts()
        self.theta = [float(draws.thetas[name][0]) for name in self.problem.names]
        self.tasks = Tasks(backend, journal.progress["outputs"]["solves_by_level"])
        self.solving = Solving(self.problem, self.theta, journal, self.tasks)
        saved = (journal.progress["loop"] or {}).get("ladder")
        self.ladder = Ladder.first(self.problem.max_level, self.solves_left)
        if saved:
            self.ladder = Ladder(saved["base"], tuple(saved["counts"]), tuple(saved["extremes"]))

    @property
    def solves_left(self) -> float:
        usual = _USUAL_MOST_SOLVES if self.stop == Stop() else np.inf
        return (self.stop.solves or usual) - self.tasks.ledger.solves.total()

    @property
    def _seconds_left(self) -> float:
        return (self.stop.budget or np.inf) - self.journal.seconds

    def _wanted(self, level: int, rows: Integers) -> Solves:
        return Solves.wanted(level, self.draws.inputs[self.draws.population.draw_of[rows]])

    def lookup(self, level: int, rows: Integers) -> tuple[Flags, Floats]:
        """The scenario's quantities follow its outputs, and converge in their own way."""
        wanted = self._wanted(level, rows)
        found = self.solving.archive.answers(wanted)
        keys = set(found.keys())
        is_known = np.array([key in keys for key in wanted.keys()], dtype=bool)  # noqa: SIM118
        values = np.full((len(rows), len(self.problem.data) + len(self.problem.quantities)), np.nan)
        if (solved := found.select(found.succeeded)).size:
            values[np.flatnonzero(is_known)[found.succeeded]] = np.column_stack([solved.outputs, *self._of(solved)])
        return is_known, values

    def _of(self, solved: Solves) -> list[Floats]:
        columns, u = [], solved.inputs[:, : self.problem.unknowns]
        for name, (function, count) in self.problem.quantities.items():
            with users_code(f"quantity {name}"):
                columns.append(np.asarray(function({}, *(u.copy(), solved.outputs.copy())[:count]), dtype=float))
            if columns[-1].shape != (solved.size,) or not np.isfinite(columns[-1]).all():
                raise InputError(f"the scenario's quantity {name} must return one finite number for each row of u")
        return columns

    def check_unchanged(self) -> None:
        """By solving again a kept point of each level."""
        known = self.solving.archive.everything()
        chosen = recheck.chosen(known.select(known.succeeded), thoroughly=False)
        self.tasks.ledger.add(Ledger(Counter(chosen.level.tolist()), asked=chosen.size))
        if change := recheck.first_change(chosen, self.tasks.backend, self.theta):
            raise InputError(f"this is not the scenario that the store was made for: its {change}. Name a new store")

    def record(self, **changes: object) -> None:
        outputs = {"solves": self.tasks.ledger.solves.total(), "solves_by_level": self.tasks.solves_by_level}
        self.journal.update(outputs=outputs, loop={"ladder": asdict(self.ladder)}, **changes)

    def _solve_ladder(self) -> None:
        errors: list[UbdaskError] = []
        self.solving.ask(
            AwaitedSolves(
                Solves.join([self._wanted(level, rows) for level, rows in self.ladder.rows()]),
                lambda *_: None,
                lambda error, _: errors.append(error),
                may_start=lambda: self._seconds_left > 0 and self.solves_left > 0,
                held=self.stop.budget is not None,
            )
        )
        while self.tasks.running:
            with self.interrupts.allowed():
                finished = self.tasks.backend.finished(_WAIT_SECONDS)
            self.tasks.hand_over(finished)
            if self.journal.commit_is_due:
                self.record()
                self.journal.commit()
        for error in errors[:1]:
            raise error

    def _assemble(self) -> Assembled:
        if (part := solved_part(self.ladder, self.lookup)) is None:
            kept = ". Its solves are kept: call again with more" if self.journal.writer else ": allow it more"
            raise UbdaskError(f"the forecast ran out of time or solves before its first round ended{kept}")
        with self.interrupts.allowed():
            return assemble(self.draws.population, self.draws.features, part, self.lookup, self.problem.max_level)

    def run(self, show: Callable[[str], None] | None = None) -> Assembled:
        """`show` hears of each round."""
        spends = not self.stop.tolerance and self.stop != Stop()
        while True:
            self._solve_ladder()
            found = self._assemble()
            if show:
                done = plural(self.tasks.ledger.solves.total(), "solve")
                show(f"{self.problem.name}: {done}, up to level {found.ladder.top} | {duration(self.journal.seconds)}")
            in_time = self.tasks.ledger.solves.total() * self._seconds_left / max(self.journal.seconds, 1e-9)
            if found.ladder != self.ladder or in_time <= 0:
                return found
            room = min(self.solves_left, in_time)
            ladder = next_ladder(found, self.draws.features, self.problem, self.stop.tolerance, spends, room)
            if ladder is None:
                return found
            self.ladder = ladder

    def fail(self, error: BaseException) -> BaseException:
        """Commits what has been solved. Returns the error as the user is to see it."""
        error = SolverError(str(error)) if isinstance(error, Overdue | Crash) else error
        state = "interrupted" if isinstance(error, KeyboardInterrupt) else "failed"
        self.record(state=state, error=str(error) or None, error_kind=type(error).__name__)
        with contextlib.suppress(StoreError):
            self.journal.commit()
            if self.journal.store and not isinstance(error, InputError):
                error.add_note(f"The solves so far are kept. To go on, call again with the store {self.journal.store}")
        return error

    def finish(self, summary: Json, draws: dict[str, Floats]) -> None:
        # A committed document is never rewritten, so each answer has a new name.
        number = self.journal.progress.get("answer", -1) + 1
        self.journal.add_document(f"forecast-{number}", summary)
        self.journal.add_rows(f"draws-{number}", **draws)
        self.record(state="finished", answer=number)
        self.journal.commit()
