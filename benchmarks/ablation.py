"""What each of the pilot's mechanisms is for: the calibration problems, with it and without it.

    python -m benchmarks.ablation [MECHANISM...]

Runs are seeded, so only those that reach a mechanism are repeated without it.
"""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple
from unittest import mock

import click
import numpy as np

from benchmarks.problems.generated import generate
from benchmarks.problems.hard import HARD
from benchmarks.problems.hidden import needle, two_periods
from benchmarks.problems.known import Known
from benchmarks.problems.uneven import moving_edge, uneven
from benchmarks.trials import WRONG, Trial, trial
from ubdask.cli.printing import print_table
from ubdask.estimators.modes import multistart
from ubdask.estimators.planning import sizing
from ubdask.estimators.planning import stages as planning
from ubdask.estimators.proposals import adaptation, components, mode_search
from ubdask.estimators.proposals.findings import SHAPING
from ubdask.estimators.survey import edges, proposal_check
from ubdask.estimators.survey import levels as convergence

Run = tuple[Callable[[], Known], int]


def _seeded(make: Callable[[int], Known], seeds: Sequence[int]) -> list[Run]:
    return [(partial(make, seed), seed) for seed in seeds]


PROBLEMS: dict[str, list[Run]] = {
    "curved": _seeded(generate, range(72))
    + [(HARD[name], seed) for name in ("two-decays", "mirrored", "enzyme") for seed in range(4)],
    "many peaks": _seeded(generate, range(900, 930)),
    "needles": _seeded(needle, range(40)),
    "two periods": _seeded(two_periods, range(10)),
    "ridge with levels": [(partial(generate, 62), seed) for seed in range(20)],
    "uneven": _seeded(uneven, range(60)),
    "edges": _seeded(moving_edge, range(24)),
}


class Mechanism(NamedTuple):
    """The function `name` of `module`, and what does nothing in its place."""

    problems: str
    module: ModuleType
    name: str
    without: Callable[..., Any]


def _not_integrated(target, found, streams, explore):
    return replace(found, stage=SHAPING, tried_integrating=True)


MECHANISMS = {
    "screened starts": Mechanism("needles", multistart, "_highest", lambda z, heights, count: z[:count]),
    "ridge continuation": Mechanism("curved", adaptation, "continue_ridges", lambda *given: given[2][:0]),
    "births at heavy draws": Mechanism("curved", adaptation, "_hottest", lambda *given: np.arange(0)),
    "shortened components": Mechanism("curved", components, "_cut_to_fit", lambda chart, _: np.ones_like(chart.means)),
    "Rao-Blackwellisation": Mechanism("curved", planning, "integrate_out", _not_integrated),
    "scanning": Mechanism("many peaks", mode_search, "rough_axes", lambda *given: []),
    "twins": Mechanism("two periods", mode_search, "with_twins", lambda log_posterior, modes, rough: modes),
    "correcting a coarse level": Mechanism("uneven", mode_search, "try_correcting", lambda *given: None),
    "refitting after the survey": Mechanism("edges", sizing, "refitted", lambda *given: None),
    "checking a ridge's ends": Mechanism("ridge with levels", proposal_check, "_largest_change", lambda *given: 0.0),
    "measuring more levels": Mechanism("uneven", sizing, "_level_worth_measuring", lambda *given: None),
    "checking finer levels": Mechanism("uneven", convergence, "affordable_levels", lambda *given: range(0)),
    "allowing for a later jump": Mechanism("uneven", convergence, "_hidden_error", lambda *given: 0.0),
    "bisecting an edge": Mechanism("edges", edges, "_rays", lambda *given: (np.zeros(0), np.zeros(0))),
}


def with_everything(run: Run, mechanisms: dict[str, Mechanism]) -> tuple[Trial, set[str]]:
    """And the mechanisms that it reached."""
    with ExitStack() as stack:
        spies = {
            label: stack.enter_context(mock.patch.object(one.module, one.name, wraps=getattr(one.module, one.name)))
            for label, one in mechanisms.items()
        }
        return trial(*run, {}), {label for label, spy in spies.items() if spy.called}


def _error(done: Trial) -> float:
    """Of a usual posterior mean, in its sds."""
    if done.result is None:
        return np.nan
    return float(np.median(np.array(done.result.posterior_mean_se, float) / np.array(done.result.posterior_sd, float)))


def row(label: str, pairs: list[tuple[Trial, Trial]]) -> list[str]:
    """Counts are with the mechanism and then without it. Ratios are geometric means, of without over with."""

    def count(holds: Callable[[Trial], bool]) -> str:
        return " → ".join(str(sum(map(holds, side))) for side in zip(*pairs, strict=True))

    def ratio(of: Callable[[Trial], float]) -> str:
        return f"{np.exp(np.nanmean(np.log([of(without) / of(usual) for usual, without in pairs]))):.2g}"

    counts = count(lambda done: done.reliable), count(lambda done: done.reliable and done.worst > WRONG)
    ratios = ratio(_error), ratio(lambda done: done.result.cost if done.result else np.nan)
    return [label, str(len(pairs)), *counts, *ratios]


@click.command(help=__doc__.splitlines()[0])
@click.argument("labels", nargs=-1, type=click.Choice(list(MECHANISMS)))
def main(labels: tuple[str, ...]) -> None:
    rows = [["without", "runs", "reliable", "wrong and reliable", "error", "cost"]]
    for kind, runs in PROBLEMS.items():
        mechanisms = {label: MECHANISMS[label] for label in labels or MECHANISMS if MECHANISMS[label].problems == kind}
        usual = [(run, *with_everything(run, mechanisms)) for run in runs if mechanisms]
        for label, one in mechanisms.items():
            with mock.patch.object(one.module, one.name, one.without):
                rows.append(row(label, [(done, trial(*run, {})) for run, done, reached in usual if label in reached]))
            click.echo(rows[-1], err=True)
    print_table(rows)


if __name__ == "__main__":
    main()
