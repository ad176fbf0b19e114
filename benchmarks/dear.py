"""Fits of dear solvers, in their own units: true solves, rounds, and the critical path on 64 workers.

    python -m benchmarks.dear fits [NAME...] [--seeds 100] [--workers 64]
    python -m benchmarks.dear sleeping [NAME...] [--seconds 2]
    python -m benchmarks.dear straggling [NAME...] [--seconds 2]
    python -m benchmarks.dear peers [NAME...]
    python -m benchmarks.dear reuse [--seeds 20]

Each fit starts from a θ ten times off, above and below in turn, and ends at an error of 1%.
"""

import tempfile
import time
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import click
import numpy as np
from distributed import Client

import ubdask
from benchmarks.peers.launch import folder_option, run_peer
from benchmarks.problems.dear import DEAR
from benchmarks.problems.known import cached_answer
from benchmarks.simulated import VirtualCluster, stragglers, thread_cluster
from ubdask import launch
from ubdask.arrays import Floats
from ubdask.cli.printing import print_table

WORKERS, TOLERANCE = 64, 0.01


class Fitted(NamedTuple):
    """`path` is the critical path in solves of level 0, and `z` has the misses of θ, the log evidence and the means."""

    result: ubdask.Result
    path: float
    z: Floats


@cache
def answer(name: str) -> dict[str, Any]:
    case = DEAR[name]()
    return {key: np.array(value) for key, value in cached_answer(name, ["dear"], case.data, case.answer).items()}


def first_theta(name: str, seed: int) -> float:
    return float(answer(name)["theta"] * (10 if seed % 2 else 0.1))


def misses(name: str, result: ubdask.Result) -> Floats:
    right = answer(name)
    found = np.array([*result.theta, result.log_evidence, *(result.posterior_mean or ())], dtype=float)
    errors = np.array(
        [*(result.theta_mc_se or ()), result.log_evidence_se, *(result.posterior_mean_se or ())], dtype=float
    )
    exact = np.hstack([right["theta"], right["log_evidence"], right["posterior_mean"]])
    return (found - exact) / errors if found.shape == errors.shape == exact.shape else np.nan * exact


def on_virtual_cluster(name: str, seed: int, workers: int = WORKERS, **settings: Any) -> Fitted:
    clusters = []

    def make_cluster(problem, client):
        clusters.append(VirtualCluster(problem, workers))
        return clusters[-1]

    with mock.patch.object(launch, "make_backend", make_cluster):
        result = ubdask.fit(DEAR[name]().problem(), first_theta(name, seed), tolerance=TOLERANCE, seed=seed, **settings)
    return Fitted(result, clusters[0].now, misses(name, result))


def asleep(name: str, seconds: float, client: Client) -> Fitted:
    case, theta = DEAR[name](), first_theta(name, 0)

    def solver(u: Floats, level: int) -> Floats:
        # The sleep includes the arithmetic, which the threads would otherwise queue for on top of it.
        ends = time.perf_counter() + len(u) * seconds * case.settings.get("cost", lambda level: 1)(level)
        predicted = case.solver(u, level)
        time.sleep(max(ends - time.perf_counter(), 0))
        return predicted

    slow = case._replace(solver=solver).problem()
    began = time.perf_counter()
    result = ubdask.fit(slow, theta, tolerance=TOLERANCE, seed=0, client=client)
    return Fitted(result, round((time.perf_counter() - began) / seconds, 1), misses(name, result))


def line(name: str, seed: int, fitted: Fitted) -> str:
    result = fitted.result
    verdict = "reliable" if result.reliable else f"NOT RELIABLE ({''.join(result.warnings[:1]):.90})"
    return (
        f"{name}, seed {seed}: {result.solves} solves {result.solves_by_level} in {result.rounds} rounds, path "
        f"{fitted.path:g}, cost {result.cost:.3g}, {result.samples} samples, log evidence error "
        f"{result.log_evidence_se or np.nan:.1g}, z {fitted.z[:6].round(1)}; {verdict}"
    )


def summary(name: str, runs: list[Fitted]) -> list[str]:
    def spread(of: Callable[[Fitted], Any]) -> str:
        return "{:,.4g} ({:,.4g})".format(*np.quantile([of(run) or 0 for run in runs], [0.5, 0.9]))

    z = np.abs([run.z for run in runs if run.result.reliable] or [[np.nan]])
    usual = sorted(runs, key=lambda run: run.result.solves or 0)[len(runs) // 2].result
    return [
        name,
        f"{sum(bool(run.result.reliable) for run in runs)} of {len(runs)}",
        spread(lambda run: run.result.solves),
        str(usual.solves_by_level),
        spread(lambda run: run.result.rounds),
        spread(lambda run: run.path),
        spread(lambda run: run.result.cost),
        f"{np.quantile([run.result.log_evidence_se or np.inf for run in runs], 0.9):.1g}",
        f"{np.mean(z <= 1.96):.0%}",
        f"{z.max():.1f}",
    ]


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    pass


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(DEAR)))
@click.option("--seeds", default=100)
@click.option("--first-seed", default=0)
@click.option("--solves", type=int)
@click.option("--workers", default=WORKERS)
def fits(names: tuple[str, ...], seeds: int, first_seed: int, solves: int | None, workers: int) -> None:
    """On a virtual clock, where only solves take time. Cells hold the median, and in brackets the ninth decile."""
    rows = [
        ["", "reliable", "solves", "by level", "rounds", "path", "cost", "log evidence error", "covers", "largest z"]
    ]
    for name in names or DEAR:
        runs = []
        for seed in range(first_seed, first_seed + seeds):
            runs.append(on_virtual_cluster(name, seed, workers, solves=solves))
            click.echo(line(name, seed, runs[-1]))
        rows.append(summary(name, runs))
    print_table(rows)


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(DEAR)))
@click.option("--seconds", default=2.0, help="Of a solve at level 0.")
def sleeping(names: tuple[str, ...], seconds: float) -> None:
    """On a real Dask cluster of 64 threads, with a solver that sleeps. The path includes all of ubdask's own work."""
    with thread_cluster(WORKERS) as client:
        for name in names or ("decay", "pumping", "lynx"):
            click.echo(line(name, 0, asleep(name, seconds, client)))


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(DEAR)))
@click.option("--seconds", default=2.0, help="Of a solve at level 0.")
def straggling(names: tuple[str, ...], seconds: float) -> None:
    """As `sleeping`, without and with a solve in each of the pilot's rounds that takes 100 times as long."""
    with thread_cluster(WORKERS) as client:
        for name in names or ("decay", "pumping", "lynx"):
            click.echo(line(name, 0, even := asleep(name, seconds, client)))
            with stragglers(100, seed=0):
                click.echo(line(name, 0, uneven := asleep(name, seconds, client)))
            click.echo(f"{name}: {uneven.path / even.path:.2f} times as long with stragglers (target: at most 2)")


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(DEAR)))
@click.option("--seed", default=0)
@folder_option
def peers(names: tuple[str, ...], seed: int, folder: Path) -> None:
    """Beside PyVBMC and an ensemble smoother, which are given the best θ and solve only on the finest mesh."""
    rows = [["", "", "solves", "rounds", "path", "miss in log evidence", "its stated error", "worst mean, in sds"]]
    for name in names or ("decay", "pumping", "aquifer"):
        right, ours, settings = answer(name), on_virtual_cluster(name, seed), DEAR[name]().settings
        finest = settings["cost"](settings["max_level"]) if "max_level" in settings else 1.0
        runs = {"ubdask": ours.result.to_dict() | {"path": ours.path}}
        runs |= {peer: run_peer(peer, folder, peer, name, right["theta"], seed) for peer in ("PyVBMC", "ES-MDA")}
        for peer, found in runs.items():
            miss = np.abs((found["posterior_mean"] - right["posterior_mean"]) / right["posterior_sd"]).max()
            figures = (
                found.get("log_evidence", np.nan) - right["log_evidence"],
                found.get("log_evidence_se", np.nan),
                miss,
            )
            counts = found["solves"], found["rounds"], found.get("path", found["rounds"] * finest)
            rows.append([name, peer, *(f"{count:,.0f}" for count in counts), *(f"{each:.2g}" for each in figures)])
    print_table(rows)


@main.command()
@click.option("--seeds", default=20)
def reuse(seeds: int) -> None:
    """A fit of `pumping`, and then one with Student noise and one datum changed that reuses its solves."""
    case = DEAR["pumping"]()
    changed = case._replace(data=case.data + 0.3 * (np.arange(len(case.data)) == 10))
    first, second = case.problem(), changed.problem(likelihood=ubdask.StudentNoise(4))
    rows = [["seed", "solves of the first", "new solves of the second", "reliable"]]
    for seed in range(seeds):
        with tempfile.TemporaryDirectory() as folder:
            settings = {"tolerance": TOLERANCE, "seed": seed, "options": {"emulator": "on"}}
            before = ubdask.fit(first, first_theta("pumping", seed), store=f"{folder}/first.zarr", **settings)
            after = ubdask.fit(second, first_theta("pumping", seed), reuse=f"{folder}/first.zarr", **settings)
        rows.append(list(map(str, (seed, before.solves, after.solves, after.reliable))))
    print_table(rows)


if __name__ == "__main__":
    main()
