"""`compare`."""

import json

import click

from ubdask.cli import options
from ubdask.wording import printable


@click.command()
@click.argument("stores", nargs=-1, required=True, metavar="STORE...")
@options.as_json
def compare(stores: tuple[str, ...], as_json: bool) -> None:
    """Give the log Bayes factors between runs on the same data."""
    from ubdask.run import compare

    found = compare(*stores)
    click.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else printable(str(found)))


COMMANDS = (compare,)
