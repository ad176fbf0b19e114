"""Runs of ubdask on problems with known answers: a line for each, and the figures that sum them up."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np

import ubdask
from benchmarks.problems.known import OUTPUTS, Known, z_scores
from ubdask.arrays import Floats
from ubdask.cli.printing import print_table

WRONG = 5.0


class Trial(NamedTuple):
    """`result` is None if the run ended in the error `failure`. `seconds` are this process's CPU time."""

    name: str
    seed: int
    result: ubdask.Result | None
    z: dict[str, Floats]
    seconds: float
    failure: str = ""

    @property
    def reliable(self) -> bool:
        return self.result is not None and self.result.reliable is True

    @property
    def worst(self) -> float:
        """The largest miss. A number that is withheld is a miss only in a run that calls itself reliable."""
        misses = np.abs(np.concatenate([[0.0], *self.z.values()]))
        return float(misses.max() if self.reliable else misses[np.isfinite(misses)].max())

    @property
    def vouched(self) -> list[float]:
        """The misses of the quantities that the run vouches for, if the answer has them all in the same order."""
        if self.result is None or not self.reliable:
            return []
        misses = zip(self.result.quantities, self.z["quantities"], strict=True)
        return [z for name, z in misses if name not in self.result.doubtful_quantities]

    def __str__(self) -> str:
        if self.result is None:
            return f"{self.name}, seed {self.seed}: failed after {self.seconds:.1f} s: {self.failure.splitlines()[0]}"
        result, errors = self.result, np.array(self.result.gradient_se, dtype=float)
        scores = ", ".join(f"{name} {z[np.abs(z).argmax()]:+.1f}" for name, z in self.z.items())
        verdicts = {True: "reliable", False: f"NOT RELIABLE ({''.join(result.warnings[:1]):.90})", None: "no verdict"}
        return (
            f"{self.name}, seed {self.seed}: largest z: {scores or 'no answer to compare'}; errors: gradient "
            f"{errors.max(initial=0):.2g}, log evidence {result.log_evidence_se or np.nan:.2g}; "
            f"{result.samples:,} samples, {result.solves or 0:,} solves, cost {result.cost:.3g}, {self.seconds:.1f} s; "
            f"{verdicts[result.reliable]}{'; WRONG' if self.worst > WRONG else ''}"
        )


def trial(make: Callable[[], Known], seed: int, settings: dict[str, Any]) -> Trial:
    problem, theta, answer = make()
    started = time.process_time()
    try:
        result = ubdask.estimate(problem, theta, seed=seed, **settings)
    except ubdask.InputError:  # the benchmark's own mistake
        raise
    except ubdask.UbdaskError as error:
        return Trial(problem.name, seed, None, {}, time.process_time() - started, str(error))
    return Trial(problem.name, seed, result, z_scores(result, answer), time.process_time() - started)


def run_trials(runs: Iterable[tuple[Callable[[], Known], int]], processes: int = 1, **settings: Any) -> list[Trial]:
    """One estimate for each maker and seed, printed as it ends."""
    (makers, seeds), trials = zip(*runs, strict=True), []
    with ExitStack() as stack:
        each = map if processes == 1 else stack.enter_context(ProcessPoolExecutor(processes, get_context("spawn"))).map
        for done in each(trial, makers, seeds, [settings] * len(seeds)):
            print(done, flush=True)
            trials.append(done)
    return trials


def coverage(trials: Sequence[Trial], output: str) -> float:
    """The share of the reliable runs' 95% intervals that hold the answer. Each run counts once, whatever its size."""
    shares = [np.mean(np.abs(one.z[output]) <= 1.96) for one in trials if one.reliable and output in one.z]
    return float(np.mean(shares)) if shares else np.nan


def error_over_miss(trials: Sequence[Trial]) -> float:
    """The median over the reliable runs and their outputs. It is 1.5 if error bars are exactly right."""
    misses = [np.median(np.abs(z)) for one in trials if one.reliable for z in one.z.values() if len(z)]
    return float(1 / np.median(misses)) if misses else np.nan


def print_summary(groups: dict[str, Sequence[Trial]], limit: float = WRONG) -> None:
    """Coverage, the largest z and the count beyond `limit` are of the reliable runs. Solves and seconds are medians."""
    outputs = [name for name in OUTPUTS if any(name in one.z for trials in groups.values() for one in trials)]
    heads = ["", "runs", "failed", "reliable", *(f"covers {name}" for name in outputs)]
    heads += ["error over miss", "largest z"]
    rows = [[*heads, f"beyond {limit:g}", "wrong", "wrong and flagged", "solves", "CPU s"]]
    for name, trials in groups.items():
        trusted = [one.worst for one in trials if one.reliable]
        wrong = Counter(one.reliable for one in trials if one.worst > limit)
        solves = [one.result.solves or 0 for one in trials if one.result is not None]
        cells = [name, len(trials), len(trials) - len(solves), f"{len(trusted)} ({len(trusted) / len(trials):.0%})"]
        cells += [f"{coverage(trials, output):.1%}".replace("nan%", "") for output in outputs]
        cells += [f"{error_over_miss(trials):.1f}" if trusted else ""]
        cells += [f"{max(trusted):.1f}" if trusted else "", wrong[True], wrong.total()]
        cells += [f"{wrong[False]} ({wrong[False] / wrong.total():.0%})" if wrong else ""]
        cells += [f"{np.median(solves or 0):,.0f}", f"{np.median([one.seconds for one in trials]):.1f}"]
        rows.append(list(map(str, cells)))
    print()
    print_table(rows)
