"""The `ubdask` command. Commands import what they need when they run, so that `--help` is quick."""

import importlib
import pkgutil
import signal
import sys
from typing import Any

import click

from ubdask import cli
from ubdask.errors import InputError, UbdaskError
from ubdask.version import VERSION

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            return super().invoke(context)
        except UbdaskError as error:
            click.echo(f"Error: {error}", err=True)
            for note in getattr(error, "__notes__", []):
                click.echo(note, err=True)
            sys.exit(BAD_INPUT if isinstance(error, InputError) else FAILED)
        except KeyboardInterrupt as interrupt:
            click.echo("\n".join(["Interrupted.", *getattr(interrupt, "__notes__", [])]), err=True)
            sys.exit(INTERRUPTED)


@click.group(cls=Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(VERSION, prog_name="ubdask")
def main() -> None:
    """The gradient of the log marginal likelihood, and the best θ, with no discretisation bias."""
    # Also for a command started in the background, which inherits an ignored SIGINT.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


# A module of this package adds commands by listing them in `COMMANDS`.
for module in pkgutil.iter_modules(cli.__path__):
    if module.name != "main":
        for command in getattr(importlib.import_module(f"ubdask.cli.{module.name}"), "COMMANDS", ()):
            main.add_command(command)
