"""Results and progress on a terminal."""

import json
import shutil
import sys
import textwrap
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ubdask.wording import columns, duration, sentence, with_error

if TYPE_CHECKING:
    from ubdask.runs.result import Result

_MOST_UNKNOWNS_SHOWN, _LARGEST_HESSIAN_SHOWN = 8, 4
_LOG_SECONDS = 5.0


def printable(text: str) -> str:
    """Names come from stores, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    click.echo(printable("\n".join(columns(rows))))


def _each(values: Sequence[Any] | None, errors: Sequence[Any] | None) -> list[str]:
    return [with_error(*pair) for pair in zip(values or [], errors or [None] * len(values or []), strict=True)]


def print_result(result: "Result", as_json: bool) -> None:
    from ubdask.runs.summary import quotes
    from ubdask.runs.summary.verdict import judge

    status = result.to_dict()
    if as_json:
        click.echo(json.dumps(status, allow_nan=False))
        return
    verdict = judge(status)
    steps = "" if result.steps is None else f"{result.steps:,} steps, "
    solves = f"{result.solves:,} solves, " if result.solves else ""
    left = "" if result.seconds_left is None else f", about {duration(result.seconds_left)} left"
    samples = f"{result.samples:,} sample{'s' * (result.samples != 1)}"
    if counted := quotes.samples_counted(status):
        samples += f" with {counted} in the answer"
    details = f"{result.method}, {steps}{samples}, {solves}{duration(result.seconds)}{left}"
    lines = [sentence(verdict.headline) + (f" {sentence(verdict.reason)}" if verdict.reason else "")]
    lines += [f"Misfit: {finding}" for finding in verdict.misfit]
    lines += [f"{result.problem}: {result.state} ({details})"]
    about_run = [["cost", f"{result.cost:.3g}"], ["seed", str(result.seed)], ["store", result.store or "none"]]
    for head, rows in (
        quotes.theta_table(status),
        quotes.posterior_table(status, _MOST_UNKNOWNS_SHOWN),
        quotes.hessian_table(status) if len(result.parameters) <= _LARGEST_HESSIAN_SHOWN else ([], []),
        ([], quotes.model_rows(status) + about_run),
    ):
        lines += ["", *(f"  {line}" for line in columns([head, *rows] if head else rows))] if rows else []
    lines += ["", *textwrap.wrap(" ".join(quotes.notes(status)), 100)]
    lines += [f"Warning: {warning}" for warning in verdict.warnings]
    lines += [f"Error: {result.error}"] if result.error else []
    click.echo(printable("\n".join(lines).rstrip()))


class Progress:
    """One line on standard error: redrawn in place on a terminal, and printed now and then to a log."""

    def __init__(self) -> None:
        self.last: dict[str, Any] | None = None
        self._on_terminal, self._next_log, self._logged_samples = sys.stderr.isatty(), 0.0, False
        self._slow_tasks: set[str] = set()

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._on_terminal and self.last:
            click.echo("\r\x1b[K", err=True, nl=False)

    def show(self, snapshot: dict[str, Any]) -> None:
        self.last = status = snapshot["status"]
        for warning in status["warnings"]:
            task = warning.partition(" has been")[0]
            if warning.startswith("slow task: ") and task not in self._slow_tasks:
                self._slow_tasks.add(task)
                click.echo("\r\x1b[K" * self._on_terminal + printable(f"Warning: {warning}"), err=True)
        line = printable(self._line(snapshot))
        if self._on_terminal:
            click.echo(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", err=True, nl=False)
        elif time.monotonic() > self._next_log or (status["samples"] and not self._logged_samples):
            self._next_log, self._logged_samples = time.monotonic() + _LOG_SECONDS, bool(status["samples"])
            click.echo(line, err=True)

    @staticmethod
    def _line(snapshot: dict[str, Any]) -> str:
        status, workers, pilot = snapshot["status"], snapshot.get("workers"), snapshot.get("pilot")
        if status["state"] == "interrupted":
            waiting = "no process is driving this run; waiting to see if its scheduler starts one"
            return f"{waiting} | {status['samples']:,} samples"
        elapsed = "waiting for workers, " * (workers == 0) + duration(status["seconds"])
        planning = f"pilot: {pilot['stage']}, {pilot['solves']:,} solves | " if pilot else ""
        if pilot and not status["samples"]:
            return planning + elapsed
        if not status["samples"]:
            return f"{'first samples' if status.get('pilot_cost') else 'pilot'} | {elapsed}"
        if "steps" in status:
            estimate = f"θ {', '.join(_each(status['theta'], status['theta_mc_se']))} | step {status['steps']:,}"
        elif not status["parameters"]:
            estimate = f"log evidence {with_error(status['log_evidence'], status['log_evidence_se'])}"
        else:
            estimate = f"gradient {', '.join(_each(status['gradient'], status['gradient_se']))}"
        left = "" if status["seconds_left"] is None else f", {duration(status['seconds_left'])} left"
        return f"{estimate} | {status['samples']:,} samples | {planning}{elapsed}{left}"
