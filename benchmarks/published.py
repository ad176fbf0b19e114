"""Published ODE models from the PEtab benchmark collection, with the noise held at its nominal values.

python -m benchmarks.published evidence [AUTHOR...] [--seeds 10]
python -m benchmarks.published peers [AUTHOR...]
"""

from functools import partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import click
import numpy as np

import ubdask
from benchmarks.peers.launch import folder_option, run_peer
from benchmarks.problems.known import Known, reference_file
from benchmarks.trials import run_trials
from ubdask.cli.printing import print_table


class Published(NamedTuple):
    """The log evidence with its own `doubt`, and the `error` that a run should reach within so many `solves`."""

    log_evidence: float
    doubt: float
    error: float
    solves: int


PUBLISHED = {
    "Boehm": Published(-158.45, 0.01, 0.02, 30_000),
    "Bruno": Published(-19.303, 0.007, 0.02, 10_000),
    "Rahman": Published(-33.36, 0.05, 0.05, 100_000),
    "Armistead": Published(279.11, 0.05, 0.05, 100_000),
}
authors_argument = click.argument("authors", nargs=-1, type=click.Choice(list(PUBLISHED)))


def yaml_of(author: str) -> Path:
    folder = next(reference_file("petab/collection").glob(f"{author}_*"))
    return folder / f"{folder.name}.yaml"


def known(author: str) -> Known:
    answer = {"log_evidence": PUBLISHED[author].log_evidence, "log_evidence_se": PUBLISHED[author].doubt}
    return Known(ubdask.load_problem(yaml_of(author), noise="nominal"), (), answer)


@click.group(help=__doc__.splitlines()[0])
def main() -> None:
    pass


@main.command()
@authors_argument
@click.option("--seeds", default=10)
@click.option("--first-seed", default=0)
@click.option("--processes", default=1, help="Runs at a time.")
@click.option("--solves", type=int, help="In place of each problem's own budget.")
@click.option("--tolerance", type=float, help="In place of each problem's own error.")
def evidence(
    authors: tuple[str, ...], seeds: int, first_seed: int, processes: int, solves: int | None, tolerance: float | None
) -> None:
    """Each run has its error as a tolerance, and its solves as a budget. Solves and errors are medians."""
    rows = [["", "reliable", "and within 4 errors", "and to its error", "error", "solves", "CPU s"]]
    for author in authors or PUBLISHED:
        goal, runs = PUBLISHED[author], [(partial(known, author), first_seed + seed) for seed in range(seeds)]
        trials = run_trials(runs, processes, tolerance=tolerance or goal.error, solves=solves or goal.solves)
        results = [one.result for one in trials if one.result]
        right = [one.result.log_evidence_se for one in trials if one.reliable and one.worst < 4]
        counts = sum(one.reliable for one in trials), len(right), sum(error <= goal.error for error in right)
        error, spent = np.median([(each.log_evidence_se or np.inf, each.solves) for each in results], axis=0)
        seconds = np.median([one.seconds for one in trials])
        rows.append([author, *(f"{count} of {seeds}" for count in counts), f"{error:.2g}", f"{spent:,.0f}"])
        rows[-1].append(f"{seconds:.0f}")
    print_table(rows)


@main.command()
@authors_argument
@click.option("--library", "libraries", multiple=True, type=click.Choice(["nautilus", "pocoMC"]))
@click.option("--seed", default=0)
@folder_option
def peers(authors: tuple[str, ...], libraries: tuple[str, ...], seed: int, folder: Path) -> None:
    """The same log evidence by nautilus and pocoMC, which call the same solver."""
    rows = [["", "", "miss", "stated error", "solves", "CPU s"]]
    for author, library in product(authors or PUBLISHED, libraries or ("nautilus", "pocoMC")):
        found = run_peer(f"{library} on PEtab", folder, library, yaml_of(author), seed)
        miss = found["value"] - PUBLISHED[author].log_evidence
        rows.append([author, library, f"{miss:+.3f}", f"{found['error']:.3f}", f"{found['solves']:,}"])
        rows[-1].append(f"{found['seconds']:.0f}")
        click.echo(rows[-1], err=True)
    print_table(rows)


if __name__ == "__main__":
    main()
