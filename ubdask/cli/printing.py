"""Results and progress on a terminal."""

import json
import shutil
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ubdask.wording import duration, with_error

if TYPE_CHECKING:
    from ubdask.runs.result import Result

_MOST_UNKNOWNS_SHOWN = 8
_LOG_SECONDS = 5.0


def printable(text: str) -> str:
    """Names come from stores, and must not steer the terminal."""
    return "".join(letter if letter.isprintable() or letter == "\n" else repr(letter)[1:-1] for letter in text)


def print_table(rows: Sequence[Sequence[str]]) -> None:
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    for row in rows:
        click.echo(printable("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()))


def _each(values: Sequence[Any] | None, errors: Sequence[Any] | None) -> list[str]:
    return [with_error(*pair) for pair in zip(values or [], errors or [None] * len(values or []), strict=True)]


def _result_rows(result: "Result") -> list[list[str]]:
    rows = []
    for index, name in enumerate(result.parameters):
        if result.converged and result.theta_mc_se and result.theta_se:
            value = with_error(result.theta[index], result.theta_mc_se[index])
            rows.append([name, f"{value} (Monte Carlo), statistical error {result.theta_se[index]:.3g}"])
        else:
            rows.append([name, f"{result.theta[index]:.6g}" + " (not converged)" * (result.steps is not None)])
    if result.log_evidence is None:
        return rows
    if result.steps is None:
        rows.append(["gradient", ", ".join(_each(result.gradient, result.gradient_se))])
    for index, pair in enumerate(zip(result.hessian or [], result.hessian_se or [], strict=True)):
        rows.append(["" if index else "Hessian", ", ".join(_each(*pair))])
    rows.append(["log evidence", with_error(result.log_evidence, result.log_evidence_se)])
    means = _each(result.posterior_mean, result.posterior_mean_se)
    for index, sd in enumerate(_each(result.posterior_sd, result.posterior_sd_se)[:_MOST_UNKNOWNS_SHOWN]):
        rows.append([f"u[{index}]", f"mean {means[index]}, sd {sd}"])
    if len(means) > _MOST_UNKNOWNS_SHOWN:
        rows.append(["", f"and {len(means) - _MOST_UNKNOWNS_SHOWN} more unknowns (see --json)"])
    return rows + [[name, with_error(value, result.quantities_se[name])] for name, value in result.quantities.items()]


def print_result(result: "Result", as_json: bool) -> None:
    if as_json:
        click.echo(json.dumps(result.to_dict(), allow_nan=False))
        return
    steps = "" if result.steps is None else f"{result.steps:,} steps, "
    left = "" if result.seconds_left is None else f", about {duration(result.seconds_left)} left"
    samples = f"{result.samples:,} sample{'s' * (result.samples != 1)}"
    details = f"{result.method}, {steps}{samples}, {duration(result.seconds)}{left}"
    click.echo(printable(f"{result.problem}: {result.state} ({details})"))
    rows = [*_result_rows(result), ["cost", f"{result.cost:.3g}"], ["seed", str(result.seed)]]
    print_table([["", *row] for row in [*rows, ["store", result.store or "none"]]])
    for warning in result.warnings:
        click.echo(printable(f"Warning: {warning}"))
    if result.error:
        click.echo(printable(f"Error: {result.error}"))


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
