"""`reproduce`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ubdask.cli import options


@click.command()
@click.option("--quick", is_flag=True, help="Shorter runs, for a first look.")
@click.option("--output", default="reproduction.html", show_default=True, metavar="FILE", help="The new report.")
@click.option("--seed", type=click.IntRange(0, 2**63 - 1), default=0, metavar="S", help="Default: 0.")
@options.cluster
def reproduce(quick: bool, output: str, seed: int, **given: Any) -> None:
    """Run the paper's experiments, and set its claims beside what they measure.

    This writes the seven figures of its section 5, with the default method added, as one HTML page, and their
    numbers to a JSON file of the same name.
    """
    from ubdask.cluster.connect import open_client
    from ubdask.experiments.programme import FULL, QUICK
    from ubdask.experiments.reproduce import check_destination, measure_all, write_report

    page, effort = Path(output), QUICK if quick else FULL
    check_destination(page)
    with open_client(options.take_cluster_choice(given)) as client:
        found = measure_all(effort, seed, client, partial(click.echo, err=True))
    for claim in write_report(page, found, effort, seed):
        click.echo(f"{claim.claim}: {claim.verdict}.\n  {claim.measured}")
    click.echo(f"Wrote {page} and {page.with_suffix('.json')}")


COMMANDS = (reproduce,)
