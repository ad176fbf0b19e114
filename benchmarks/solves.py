"""What the larger problems cost, in solver calls and counted cost, pilots included, beside the target for each.

python -m benchmarks.solves darcy | darcy-fit | membrane | blur | orbit | modes | evidence | nested
"""

import time
from collections import Counter
from functools import partial
from itertools import product
from pathlib import Path

import click
import numpy as np
from distributed import Client
from scipy import stats

import ubdask
from benchmarks.peers.launch import folder_option, run_peer
from benchmarks.problems import hard
from benchmarks.problems.known import columns, reference_file
from benchmarks.trials import Trial, trial
from ubdask.cli.printing import print_table
from ubdask.cluster.connect import local_cluster

BLUR_MAXIMISER = np.array([2827.646, 0.831805])
NESTED = ("dynesty rslice", "dynesty rwalk", "nautilus")
seed_option = click.option("--seed", default=0)
budget_option = click.option("--budget", help="Give up after this long, such as 10m.")


def run(make, seed: int, **rules) -> Trial:
    click.echo(done := trial(make, seed, rules))
    if done.result is None or None in (done.result.gradient_se or [None]):
        raise click.ClickException("the run gave no gradient with an error")
    return done


def report(reliable: bool | None, *targets: tuple[str, float | None, float]) -> None:
    """Each target is a name, the figure measured and the most that it may be."""
    rows = [["", "measured", "at most", ""], ["reliable", str(reliable), "", "met" if reliable else "MISSED"]]
    for name, measured, most in targets:
        measured = np.nan if measured is None else measured
        rows.append([name, f"{measured:.3g}", f"{most:g}", "met" if measured <= most else "MISSED"])
    print_table(rows)


def largest(values, relative_to=1.0) -> float:
    return float(np.abs(np.array(values, dtype=float) / relative_to).max())


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    ubdask.estimate("toy", samples=10)  # imports are start-up


@main.command()
@seed_option
@budget_option
def darcy(seed: int, budget: str | None) -> None:
    """To an error of 4e-5 in the precision's gradient, with the adjoint and then without."""
    for adjoint, most in ((True, 3e6), (False, 1e7)):
        done = run(partial(hard.darcy, adjoint), seed, tolerance=4e-5, budget=budget)
        cost = f"cost {'with' if adjoint else 'without'} vjp", done.result.cost, most
        report(done.reliable, ("error", done.result.gradient_se[0], 4e-5), ("z", done.worst, 4), cost)


@main.command("darcy-fit")
@seed_option
@budget_option
def darcy_fit(seed: int, budget: str | None) -> None:
    """Precision and amplitude to 2%, on two workers."""
    with local_cluster(2) as cluster, Client(cluster) as client:
        started = time.perf_counter()
        result = ubdask.fit("darcy", tolerance=0.02, seed=seed, budget=budget, client=client)
        minutes = (time.perf_counter() - started) / 60
    click.echo(f"θ = {result.theta} ± {result.theta_mc_se}, {result.solves or 0:,} solves, cost {result.cost:.3g}")
    error = largest(result.theta_mc_se, result.theta)
    report(result.reliable and result.converged, ("relative error", error, 0.02), ("wall minutes", minutes, 15))


@main.command()
@seed_option
@click.option("--budget", default="30m")
def membrane(seed: int, budget: str) -> None:
    """The published means, in one process. Only 26 are sharp, and the others rest on rare excursions."""
    done = run(hard.membrane, seed, budget=budget)
    result, sharp = done.result, hard.membrane().answer["quantities"]
    rows = [["", "estimate", "error", "published", "z"]]
    for block, mean, two_sigma in columns(reference_file("membrane_means.csv")).T:
        name = f"a[{block:.0f}]"
        value, error = np.array([result.quantities[name], result.quantities_se[name]], dtype=float)
        z = (value - mean) / np.hypot(error, two_sigma / 2)
        rows.append([name + ", sharp" * (name in sharp), f"{value:.4g}", f"{error:.2g}", f"{mean:.4g}", f"{z:+.1f}"])
    print_table(rows)
    click.echo("\n".join(result.warnings))
    errors = largest([result.quantities_se[name] for name in sharp], list(sharp.values()))
    report(done.reliable, ("sharp means' z", largest(done.z["quantities"]), 4), ("their relative error", errors, 0.01))


@main.command()
@seed_option
@budget_option
def blur(seed: int, budget: str | None) -> None:
    """A linear model of 128 unknowns: its gradient to 0.03, and its fit to 1e-3."""
    done = run(hard.blur, seed, tolerance=0.03, budget=budget)
    error, z = ("error", max(done.result.gradient_se), 0.03), ("z", largest(done.z["gradient"]), 4)
    report(done.reliable, error, z, ("solves", done.result.solves, 10_000))
    result = ubdask.fit(*hard.blur()[:2], tolerance=1e-3, seed=seed, budget=budget)
    click.echo(f"θ = {result.theta} ± {result.theta_mc_se}")
    report(
        result.reliable and result.converged,
        ("the fit's relative error", largest(result.theta_mc_se, result.theta), 1e-3),
        ("its relative miss", largest(result.theta - BLUR_MAXIMISER, BLUR_MAXIMISER), 4e-3),
        ("its solves", result.solves, 30_000),
    )


@main.command()
@seed_option
@budget_option
def orbit(seed: int, budget: str | None) -> None:
    """256 samples with an adaptive ODE solver. The solver itself counts its calls."""
    known, calls = hard.orbit(), Counter[int]()

    def forward(u, level):
        calls[level] += 1
        return hard.orbit_forward(u, level)

    counted = ubdask.Problem(forward, [stats.halfnorm()], known.problem.data, vectorized=False, name="orbit")
    done = run(lambda: known._replace(problem=counted), seed, samples=256, budget=budget)
    click.echo(", ".join(f"rtol 1e-{3 + level}: {count:,}" for level, count in sorted(calls.items())))
    tight = "share tighter than 1e-7", sum(count for level, count in calls.items() if level > 4) / calls.total(), 0.05
    short = "samples short of 256", 256 - done.result.samples, 0
    report(done.reliable, short, ("solves", calls.total(), 5000), tight, ("z", done.worst, 4))


@main.command()
@seed_option
@budget_option
@click.option("--tolerance", default=4e-5)
@click.option("--adjoint/--no-adjoint", default=None, help="Only this one of the two.")
def modes(seed: int, budget: str | None, tolerance: float, adjoint: bool | None) -> None:
    """`darcy` with 640 modes against 64, to one error."""
    for vjp in (True, False) if adjoint is None else (adjoint,):
        few, many = (run(partial(hard.darcy, vjp, n), seed, tolerance=tolerance, budget=budget) for n in (64, 640))
        ratio = (many.result.solves or np.nan) / (few.result.solves or np.nan)
        error = "error", max(few.result.gradient_se + many.result.gradient_se), tolerance
        name = f"times the solves {'with' if vjp else 'without'} vjp"
        report(few.reliable and many.reliable, error, (name, ratio, 3 if vjp else 10))


@main.command()
@seed_option
@click.option("--solves", default=100_000)
def evidence(seed: int, solves: int) -> None:
    """The log evidence of two decays, within a number of solves."""
    done = run(hard.two_decays, seed, solves=solves)
    error, z = ("error", done.result.log_evidence_se, 0.02), ("z", largest(done.z["log_evidence"]), 4)
    report(done.reliable, error, z, ("solves", done.result.solves, 300_000))


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(NESTED))
@click.option("--seeds", default=3)
@folder_option
def nested(names: tuple[str, ...], seeds: int, folder: Path) -> None:
    """The same log evidence by nested sampling, with the solves that an error of 0.02 would take."""
    rows = [["", "seed", "miss", "stated error", "solves", "CPU s", "solves for 0.02"]]
    for name, seed in product(names or NESTED, range(seeds)):
        found = run_peer("nested", folder, name, seed)
        miss, error, solves = found["value"] - hard.two_decays().answer["log_evidence"], found["error"], found["solves"]
        cells = f"{miss:+.3f}", f"{error:.3f}", f"{solves:,}", f"{found['seconds']:.0f}"
        rows.append([name, str(seed), *cells, f"{solves * max(1.0, (error / 0.02) ** 2):.2g}"])
        click.echo(rows[-1], err=True)
    print_table(rows)


if __name__ == "__main__":
    main()
