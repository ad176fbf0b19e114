"""CPU time to a given root-mean-square error in the gradient: ubdask's three methods, `particles` and BlackJAX.

    python -m benchmarks.headline [CASE...] [--plot FILE.png]

The default method is run to the error, pilot and solver set-up included. The others would take minutes to
days, so their time is projected from measured variance × time, on the mesh that is cheapest given its bias.
"""

import json
import os
import subprocess
import time
import venv
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np

import ubdask
from benchmarks.cases import CASES, ROOT, Case
from benchmarks.peers.sweep import seconds_per_run
from ubdask.arrays import Floats
from ubdask.cli.printing import print_table
from ubdask.estimators.interface import Goal, Plan
from ubdask.estimators.methods import METHODS
from ubdask.estimators.outputs import Layout, pool_all
from ubdask.estimators.smc.islands import Recipe
from ubdask.estimators.streams import Streams
from ubdask.estimators.unbiased.debias import Term
from ubdask.estimators.unbiased.pilot.planning import make_plan
from ubdask.problem.problem import checked
from ubdask.problem.target import Target

PEERS = {
    "particles": ("with_particles", ["particles==0.4", "numpy<2", "scikit-fem"]),
    "BlackJAX": ("with_blackjax", ["blackjax==1.7.1", "scikit-fem"]),
}
ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "XLA_FLAGS": "--xla_cpu_multi_thread_eigen=false"}
_ENOUGH_RUNS = 10


@dataclass
class Truth:
    """The mesh-free gradient, and each level's bias."""

    gradient: Floats
    biases: Floats


def level_term(target: Target, recipe: Recipe, level: int, error: float) -> Floats:
    """The gradient on `level` less that on the level before, to a fifth of itself or of `error`."""
    layout = Layout.of(target.problem)
    term = Term(layout, recipe, (level - 1, level), np.zeros(layout.width))
    batches: list[Floats] = []
    while True:
        islands = term.leaves(target, Streams.from_seed(1).fork(len(batches)).split(np.arange(8)))
        batches.append(term.output(pool_all(layout, islands.pooled))[layout.gradient])
        mean = np.mean(batches, axis=0)
        spread = np.std(batches, axis=0).max() / np.sqrt(max(len(batches) - 1, 1))
        if len(batches) >= 8 and spread < max(np.abs(mean).max(), error) / 5:
            return mean


def find_biases(case: Case) -> Floats:
    """One row for each level, from level terms that are measured until what is left is well within the error."""
    target = Target(checked(case.make()), case.theta)
    recipe = make_plan(target, Streams.from_seed(0), Goal(particles=256 if case.runs > 3 else 32)).recipe
    terms: list[Floats] = []
    while len(terms) < 3 or np.abs(terms[-1]).max() > case.error:
        terms.append(level_term(target, recipe, len(terms) + 1, case.error))
    gradients = np.cumsum([0 * terms[0], *terms], axis=0)
    biases = gradients - (gradients[-1] + terms[-1] / 3)  # every case is second order
    return np.vstack([biases, biases[-1] / 4, biases[-1] / 16])


def find_truth(case: Case) -> Truth:
    """The gradient is from a run four times tighter, if there are enough runs to compare with it."""
    if case.runs < _ENOUGH_RUNS:
        return Truth(np.full(len(case.theta), np.nan), find_biases(case))
    tight = ubdask.estimate(case.make(), case.theta, tolerance=case.error / 4, seed=10**6)
    return Truth(np.array(tight.gradient), find_biases(case))


def time_default(case: Case, truth: Truth, error: float, runs: int) -> tuple[float, float]:
    """CPU seconds and the error reached. Too few runs to measure that go by the error that they report."""
    seconds, results = [], []
    for seed in range(runs):
        problem, started = case.make(), time.process_time()
        results.append(ubdask.estimate(problem, case.theta, tolerance=error, seed=seed))
        seconds.append(time.process_time() - started)
    squares = np.mean([(result.gradient - truth.gradient) ** 2 for result in results], axis=0)
    reported = np.mean([np.square(result.gradient_se) for result in results], axis=0)
    return float(np.mean(seconds)), float(np.sqrt((squares if runs >= _ENOUGH_RUNS else reported).max()))


def projected(variance: Floats, seconds: float, bias: Floats, error: float) -> float:
    room = error**2 - bias**2
    return float((variance * seconds / room).max()) if (room > 0).all() else np.inf


def time_other_method(name: str, case: Case) -> float:
    """`paper` is given no bias from P_max, and `mlsmc` none from its particle counts."""
    target, started = Target(checked(case.make()), case.theta), time.process_time()
    plan: Plan = METHODS[name].make_plan(target, Streams.from_seed(0), Goal(tolerance=case.error * 10))
    pilot, started = time.process_time() - started, time.process_time()
    values, count = [], 0
    while count < 24 or (time.process_time() - started < 4 and count < 10**5):
        indices = np.arange(count, max(8, 2 * count))
        values.append(plan.run(target, 0, indices).values[:, : len(case.theta)])
        count += len(indices)
    seconds = (time.process_time() - started) / count
    return pilot + projected(np.vstack(values).var(axis=0, ddof=1), seconds, np.zeros(len(case.theta)), case.error)


def peer_python(name: str, folder: Path) -> Path:
    home = folder / f".venv-{name.lower()}"
    if not (home / "ready").exists():
        venv.create(home, with_pip=True)
        subprocess.run([home / "bin" / "pip", "install", "--quiet", *PEERS[name][1]], check=True)
        (home / "ready").touch()
    return home / "bin" / "python"


def run_peer(name: str, case_name: str, levels: list[int], folder: Path) -> dict:
    words = [peer_python(name, folder), "-m", f"benchmarks.peers.{PEERS[name][0]}", case_name, *map(str, levels)]
    done = subprocess.run(words, cwd=ROOT, env=os.environ | ONE_THREAD, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def solve_seconds(case: Case, level: int) -> float:
    target = Target(checked(case.make()), case.theta)
    z = np.zeros((target.problem.unknowns, max(4, 4096 >> 2 * level)))
    return seconds_per_run(lambda _: target.predict(z, level)) / z.shape[1]


def measure_peer(name: str, case_name: str, levels: list[int], folder: Path) -> dict:
    """Where one run would take minutes, its time is extended from two coarser levels, as a line in a solve's time."""
    case = CASES[case_name]
    found = run_peer(name, case_name, list(case.timed_levels or levels), folder)
    if case.timed_levels:
        solves = [solve_seconds(case, level) for level in case.timed_levels]
        line = np.polyfit(solves, [found["seconds"][str(level)] for level in case.timed_levels], 1)
        for level in set(levels) - set(case.timed_levels):
            found["seconds"][str(level)] = float(np.polyval(line, solve_seconds(case, level)))
    return found


def peer_seconds(found: dict, truth: Truth, error: float) -> tuple[float, int]:
    variance = np.array(found["variance"])
    return min(
        (projected(variance, seconds, truth.biases[int(level)], error), int(level))
        for level, seconds in found["seconds"].items()
    )


def plot(path: str, case: Case, truth: Truth, peers: dict[str, dict]) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    errors = case.error * np.array([100, 30, 10, 3, 1, 0.5])
    axes.loglog(
        *zip(*(time_default(case, truth, error, 12) for error in errors[2:]), strict=True), "o-", label="ubdask"
    )
    for name, found in peers.items():
        errors = np.geomspace(100 * case.error, case.error / 2, 60)
        axes.loglog([peer_seconds(found, truth, e)[0] for e in errors], errors, "--", label=f"{name} (projected)")
    axes.set(xlabel="CPU seconds, pilot included", ylabel="root-mean-square error of the gradient")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path, dpi=110, metadata={"Software": None} if path.endswith(".png") else None)


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--plot", "plot_path", metavar="FILE", help="Error against time, for the first case.")
@click.option("--environments", type=click.Path(path_type=Path), default=ROOT, help="Where the peers are installed.")
def main(names: tuple[str, ...], plot_path: str | None, environments: Path) -> None:
    ubdask.estimate("toy", samples=10)  # imports are start-up
    rows = [["case", "error", "reached", "ubdask s", "paper s", "mlsmc s", *(f"{p} s" for p in PEERS), "ratio"]]
    for name in names or CASES:
        case = CASES[name]
        truth = find_truth(case)
        click.echo(f"{name}: biases by level {truth.biases.tolist()}", err=True)
        seconds, reached = time_default(case, truth, case.error, case.runs)
        seconds *= max(1.0, (reached / case.error) ** 2)
        first = int(np.argmax(np.abs(truth.biases).max(axis=1) < 0.9 * case.error))
        levels = [first, first + 1, *(range(2, first) if plot_path else ())]
        peers = {peer: measure_peer(peer, name, levels, environments) for peer in PEERS}
        best = {peer: peer_seconds(found, truth, case.error) for peer, found in peers.items()}
        for peer, found in peers.items():
            click.echo(f"{name}, {peer}: level {best[peer][1]}, {found}", err=True)
        times = [seconds, *(time_other_method(method, case) for method in ("paper", "mlsmc"))]
        times += [projection for projection, _ in best.values()]
        ratio = min(times[3:]) / seconds
        rows.append([name, f"{case.error:g}", f"{reached:.2g}", *(f"{t:,.3g}" for t in times), f"{ratio:,.1f}"])
        click.echo(rows[-1], err=True)
        if plot_path:
            plot(plot_path, case, truth, peers)
            plot_path = None
    print_table(rows)


if __name__ == "__main__":
    main()
