"""`explain`."""

import json

import click

from ubdask.cli import options
from ubdask.wording import printable


@click.command()
@click.argument("store")
@options.as_json
def explain(store: str, as_json: bool) -> None:
    """Say what the data have taught, and what is worth measuring next."""
    from ubdask.run import explain

    found = explain(store)
    click.echo(json.dumps(found.to_dict(), allow_nan=False) if as_json else printable(str(found)))


COMMANDS = (explain,)
