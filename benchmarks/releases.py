"""One version of ubdask against another, on the same problems and seeds, through the public interface alone.

    python -m benchmarks.releases record FILE [GROUP...] [--first 21000] [--share 1]
    python -m benchmarks.releases compare BEFORE AFTER

Record once with each version installed. A record goes on where it stopped.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import ubdask
from benchmarks import dear
from benchmarks.calibration import BUILT_INS
from benchmarks.problems.cubature import NotConverged
from benchmarks.problems.generated import generate
from benchmarks.problems.known import Known
from benchmarks.problems.uneven import jumping, moving_edge, uneven
from benchmarks.trials import WRONG, trial
from tests.support import exact
from ubdask.arrays import Floats
from ubdask.cli.printing import print_table

Run = tuple[ubdask.Result | None, list[Floats]]
FITTED = ("decay", "decay-with-levels", "pumping", "hot-plate", "aquifer", "lynx", "field-8")


class Group(NamedTuple):
    """`run` takes a seed to a result, and to the misses of each of its outputs in errors."""

    count: int
    run: Callable[[int], Run]


def _estimate(make: Callable[[int], Known], seed: int, **settings: Any) -> Run:
    done = trial(partial(make, seed), seed, settings)
    return done.result, list(done.z.values())


def _slow_fit(seed: int) -> Run:
    fitted = dear.on_virtual_cluster(FITTED[seed % len(FITTED)], seed)
    return fitted.result, np.split(fitted.z, [1, 2])


def _quick_fit(seed: int) -> Run:
    name = list(BUILT_INS)[seed % len(BUILT_INS)]
    start = np.array(BUILT_INS[name]) * np.random.default_rng(seed).uniform(0.3, 3)
    result = ubdask.fit(name, start, tolerance=1e-3, seed=seed, options={"emulator": "off"})
    best = getattr(exact, name)().best(*BUILT_INS[name])["theta"]
    return result, [(np.array(result.theta, float) - best) / np.array(result.theta_mc_se, float)]


WITHOUT = {"options": {"emulator": "off"}}
GROUPS = {
    "generated": Group(48, partial(_estimate, generate, **WITHOUT)),
    "uneven": Group(60, partial(_estimate, uneven, **WITHOUT)),
    "edges": Group(24, partial(_estimate, moving_edge, **WITHOUT)),
    "fits": Group(24, _quick_fit),
    "generated-1000": Group(60, partial(_estimate, generate, solves=1000)),
    "uneven-1000": Group(60, partial(_estimate, uneven, solves=1000)),
    "edges-1000": Group(24, partial(_estimate, moving_edge, solves=1000)),
    "jumps-1000": Group(32, partial(_estimate, jumping, solves=1000)),
    "slow-fits": Group(42, _slow_fit),
}


def measure(name: str, seed: int) -> dict[str, Any] | None:
    """None for a problem whose exact answer cannot be found."""
    started = time.process_time()
    try:
        result, misses = GROUPS[name].run(seed)
    except NotConverged:
        return None
    row = {"group": name, "seed": seed, "reliable": bool(result and result.reliable)}
    return row | {
        "covered": float(np.mean([np.mean(np.abs(z) <= 1.96) for z in misses] or np.nan)),
        "worst": float(np.abs(np.concatenate([[0.0], *misses])).max()),
        "solves": result.solves if result else np.nan,
        "cost": result.cost if result else np.nan,
        "error": (result and result.log_evidence_se) or np.nan,
        "seconds": result.seconds if result else time.process_time() - started,
        "cpu": time.process_time() - started,
        "warning": "".join(result.warnings[:1])[:80] if result else "failed",
    }


def read(path: Path) -> dict[tuple[str, int], dict[str, Any]]:
    rows = map(json.loads, path.read_text().splitlines() if path.exists() else ())
    return {(row["group"], row["seed"]): row for row in rows}


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    pass


@main.command()
@click.argument("path", type=click.Path(path_type=Path))
@click.argument("names", nargs=-1, type=click.Choice(list(GROUPS)))
@click.option("--first", default=21000, help="The first seed of each group.")
@click.option("--share", default=1.0, help="Of each group's usual number of runs.")
def record(path: Path, names: tuple[str, ...], first: int, share: float) -> None:
    """Add a line of JSON for each run to PATH."""
    known = read(path)
    for name in names or GROUPS:
        for seed in range(first, first + round(share * GROUPS[name].count)):
            if (name, seed) not in known and (row := measure(name, seed)):
                with path.open("a") as file:
                    print(json.dumps(row), file=file)


def _compared(name: str, pairs: list[tuple[dict, dict]]) -> list[str]:
    def both(of: Callable[[list[dict]], Any], form: str = "") -> str:
        return " → ".join(
            format(of([run for run in side if run["reliable"]]), form) for side in zip(*pairs, strict=True)
        )

    def ratio(key: str) -> str:
        logs = np.log([after[key] / before[key] for before, after in pairs if before["reliable"] and after["reliable"]])
        return f"{np.exp(np.nanmean(logs)):.2f} ± {np.nanstd(logs) / np.sqrt(max(len(logs), 1)):.2f}"

    wrong = both(lambda runs: sum(not run["worst"] <= WRONG for run in runs))
    covered = both(lambda runs: np.mean([run["covered"] for run in runs]), ".1%")
    return [name, str(len(pairs)), both(len), wrong, covered, *map(ratio, ("solves", "cost", "error", "cpu"))]


@main.command()
@click.argument("paths", nargs=2, type=click.Path(exists=True, path_type=Path))
def compare(paths: tuple[Path, Path]) -> None:
    """Of the runs that both have. Ratios are geometric means of after over before, where both are reliable."""
    before, after = map(read, paths)
    pairs = {key: (row, after[key]) for key, row in before.items() if key in after}
    groups = {name: [pair for key, pair in pairs.items() if key[0] == name] for name in GROUPS}
    rows = [_compared(name, group) for name, group in (groups | {"all": list(pairs.values())}).items() if group]
    print_table([["", "runs", "reliable", "wrong", "covers", "solves", "cost", "error", "CPU time"], *rows])


if __name__ == "__main__":
    main()
