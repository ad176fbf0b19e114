"""Results and progress on a terminal."""

import json
import shutil
import sys
import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import click

from ubdask.cli import options
from ubdask.wording import columns, duration, printable, with_error

if TYPE_CHECKING:
    from ubdask.runs.result import Result

_LOG_SECONDS = 5.0


def print_table(rows: Sequence[Sequence[str]]) -> None:
    click.echo(printable("\n".join(columns(rows))))


def _each(values: Sequence[Any] | None, errors: Sequence[Any] | None) -> list[str]:
    return [with_error(*pair) for pair in zip(values or [], errors or [None] * len(values or []), strict=True)]


def print_result(result: "Result", as_json: bool) -> None:
    from ubdask.runs.summary.text import as_text

    if as_json:
        click.echo(json.dumps(result.to_dict(), allow_nan=False))
    else:
        click.echo(as_text(result._shown(), options.is_verbose(), options.cluster_flags()))


def print_forecast(store: str, as_json: bool) -> None:
    from ubdask.runs.forecasting.stored import stored_answer
    from ubdask.runs.summary.forecast import forecast_text

    if answer := stored_answer(store):
        click.echo(json.dumps(answer[0], allow_nan=False) if as_json else forecast_text(answer[0]))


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
                erase = "\r\x1b[K" if self._on_terminal else ""
                click.echo(erase + printable(f"Warning: {warning}"), err=True)
        line = printable(self._line(snapshot))
        if self._on_terminal:
            click.echo(f"\r\x1b[K{line[: shutil.get_terminal_size().columns - 1]}", err=True, nl=False)
        elif time.monotonic() > self._next_log or (status["samples"] and not self._logged_samples):
            self._next_log, self._logged_samples = time.monotonic() + _LOG_SECONDS, bool(status["samples"])
            click.echo(line, err=True)

    @staticmethod
    def _line(snapshot: dict[str, Any]) -> str:
        from ubdask.runs.summary import progress

        status, pilot = snapshot["status"], snapshot.get("pilot")
        work = progress.counted(status, "solves")
        if status["samples"]:
            work += f", {progress.counted(status, 'samples')}"
        if status["state"] == "interrupted":
            return f"no process is driving this run; waiting to see if its scheduler starts one | {work}"
        left = progress.time_left(status)
        elapsed = duration(status["seconds"]) + (f", {left} left" if left else "")
        elapsed = ("waiting for workers, " if snapshot.get("workers") == 0 else "") + elapsed
        exploring = f"pilot: {pilot['stage']}" if pilot else None
        if not status["samples"] or status.get("approximate"):
            doing = exploring or ("first samples" if status.get("pilot_cost") else "pilot")
            answer = next((f" | {word} answer" for word in ("approximate", "rough") if status.get(word)), "")
            if answer and (more := progress.solves_to_reliable(status)):
                answer += f", reliable in about {more:,} more solves"
            return f"{work} | {elapsed} | {doing}{answer}"
        if "steps" in status:
            theta = ", ".join(_each(status["theta"], status["theta_mc_se"])).replace(" ± unknown", "")
            estimate = f"θ {theta} | step {status['steps']:,}"
        elif status.get("integrated") or not status["parameters"]:
            estimate = f"log evidence {with_error(status['log_evidence'], status['log_evidence_se'])}"
        else:
            estimate = f"gradient {', '.join(_each(status['gradient'], status['gradient_se']))}"
        return " | ".join(filter(None, [work, elapsed, estimate, exploring]))
