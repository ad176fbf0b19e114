"""Runs every command of docs/speed.md in turn, and prints its table under its heading.

    python -m benchmarks.tables [HEADING...]

A HEADING is any part of a section's title, such as "slow". All of them take about two hours on one core.
"""

import os
import re
import shlex
import subprocess
import sys
import tempfile
from collections.abc import Iterator

import click

from benchmarks.cases import ROOT


def commands(page: str) -> Iterator[tuple[str, list[str]]]:
    """Each section's title, with the arguments of `python` for each command in it."""
    for title, body in re.findall(r"^## (.*?)\n(.*?)(?=^## |\Z)", page, re.MULTILINE | re.DOTALL):
        for line in re.findall(r"^    python (-m benchmarks\..*)", body, re.MULTILINE):
            yield title, shlex.split(line)


@click.command(help=__doc__.splitlines()[0])
@click.argument("headings", nargs=-1)
def main(headings: tuple[str, ...]) -> None:
    every = commands((ROOT / "docs" / "speed.md").read_text(encoding="utf-8"))
    chosen = [each for each in every if any(part.lower() in each[0].lower() for part in headings or [""])]
    if not chosen:
        raise click.ClickException(f"no section of docs/speed.md with a command has {headings[0]!r} in its title")
    failed = []
    for title, words in chosen:
        click.echo(f"\n## {title}: {shlex.join(words[1:])}\n")
        # A busy machine must not give a quick solver an emulator.
        quick = {} if words[1] == "benchmarks.dear" else {"UBDASK_DEAR_SECONDS": "inf"}
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, *(folder if word == "FOLDER" else word for word in words)]
            if subprocess.run(command, cwd=ROOT, env=os.environ | quick, check=False).returncode:
                failed.append(shlex.join(words[1:]))
    if failed:
        raise click.ClickException(f"these failed: {'; '.join(failed)}")


if __name__ == "__main__":
    main()
