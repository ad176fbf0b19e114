"""How often ubdask calls a result reliable, and how often it is then right.

    python -m benchmarks.calibration hard [NAME...] [--seeds 40]
    python -m benchmarks.calibration generated FIRST COUNT [--crippled]
    python -m benchmarks.calibration uneven FIRST COUNT
    python -m benchmarks.calibration edges FIRST COUNT
    python -m benchmarks.calibration jumps FIRST COUNT
    python -m benchmarks.calibration forecasts FIRST COUNT
    python -m benchmarks.calibration far FIRST COUNT [--outliers] [--emulator on]
    python -m benchmarks.calibration hidden FIRST COUNT
    python -m benchmarks.calibration built-ins [--seeds 100]
    python -m benchmarks.calibration budget [--seconds 10]

Runs have the default settings, unless a stopping rule is given.
"""

import time
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import click
import numpy as np

import ubdask
from benchmarks.problems.cubature import NotConverged
from benchmarks.problems.far_out import KINDS as FAR_KINDS
from benchmarks.problems.far_out import far_out, with_outliers
from benchmarks.problems.forecasts import KINDS as FORECAST_KINDS
from benchmarks.problems.forecasts import forecasting
from benchmarks.problems.generated import FAMILIES, family_of, generate
from benchmarks.problems.hard import HARD
from benchmarks.problems.hidden_sources import KINDS as HIDDEN_KINDS
from benchmarks.problems.hidden_sources import hidden
from benchmarks.problems.known import OUTPUTS, Known
from benchmarks.problems.priors import PRIORS
from benchmarks.problems.uneven import EDGE_KINDS, JUMP_KINDS, KINDS, cut_off, jumping, moving_edge, uneven
from benchmarks.trials import Trial, print_summary, run_trials, trial
from tests.support import exact
from ubdask.cli.printing import print_table

NAMED = HARD | PRIORS | {"cut-off": partial(cut_off, 3), "cut-off-unbounded": partial(cut_off, None)}
CURVED = ("two-decays", "mirrored", "enzyme", "theophylline", "lynx-hare")
BUILT_INS = {"toy": (2.0,), "elliptic": (0.3,), "heat": (100.0, 1.0), "pumping": (400.0,)}


def built_in(name: str) -> Known:
    answer = getattr(exact, name)().at(*BUILT_INS[name])
    return Known(ubdask.load_problem(name), BUILT_INS[name], {key: answer[key] for key in OUTPUTS if key in answer})


def trials_by_kind(
    make: Callable[[int], Known], kinds: Iterable[str], first: int, count: int, **settings: Any
) -> dict[str, list[Trial]]:
    """One run on the problem of each seed. The last group has them all."""
    trials = run_trials([(partial(make, seed), seed) for seed in range(first, first + count)], **settings)
    return {kind: [one for one in trials if one.name == kind] for kind in kinds} | {"all": trials}


def run_options(command: Callable[..., None]) -> Callable[..., None]:
    for option in (
        click.option("--samples", type=int),
        click.option("--solves", type=int),
        click.option("--tolerance", type=float),
        click.option("--budget", help="For each run, such as 30s."),
        click.option("--processes", default=1, help="Runs at a time."),
    ):
        command = option(command)
    return command


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    ubdask.estimate("toy", samples=10)  # imports are start-up


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(NAMED)))
@click.option("--seeds", default=40)
@click.option("--first-seed", default=0)
@run_options
def hard(names: tuple[str, ...], seeds: int, first_seed: int, **settings: Any) -> None:
    """The curved and hierarchical problems, or those named, over many seeds."""
    every = range(first_seed, first_seed + seeds)
    groups = {name: run_trials([(NAMED[name], seed) for seed in every], **settings) for name in names or CURVED}
    print_summary(groups, limit=4.5)


@main.command()
@click.argument("first", type=int)
@click.argument("count", type=int)
@click.option("--family", "families", multiple=True, type=click.Choice(list(FAMILIES)), help="Only these.")
@click.option("--crippled", is_flag=True, help="With a pilot that does not explore, to test the alarms.")
@run_options
def generated(first: int, count: int, families: tuple[str, ...], crippled: bool, **settings: Any) -> None:
    """One run on each of COUNT generated problems, from the seed FIRST."""
    seeds = []
    for seed in (seed for seed in range(first, first + count) if family_of(seed) in (families or FAMILIES)):
        try:
            generate(seed)
            seeds.append(seed)
        except NotConverged as error:
            click.echo(f"{family_of(seed)} {seed} is left out, since it has no exact answer: {error}")
    options = {"exploration": "none"} if crippled else None
    trials = run_trials([(partial(generate, seed), seed) for seed in seeds], options=options, **settings)
    groups = {name: [one for one in trials if family_of(one.seed) == name] for name in FAMILIES}
    groups |= {"with levels": [one for one in trials if one.name.endswith("levels")], "all": trials}
    print_summary({name: group for name, group in groups.items() if group})


@main.command("uneven")
@click.argument("first", type=int)
@click.argument("count", type=int)
@run_options
def uneven_solvers(first: int, count: int, **settings: Any) -> None:
    """One run on each of COUNT solvers that converge unevenly, from the seed FIRST."""
    print_summary(trials_by_kind(uneven, KINDS, first, count, **settings))


@main.command()
@click.argument("first", type=int)
@click.argument("count", type=int)
@run_options
def edges(first: int, count: int, **settings: Any) -> None:
    """One run on each of COUNT solvers that fail beyond an edge which moves with the mesh, from the seed FIRST."""
    print_summary(trials_by_kind(moving_edge, EDGE_KINDS, first, count, **settings))


@main.command()
@click.argument("first", type=int)
@click.argument("count", type=int)
@run_options
def jumps(first: int, count: int, **settings: Any) -> None:
    """One run on each of COUNT solvers that jump or have a second basin, from the seed FIRST."""
    print_summary(trials_by_kind(jumping, JUMP_KINDS, first, count, **settings))


@main.command()
@click.argument("first", type=int)
@click.argument("count", type=int)
@run_options
def forecasts(first: int, count: int, **settings: Any) -> None:
    """One run on each of COUNT problems whose forecast is rare, jumps or converges slowly, from the seed FIRST."""
    groups = trials_by_kind(forecasting, FORECAST_KINDS, first, count, **settings)
    rows = [["", "runs", "reliable", "quantities", "vouched for", "covered", "largest z", "solves", "rounds"]]
    for kind, group in groups.items():
        z, results = np.abs([z for one in group for z in one.vouched]), [one.result for one in group if one.result]
        counts = [len(group), sum(one.reliable for one in group), sum(len(one.quantities) for one in results), len(z)]
        medians = [np.median([getattr(one, key) or 0 for one in results]) for key in ("solves", "rounds")]
        rows.append(
            [kind, *map(str, counts), f"{np.mean(z <= 1.96):.1%}", f"{z.max():.1f}", *map("{:g}".format, medians)]
        )
    print_table(rows)


@main.command()
@click.argument("first", type=int)
@click.argument("count", type=int)
@click.option("--outliers", is_flag=True, help="With the mode within the prior, and true outliers.")
@click.option("--emulator", default="auto", type=click.Choice(["auto", "on", "off"]))
@run_options
def far(first: int, count: int, outliers: bool, emulator: str, **settings: Any) -> None:
    """One run on each of COUNT problems whose mode is 4 to 10 prior sds out, from the seed FIRST."""
    make = with_outliers if outliers else far_out
    print_summary(trials_by_kind(make, FAR_KINDS, first, count, options={"emulator": emulator}, **settings))


@main.command("hidden")
@click.argument("first", type=int)
@click.argument("count", type=int)
@run_options
def hidden_sources(first: int, count: int, **settings: Any) -> None:
    """One run on each of COUNT problems in which most of the prior predicts nothing, from the seed FIRST."""
    print_summary(trials_by_kind(hidden, HIDDEN_KINDS, first, count, **settings))


@main.command("built-ins")
@click.argument("names", nargs=-1, type=click.Choice(list(BUILT_INS)))
@click.option("--seeds", default=100)
@run_options
def built_ins(names: tuple[str, ...], seeds: int, **settings: Any) -> None:
    """False alarms and coverage on easy problems."""
    runs = {name: [(partial(built_in, name), seed) for seed in range(seeds)] for name in names or BUILT_INS}
    groups = {name: run_trials(each, **settings) for name, each in runs.items()}
    print_summary(groups | {"all": [one for group in groups.values() for one in group]})


def error_and_length(name: str, seed: int, **rule: float) -> tuple[float, float]:
    """The gradient's largest error, and wall seconds, which are what a budget counts."""
    known, started = built_in(name), time.perf_counter()
    done = trial(lambda: known, seed, rule)
    length = time.perf_counter() - started
    click.echo(f"{done}; {length:.1f} s of wall time with {rule}")
    if done.result is None or None in (done.result.gradient_se or [None]):
        raise click.ClickException("that run has no error to compare")
    return max(done.result.gradient_se), length


@main.command()
@click.argument("names", nargs=-1, type=click.Choice(list(BUILT_INS)))
@click.option("--seconds", default=10.0, help="The budget.")
@click.option("--seed", default=0)
def budget(names: tuple[str, ...], seconds: float, seed: int) -> None:
    """A run with only a budget, against the best run with a tolerance.

    The tolerance is halved until a run takes half the budget, and each error is scaled to the budget as 1/√time.
    A tolerance that is out of reach ends after twice the budget.
    """
    rows = [["", "error with a budget", "best with a tolerance", "ratio"]]
    for name in names or BUILT_INS:
        error, spent = error_and_length(name, seed, budget=seconds)
        tolerance, length, scaled = 8 * error, 0.0, []
        while length < spent / 2:
            reached, length = error_and_length(name, seed, tolerance=tolerance, budget=2 * seconds)
            scaled.append(reached * np.sqrt(length / spent))
            tolerance = min(tolerance, reached) / 2
        rows.append([name, f"{error:.2g}", f"{min(scaled):.2g}", f"{error / min(scaled):.2f}"])
    print_table(rows)


if __name__ == "__main__":
    main()
