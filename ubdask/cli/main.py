"""The `ubdask` command. Commands import what they need when they run, so that `--help` is quick."""

import importlib
import pkgutil
import signal
import sys
from typing import Any

import click

from ubdask import cli
from ubdask.cli.chatter import allow_narrow_encodings
from ubdask.errors import InputError, UbdaskError
from ubdask.version import VERSION

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130


class Commands(click.Group):
    def main(self, *arguments: Any, **settings: Any) -> Any:
        allow_narrow_encodings()
        return super().main(*arguments, **settings)

    def format_commands(self, context: click.Context, formatter: click.HelpFormatter) -> None:
        """Each command's first sentence in whole: Click would cut it off at the line's end."""
        with formatter.section("Commands"):
            commands = sorted(self.commands.items())
            formatter.write_dl([(name, command.get_short_help_str(sys.maxsize)) for name, command in commands])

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
    """Calibrate a model to data, and get its parameters and forecasts with their uncertainty.

    The model may be a PEST case, a PEtab problem, a program or a Python function. Each answer says whether it can be
    trusted. ubdask also gives the evidence for a model, its gradient in θ (the noise level, or a prior's scale) and
    the best θ. A reliable answer has no discretisation bias.

    Begin with `ubdask check PROBLEM`, then `ubdask submit PROBLEM` and `ubdask report STORE`.
    """
    # Also for a command started in the background, which inherits an ignored SIGINT.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)


# A module of this package adds commands by listing them in `COMMANDS`.
for module in pkgutil.iter_modules(cli.__path__):
    if module.name != "main":
        for command in getattr(importlib.import_module(f"ubdask.cli.{module.name}"), "COMMANDS", ()):
            main.add_command(command)
