"""Runs a task in a child process, so that a solver which crashes names its sample and kills no worker."""

import os
import pickle
import signal
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from ubdask.arrays import Floats
from ubdask.cluster.parcel import Parcel
from ubdask.cluster.work import Outcome, Workplace, perform
from ubdask.errors import SolverError, UbdaskError
from ubdask.problem.parameters import Theta
from ubdask.problem.solver import name_point


def perform_in_child(parcel: Parcel, label: str, work: bytes, *inputs: Outcome) -> Outcome:
    with tempfile.TemporaryDirectory(prefix="ubdask-task-") as name:
        folder = Path(name)
        (folder / "task").write_bytes(pickle.dumps((parcel, work, inputs)))
        environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))}
        status = subprocess.run([sys.executable, "-m", __name__, name], env=environment, check=False).returncode
        if status == 0 and (folder / "outcome").exists():
            return pickle.loads((folder / "outcome").read_bytes())
        sample, solve = ((folder / part).read_text() if (folder / part).exists() else "" for part in _TRAIL)
    how = signal.Signals(-status).name if -status in set(signal.Signals) else f"exit status {status}"
    return Outcome(error=SolverError(f"the solver crashed its process ({how}) in {sample or label}{solve}"))


_TRAIL = ("sample", "solve")


def _child(folder: Path) -> None:
    parcel, work, inputs = pickle.loads((folder / "task").read_bytes())

    def note(sample: str) -> None:
        (folder / "sample").write_text(sample)

    def solve(u: Floats, level: int, theta: Theta) -> Floats:
        if len(u) > 1 and not problem.solver.vectorized:
            return np.concatenate([solve(row[None], level, theta) for row in u])
        others = f" or one of the {len(u) - 1} points solved with it" if len(u) > 1 else ""
        (folder / "solve").write_text(f", at {name_point(u[0], level)}{others}")
        return problem.solver(u, level, theta)

    try:
        problem = parcel.open()
        outcome = perform(Workplace(problem, solve, note), *pickle.loads(work), *inputs)
    except UbdaskError as error:
        outcome = Outcome(error=error)
    (folder / "outcome").write_bytes(pickle.dumps(outcome))


if __name__ == "__main__":
    _child(Path(sys.argv[1]))
