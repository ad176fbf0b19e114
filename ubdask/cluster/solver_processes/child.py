"""The program that a host runs."""

import os
import pickle
import sys
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

from ubdask.cluster.pickling import PROTOCOL
from ubdask.cluster.serialised import MOST_OPEN, SerialisedProblem
from ubdask.cluster.solver_processes import process_pools
from ubdask.cluster.solver_processes.messages import ANSWER, DONE, GREETING, PROBLEM, SHARE, THREADS, Task, opened, send
from ubdask.cluster.solver_processes.sandbox import Sandbox
from ubdask.cluster.spread import SpreadSolves
from ubdask.cluster.work import Outcome, Workplace, perform
from ubdask.errors import UbdaskError
from ubdask.problem.calls.clock import oversight
from ubdask.problem.calls.crash_record import CrashRecord


def carry_out(
    serialised: SerialisedProblem, task: Task, ask: Callable[..., Any], note: Callable[[str], None] | None
) -> Outcome:
    try:
        problem = serialised.open()
    except UbdaskError as error:
        return Outcome(error=error)

    def share(*arguments: Any) -> list[Outcome]:
        outcomes, ledger = list(map(opened, ask(SHARE, *arguments))), problem.solver.ledger
        for outcome in outcomes:
            if ledger and outcome.ledger:
                ledger.add(outcome.ledger)
        return outcomes

    solve = SpreadSolves(problem.solver, lambda: ask(THREADS), share) if task.spreads else None
    workplace = Workplace(problem, solve, note, task.keeping, ask)
    outcome = perform(workplace, *pickle.loads(task.work), *map(opened, task.inputs))
    return outcome._replace(value=pickle.dumps(outcome.value, PROTOCOL))


class _Server:
    def __init__(self, folder: Path):
        self._folder, self._trail = folder, CrashRecord(folder / "trail")
        oversight.trail, oversight.scratch = self._trail, str(folder)
        self._models: OrderedDict[str, tuple[SerialisedProblem, Sandbox]] = OrderedDict()
        # The standard streams are the solver's to use.
        self._in, self._out = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
        self._nothing = os.open(os.devnull, os.O_RDWR)
        os.dup2(self._nothing, 0)
        os.dup2(2, 1)
        self._out.write(GREETING)
        self._out.flush()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._let_go)

    def _let_go(self) -> None:
        for stream in (self._in, self._out):
            os.dup2(self._nothing, stream.fileno(), inheritable=False)

    def serve(self) -> Any:
        """Run tasks until an answer comes. So a task that waits for shared solves can do some of them here."""
        while True:
            try:
                kind, content = pickle.load(self._in)
            except EOFError:
                os._exit(0)
            if kind == ANSWER:
                return content
            outcome = self._run(content)
            sys.stdout.flush()
            send(self._out, DONE, outcome)

    def _ask(self, *question: Any) -> Any:
        send(self._out, *question)
        return self.serve()

    def _enter(self, name: str) -> tuple[SerialisedProblem, Sandbox]:
        if name not in self._models:
            serialised, folder, path, environment = self._ask(PROBLEM)
            sys.path += [entry for entry in path if entry not in sys.path]
            os.environ.update(environment)
            self._models[name] = serialised, Sandbox(folder, self._folder)
            if len(self._models) > MOST_OPEN:
                self._models.popitem(last=False)[1][1].remove()
        self._models.move_to_end(name)
        serialised, mirror = self._models[name]
        os.chdir(mirror.path)
        process_pools.serve(serialised, mirror.root)
        return serialised, mirror

    def _run(self, task: Task) -> Outcome:
        before = oversight.suspects, oversight.singly, self._trail.read_note()
        oversight.suspects, oversight.singly = task.suspects, task.singly
        self._trail.write_note("")
        try:
            serialised, mirror = self._enter(task.serialised_name)
            while True:
                copies = mirror.late_copies
                outcome = carry_out(serialised, task, self._ask, self._trail.write_note if task.careful else None)
                mirror.copy_what_changed()
                if mirror.late_copies == copies:
                    return outcome
        except Exception as error:
            return Outcome(error=UbdaskError(f"{task.label} failed on a worker: {type(error).__name__}: {error}"))
        finally:
            oversight.suspects, oversight.singly, note = before
            self._trail.write_note(note)


def main(folder: str) -> None:
    _Server(Path(folder)).serve()
