"""CPU time to a given root-mean-square error in the gradient, for ubdask and for its peers.

    python -m benchmarks.headline [CASE...] [--only ubdask|peers] [--paper] [--plot FILE.png]

The default method is run to the error, pilot and solver set-up included. The others would take minutes to
days, so their time is projected from measured variance × time, on the mesh that is cheapest given its bias.
"""

import time
from pathlib import Path
from typing import Any

import click
import numpy as np

import ubdask
from benchmarks.cases import CASES, Case
from benchmarks.peers.figures import measure, peer_seconds, saved
from benchmarks.peers.launch import PEERS, folder_option
from benchmarks.peers.sweep import projected
from ubdask.arrays import Floats
from ubdask.cli.printing import print_table

PAPER_METHODS = ("paper", "mlsmc")


def timed(case: Case, **settings: Any) -> tuple[float, ubdask.Result]:
    problem, started = case.make(), time.process_time()
    result = ubdask.estimate(problem, case.theta, **settings)
    return time.process_time() - started, result


def find_truth(case: Case) -> Floats | None:
    return np.array(timed(case, tolerance=case.error / 4, seed=10**6)[1].gradient) if case.tighter_run else None


def time_default(case: Case, truth: Floats | None, error: float, runs: int) -> tuple[float, float, int]:
    """Mean CPU seconds, the error reached, and how many runs were reliable."""
    seconds, results = zip(*(timed(case, tolerance=error, seed=seed) for seed in range(runs)), strict=True)
    misses = [result.gradient_se if truth is None else result.gradient - truth for result in results]
    reached = np.sqrt(np.mean(np.square(misses), axis=0).max())
    return float(np.mean(seconds)), float(reached), sum(result.reliable is True for result in results)


def time_paper_method(method: str, case: Case) -> float:
    """Projected from a few seconds. `paper` is given no bias from P_max, and `mlsmc` none from its particle counts."""
    rule = {"tolerance": 10 * case.error} if method == "mlsmc" else {}
    seconds, result = timed(case, method=method, budget=8, seed=0, **rule)
    pilot = seconds * result.pilot_cost / result.cost
    return pilot + projected(np.square(np.array(result.gradient_se, dtype=float)), seconds - pilot, 0.0, case.error)


def plot(path: str, case: Case, truth: Floats | None, figures: dict) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(7, 4.2), layout="constrained").subplots()
    runs = [time_default(case, truth, case.error * times, min(case.runs, 12))[:2] for times in (10, 3, 1, 0.5)]
    axes.loglog(*zip(*runs, strict=True), "o-", label="ubdask")
    errors = np.geomspace(100 * case.error, case.error / 2, 60)
    for peer in case.peers:
        axes.loglog([peer_seconds(figures, peer, e)[0] for e in errors], errors, "--", label=f"{peer} (projected)")
    axes.set(xlabel="CPU seconds, pilot included", ylabel="root-mean-square error of the gradient")
    axes.grid(alpha=0.3)
    axes.legend()
    axes.figure.savefig(path, dpi=110, metadata={"Software": None} if path.endswith(".png") else None)


def rounded(number: float) -> str:
    return f"{float(f'{number:.2g}'):,.10g}"


@click.command(help=__doc__.splitlines()[0])
@click.argument("names", nargs=-1, type=click.Choice(list(CASES)))
@click.option("--only", type=click.Choice(["ubdask", "peers"]), help="`ubdask` uses the peers' figures as last saved.")
@click.option("--peer", "wanted", multiple=True, type=click.Choice(list(PEERS)), help="Measure only these again.")
@click.option("--runs", type=int, help="Of ubdask, in place of each case's own number.")
@click.option("--paper", is_flag=True, help="Project the paper's two methods too, on the small cases.")
@click.option("--plot", "plot_path", metavar="FILE", help="Error against time, for the first case.")
@folder_option
def main(
    names: tuple, only: str | None, wanted: tuple, runs: int | None, paper: bool, plot_path: str | None, folder: Path
) -> None:
    ubdask.estimate("toy", samples=10)  # imports are start-up
    rows = []
    for name in names or CASES:
        if only != "ubdask":
            measure(name, folder, wanted)
        case, figures = CASES[name], saved(name, folder)
        peers = {peer: peer_seconds(figures, peer, case.error) for peer in case.peers}
        row = {"case": name, "error": f"{case.error:g}"}
        if only != "peers":
            truth = find_truth(case)
            seconds, reached, reliable = time_default(case, truth, case.error, runs or case.runs)
            seconds *= max(1.0, (reached / case.error) ** 2)
            row |= {"reached": f"{reached:.2g}", "reliable": f"{reliable} of {runs or case.runs}"}
            row |= {"ubdask s": rounded(seconds), "best peer / ubdask": rounded(min(peers.values())[0] / seconds)}
            if plot_path and not rows:
                plot(plot_path, case, truth, figures)
        row |= {f"{peer} s": f"{rounded(taken)} (level {level})" for peer, (taken, level) in peers.items()}
        if paper and not case.dear:
            row |= {f"{method} s": rounded(time_paper_method(method, case)) for method in PAPER_METHODS}
        click.echo(row, err=True)
        rows.append(row)
    heads = list(dict.fromkeys(key for row in rows for key in row))
    print_table([heads, *([row.get(head, "") for head in heads] for row in rows)])


if __name__ == "__main__":
    main()
