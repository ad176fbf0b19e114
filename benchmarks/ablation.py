"""What each of the pilot's mechanisms and each allowance is for: the development problems, with it and without it.

    python -m benchmarks.ablation [MECHANISM...]

Runs are seeded, so only those that reach a mechanism are repeated without it. An allowance changes no run here, and is
taken out of the error bars afterwards.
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

from benchmarks import dear
from benchmarks.problems.dear import DEAR
from benchmarks.problems.generated import generate
from benchmarks.problems.hard import HARD
from benchmarks.problems.hidden import needle, two_periods
from benchmarks.problems.known import OUTPUTS, Known
from benchmarks.problems.uneven import jumping, moving_edge, uneven
from benchmarks.trials import WRONG, Trial, trial
from ubdask.cli.printing import print_table
from ubdask.estimators.coordinates import Coordinates
from ubdask.estimators.levels import convergence
from ubdask.estimators.modes import multistart
from ubdask.estimators.planning import sizing, stages
from ubdask.estimators.proposals import adaptation, components, mode_search
from ubdask.estimators.proposals.findings import Ending
from ubdask.estimators.sampling.allowances import Allowance
from ubdask.estimators.surrogates.process import learner, progress, search, training
from ubdask.estimators.survey import levels, proposal_check

Run = tuple[Callable[[], Known], int, dict[str, Any]]
WITHOUT = {"samples": 1000, "options": {"emulator": "off"}}
# An error budget's shares are rounded, and one of 1 may stand for this much less.
_ROUNDING = 5e-4


def _seeded(make: Callable[[int], Known], seeds: Sequence[int], settings: dict[str, Any] = WITHOUT) -> list[Run]:
    return [(partial(make, seed), seed, settings) for seed in seeds]


def _slow(seed: int) -> Known:
    name = ("pumping", "hot-plate", "aquifer", "lynx", "decay-with-levels")[seed % 5]
    right = dear.answer(name)
    return Known(DEAR[name]().problem(), (right["theta"],), {key: right[key] for key in OUTPUTS if key in right})


PROBLEMS: dict[str, list[Run]] = {
    "curved": _seeded(generate, range(72))
    + [(HARD[name], seed, WITHOUT) for name in ("two-decays", "mirrored", "enzyme") for seed in range(4)],
    "many peaks": _seeded(generate, range(900, 930)),
    "needles": _seeded(needle, range(40)),
    "two periods": _seeded(two_periods, range(10)),
    "ridge with levels": [(partial(generate, 62), seed, WITHOUT) for seed in range(20)],
    "uneven": _seeded(uneven, range(60)),
    "edges": _seeded(moving_edge, range(24)),
    "emulated, curved": _seeded(generate, range(24), {"solves": 600, "samples": 48}),
    "emulated, jumps": _seeded(jumping, range(16), {"solves": 600, "samples": 48}),
    "emulated, edges": _seeded(moving_edge, range(24), {"solves": 1000}),
    "emulated, smooth": _seeded(_slow, range(20), {"samples": 32, "options": {"emulator": "on"}}),
}


class Mechanism(NamedTuple):
    """The function `name` of a module or a class, and what does nothing in its place."""

    problems: str
    module: ModuleType | type
    name: str
    without: Callable[..., Any]


def _not_integrated(target, found, streams, explore):
    return replace(found, tried_integrating=True).ended(Ending.FAILED)


def _no_lacking_modes(population, model, modes, random):
    return population, modes.z[:0].T


MECHANISMS = {
    "screened starts": Mechanism("needles", multistart, "_highest", lambda z, heights, count: z[:count]),
    "ridge continuation": Mechanism("curved", adaptation, "continue_ridges", lambda *given: given[2][:0]),
    "births at heavy draws": Mechanism("curved", adaptation, "_hottest", lambda *given: np.arange(0)),
    "Rao-Blackwellisation": Mechanism("curved", stages, "integrate_out", _not_integrated),
    "scanning": Mechanism("many peaks", mode_search, "rough_axes", lambda *given: []),
    "twins": Mechanism("two periods", mode_search, "with_twins", lambda log_posterior, modes, rough: modes),
    "correcting a coarse level": Mechanism("uneven", mode_search, "try_correcting", lambda *given: None),
    "refitting after the survey": Mechanism("edges", sizing, "refitted", lambda *given: None),
    "stopping at a wall": Mechanism("edges", components, "_short_of_walls", lambda chart, offsets: offsets),
    "checking a ridge's ends": Mechanism("ridge with levels", proposal_check, "_largest_change", lambda *given: 0.0),
    "measuring more levels": Mechanism("uneven", sizing, "_level_worth_measuring", lambda *given: None),
    "checking finer levels": Mechanism("uneven", levels, "affordable_levels", lambda *given, **more: range(0)),
    "allowing for a later jump": Mechanism("uneven", convergence, "jump_shares", lambda sizes: 0 * sizes[1:]),
    "draws at lacking modes": Mechanism("emulated, curved", search, "with_lacking_modes", _no_lacking_modes),
    "training on after a review": Mechanism("emulated, curved", learner, "_training_on", lambda *given: None),
    "spare solves": Mechanism("emulated, jumps", progress, "spare_solves", lambda now: 0),
    "logs of the inputs": Mechanism("emulated, curved", Coordinates, "choices", lambda t: [Coordinates.of(t)]),
    "the posterior's axes": Mechanism("emulated, smooth", training, "_principal_axes", lambda z: np.eye(z.shape[1])),
    "widening for a new level": Mechanism("emulated, smooth", search, "_shift_of_limit", lambda *given: 0.0),
    "keeping off failures": Mechanism("emulated, edges", search, "_off_failures", lambda *given: lambda z: 0 * z[0]),
}


def with_everything(run: Run, mechanisms: dict[str, Mechanism]) -> tuple[Trial, set[str]]:
    """And the mechanisms that it reached."""
    with ExitStack() as stack:
        spies = {
            label: stack.enter_context(mock.patch.object(one.module, one.name, wraps=getattr(one.module, one.name)))
            for label, one in mechanisms.items()
        }
        return trial(*run), {label for label, spy in spies.items() if spy.called}


def without_allowance(done: Trial, kind: str) -> Trial | None:
    """The same run with larger misses. None if the allowance is under a tenth of each squared error."""
    budget, z = (done.result and done.result.error_budget) or {}, dict(done.z)
    shares = {name: np.array(budget[name].get(kind, 0), dtype=float) for name in z if name != "quantities" and budget}
    z |= {name: z[name] / np.sqrt(1 + _ROUNDING - share) for name, share in shares.items()}
    return done._replace(z=z) if any((share > 0.1).any() for share in shares.values()) else None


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
    rows, whole = [["without", "runs", "reliable", "wrong and reliable", "error", "cost"]], []
    for kind, runs in PROBLEMS.items():
        mechanisms = {label: MECHANISMS[label] for label in labels or MECHANISMS if MECHANISMS[label].problems == kind}
        usual = [(run, *with_everything(run, mechanisms)) for run in runs if mechanisms]
        whole += [done for _, done, _ in usual]
        for label, one in mechanisms.items():
            with mock.patch.object(one.module, one.name, one.without):
                rows.append(row(label, [(done, trial(*run)) for run, done, reached in usual if label in reached]))
            click.echo(rows[-1], err=True)
    for allowance in Allowance.__subclasses__():
        pairs = [(done, without) for done in whole if (without := without_allowance(done, allowance.kind))]
        rows.append(
            [*row(f"allowance {allowance.kind}", pairs)[:4], "", ""] if pairs else [allowance.kind, "0", *[""] * 4]
        )
    print_table(rows)


if __name__ == "__main__":
    main()
