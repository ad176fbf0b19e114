"""Hundreds to 100,000 unknowns on a small budget of solves: misses, coverage, and the cost of size.

    python -m benchmarks.many_unknowns valleys [--first SEED] [--count 20]
    python -m benchmarks.many_unknowns freyberg FOLDER [NAME...]
    python -m benchmarks.many_unknowns peers [--first SEED] [--count 20] [--unknowns 400]
    python -m benchmarks.many_unknowns coverage [--first SEED] [--count 100] [--solves 1000]
    python -m benchmarks.many_unknowns size [--first SEED] [--count 5]

Each seed is a new truth with new data, but for the valleys. A miss is a root mean square, in exact posterior sds.
The tables go to standard output, and a line for each run to standard error.
"""

import resource
import sys
import time
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np

import ubdask
from benchmarks.peers.with_smoother import smooth
from benchmarks.problems import freyberg as freyberg_cases
from benchmarks.problems.many_unknowns import KINDS, Case, Exact, far_from_linear, linear, two_modes
from benchmarks.problems.many_unknowns.upland import Upland
from benchmarks.problems.many_unknowns.valley import Valley
from ubdask.arrays import Floats

SIZES, MOST_EXACT = (100, 200, 400, 1000, 5000), 400
USUAL_ROUNDS = 4  # of ES-MDA, as in Emerick and Reynolds (2013)
TRUSTED = ("approximate", "reliable")
# A result is wrong if a forecast's mean, or the unknowns' in root mean square, misses by this many stated errors.
WRONG = 3.0
MISSES = ["forecasts' miss", "unknowns' miss", "forecasts' sd ratio", "unknowns' sd ratio"]


class Trial(NamedTuple):
    """Whatever the result lacks is NaN in `found` and `intervals`, and so covers nothing."""

    case: Case
    verdict: str
    found: Exact
    intervals: Floats
    solves: int
    rounds: int


def verdict_of(result: ubdask.Result) -> str:
    if result.reliable:
        return "reliable"
    return "approximate" if result.approximate else "rough" if result.rough else "not reliable"


def trial(case: Case, solves: int, seed: int | None = None) -> Trial:
    started, names = time.process_time(), case.forecast_names
    try:
        result = ubdask.estimate(case.problem, solves=solves, seed=case.seed if seed is None else seed)
    except ubdask.UbdaskError as error:
        click.echo(f"{case.name}: failed: {str(error).splitlines()[0]}", err=True)
        nothing = Exact(*[np.full(1, np.nan)] * len(Exact._fields))
        return Trial(case, "failed", nothing, np.full((len(names), 2), np.nan), 0, 0)

    def forecasts(values: dict[str, Any]) -> Floats:
        return np.array([values.get(name) for name in names], dtype=float)

    def unknowns(values: list | None) -> Floats:
        return np.array(values or [None] * case.size, dtype=float)

    found = Exact(
        forecasts(result.quantities),
        forecasts(result.quantities_sd),
        unknowns(result.posterior_mean),
        unknowns(result.posterior_sd),
        forecasts(result.quantities_se),
        unknowns(result.posterior_mean_se),
    )
    intervals = np.array([result.quantities_interval.get(name) or [None, None] for name in names], dtype=float)
    done = Trial(case, verdict_of(result), found, intervals, result.solves or 0, result.rounds or 0)
    seconds = time.process_time() - started
    click.echo(f"{case.name}: {done.verdict}, {done.solves} solves, {done.rounds} rounds, {seconds:.1f} s", err=True)
    return done


def print_markdown(heads: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in (heads, ["---"] * len(heads), *rows):
        click.echo(f"| {' | '.join(map(str, row))} |")
    click.echo()


def rms(values: Any) -> float:
    return float(np.sqrt(np.mean(np.square(values))))


def share(groups: Sequence[Any]) -> str:
    """Each group counts once, whatever its size."""
    return f"{np.mean([np.mean(group) for group in groups]):.1%}" if groups else ""


def miss_cells(pairs: Sequence[tuple[Exact, Exact]]) -> list[str]:
    """`MISSES`, from pairs of what was found and what is right. A ratio is the median, with the outer deciles."""
    if not pairs:
        return [""] * len(MISSES)
    misses = [
        rms([rms((found.forecast_mean - right.forecast_mean) / right.forecast_sd) for found, right in pairs]),
        rms([rms((found.mean - right.mean) / right.sd) for found, right in pairs]),
    ]
    ratios = [
        np.concatenate([found.forecast_sd / right.forecast_sd for found, right in pairs]),
        np.concatenate([found.sd / right.sd for found, right in pairs]),
    ]
    spreads = ["{:.2f} ({:.2f}-{:.2f})".format(*np.quantile(each, [0.5, 0.1, 0.9])) for each in ratios]
    return [f"{miss:.2f}" for miss in misses] + spreads


def z_scores(one: Trial) -> tuple[Floats, Floats]:
    """The forecasts' and the unknowns' misses, in the errors of both sides."""
    found, right = one.found, one.case.exact()
    return (
        np.abs(found.forecast_mean - right.forecast_mean) / np.hypot(found.forecast_se, right.forecast_se),
        np.abs(found.mean - right.mean) / np.hypot(found.se, right.se),
    )


def is_wrong(one: Trial) -> bool:
    forecasts, unknowns = z_scores(one)
    return not (forecasts.max() <= WRONG and rms(unknowns) <= WRONG)


def holds_truth(one: Trial) -> Floats:
    return (one.intervals[:, 0] <= one.case.true_forecasts) & (one.case.true_forecasts <= one.intervals[:, 1])


def print_coverage(groups: dict[str, list[Trial]]) -> None:
    """All but the counts are of the approximate and reliable results, and from `compared` on, of the small ones."""
    rows = []
    for name, trials in groups.items():
        trusted = [one for one in trials if one.verdict in TRUSTED]
        small = [one for one in trusted if one.case.size <= MOST_EXACT]
        scores = [z_scores(one) for one in small]
        cells = [name, len(trials), share([one.verdict in TRUSTED for one in trials])]
        cells += [sum(one.verdict == verdict for one in trials) for verdict in (*TRUSTED, "failed")]
        cells += [share([holds_truth(one) for one in trusted]), len(small)]
        cells += [share([z[part] <= 1.96 for z in scores]) for part in (0, 1)]
        cells += [sum(map(is_wrong, small)), *miss_cells([(one.found, one.case.exact()) for one in small])[:2]]
        rows.append(cells)
    heads = ["", "runs", "approximate or reliable", *TRUSTED, "failed", "intervals hold the truth", "compared"]
    print_markdown([*heads, "forecasts' errors cover", "unknowns' errors cover", "wrong", *MISSES[:2]], rows)


def by_smoother(case: Case, solves: int, rounds: int, seed: int) -> Exact:
    return Exact(*smooth(case, solves, rounds, seed))


def compared(name: str, solves: int, runs: Sequence[tuple[Case, int]]) -> list[list[object]]:
    """Rows for ubdask, and for ES-MDA with the same budget: in as many rounds as ubdask took, and in its usual four."""
    trials = [trial(case, solves, seed) for case, seed in runs]
    verdicts = ", ".join(f"{count} {word}" for word, count in Counter(one.verdict for one in trials).most_common())
    # A rough answer counts too, since the peer gives no verdict.
    misses = miss_cells([(one.found, one.case.exact()) for one in trials if one.verdict != "failed"])
    rounds = int(np.median([one.rounds for one in trials]))
    rows: list[list[object]] = [[name, f"{solves:,}", f"ubdask: {verdicts}", rounds, *misses]]
    for count in sorted({rounds, USUAL_ROUNDS}):
        pairs = [(by_smoother(case, solves, count, seed), case.exact()) for case, seed in runs]
        rows.append(["", "", "ES-MDA", count, *miss_cells(pairs)])
    return rows


def watched_estimate(unknowns: int, seed: int, solves: int) -> list[str]:
    """For a process of its own. The pauses are those between the forward model's calls."""
    case, calls = linear(unknowns, seed=seed), []

    def forward(u: Floats) -> Floats:
        began, outputs = time.perf_counter(), case.forward(u)
        calls.append((began, time.perf_counter()))
        return outputs

    started = time.perf_counter()
    try:
        case.problem = case.problem_with(forward)
    except ubdask.InputError as error:
        return [f"refused: {error}", *[""] * 8]
    done, ended = trial(case, solves), time.perf_counter()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    before, *between, after = np.diff([started, *np.ravel(calls or [ended] * 2), ended])[::2]
    miss = rms((done.found.forecast_mean - (right := case.exact()).forecast_mean) / right.forecast_sd)
    seconds = [f"{each:.1f}" for each in (max(between, default=0), before, after, ended - started)]
    return [done.verdict, str(done.solves), str(done.rounds), f"{peak / 1e9:.2f}", *seconds, f"{miss:.2f}"]


def fitted_noise(unknowns: int, seed: int, solves: int) -> list[object]:
    """From a precision ten times off, above and below in turn."""
    case = linear(unknowns, seed=seed)
    best = case.best_precision() ** -0.5
    try:
        result = ubdask.fit(case.problem, best**-2 * (10 if seed % 2 else 0.1), solves=solves, seed=seed)
    except ubdask.UbdaskError as error:
        return [f"failed: {str(error).splitlines()[0]}", "", f"{best:.4f}", "", ""]
    found = (result.theta[0] or np.nan) ** -0.5
    return [verdict_of(result), result.solves, f"{best:.4f}", f"{found:.4f}", f"{found / best - 1:+.1%}"]


def seed_options(count: int) -> Callable:
    first = click.option("--first", default=0, help="The first seed.")
    return lambda command: first(click.option("--count", default=count, help="Of seeds.")(command))


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    pass


@main.command()
@seed_options(20)
def valleys(first: int, count: int) -> None:
    """One truth for each, and many seeds of the methods."""
    rows = []
    for name, solves in (("valley", 500), ("valley", 5000), ("rough valley", 640), ("rough valley", 3000)):
        case = Valley(name)
        rows += compared(name, solves, [(case, seed) for seed in range(first, first + count)])
    print_markdown(["", "solves", "", "rounds", *MISSES], rows)


@main.command()
@seed_options(20)
@click.option("--unknowns", default=MOST_EXACT)
@click.option("--solves", default=1000)
def peers(first: int, count: int, unknowns: int, solves: int) -> None:
    """Four more kinds of model."""
    rows = []
    for kind, make in (KINDS | {"upland": Upland}).items():
        rows += compared(kind, solves, [(make(unknowns, seed), seed) for seed in range(first, first + count)])
    print_markdown(["", "solves", "", "rounds", *MISSES], rows)


@main.command()
@click.argument("folder", type=click.Path(path_type=Path))
@click.argument("names", nargs=-1)
@click.option("--seed", default=0)
def freyberg(folder: Path, names: tuple[str, ...], seed: int) -> None:
    """1,000 solves of MODFLOW 6 for each case. The cases and the runs' stores go in FOLDER."""
    rows = []
    for name, (problem, truths) in freyberg_cases.cases(folder).items():
        if name in names or not names:
            result = ubdask.estimate(problem, solves=1000, seed=seed, store=folder / f"{name}.zarr")
            click.echo(result, err=True)
            ends = [(*result.quantities_interval[key], truth) for key, truth in truths.items()]
            intervals = ["{:.4g} to {:.4g} ({:.4g})".format(*each) for each in ends]
            kept = result.realisations or {"count": 0, "phi": [np.nan] * 3}
            spent = [verdict_of(result), result.solves, result.rounds]
            rows.append([name, *spent, *intervals, kept["count"], f"{kept['phi'][1]:.0f}"])
    print_markdown(["", "verdict", "solves", "rounds", *freyberg_cases.FORECASTS, "realisations", "median phi"], rows)


@main.command()
@seed_options(100)
@click.option("--solves", default=1000)
def coverage(first: int, count: int, solves: int) -> None:
    """The seeds take the kinds and sizes in turn. A fifth as many go to each problem that no linearisation fits."""
    makers, seeds = list(KINDS.values()), range(first, first + count)
    trials = [trial(makers[seed % len(makers)](SIZES[seed % len(SIZES)], seed), solves) for seed in seeds]
    groups = {kind: [one for one in trials if one.case.kind == kind] for kind in KINDS}
    groups |= {f"{size:,} unknowns": [one for one in trials if one.case.size == size] for size in SIZES}
    groups |= {"all": trials, "approximate alone": [one for one in trials if one.verdict == "approximate"]}
    traps = {
        make.__name__: [trial(make(SIZES[seed % 3], seed), solves) for seed in seeds[: max(count // 5, 2)]]
        for make in (two_modes, far_from_linear)
    }
    print_coverage(groups | traps)
    rows = []
    for one in (one for trials in traps.values() for one in trials):
        judged = ["", ""]
        if one.verdict in TRUSTED:
            judged = [f"{z_scores(one)[0].max():.1f}", "WRONG" if is_wrong(one) else "right"]
        rows.append([one.case.name, one.verdict, *miss_cells([(one.found, one.case.exact())]), *judged])
    print_markdown(["", "verdict", *MISSES, "forecasts' largest z", ""], rows)


@main.command()
@seed_options(5)
@click.option("--fitted", default=20_000, help="Unknowns of the fits.")
@click.option("--largest", default=100_000, help="Unknowns of the one run whose memory and pauses are measured.")
def size(first: int, count: int, fitted: int, largest: int) -> None:
    """A linear model of 30 observations, with 1,000 solves."""
    # First, since a child's peak of memory starts from its parent's.
    with ProcessPoolExecutor(1, get_context("spawn")) as child:
        watched = child.submit(watched_estimate, largest, first, 1000).result()
    seconds = ["longest s between rounds", "s before the first", "s after the last", "s in all"]
    heads = ["unknowns", "verdict", "solves", "rounds", "peak GB", *seconds, MISSES[0]]
    print_markdown(heads, [[f"{largest:,}", *watched]])
    rows = [[f"{fitted:,}", seed, *fitted_noise(fitted, seed, 1000)] for seed in range(first, first + count)]
    print_markdown(["unknowns", "seed", "verdict", "solves", "best noise sd", "fitted", "off by"], rows)


if __name__ == "__main__":
    main()
