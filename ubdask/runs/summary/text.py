"""A result as plain text, for a terminal: the verdict, the numbers to quote, and what to do next."""

import textwrap
from collections.abc import Sequence

from ubdask.arrays import Json
from ubdask.markup import CODE
from ubdask.runs.summary import groups, progress, quotes
from ubdask.runs.summary.next_step import next_step
from ubdask.runs.summary.verdict import judge
from ubdask.wording import columns, plural, printable, sentence

_FIRST_UNKNOWNS, _MOST_UNKNOWNS, _LARGEST_HESSIAN_SHOWN, _WIDTH = 8, 64, 4, 100
_BESIDE_GROUPS, _FIRST_GROUPS = 3, 12


def as_text(status: Json, verbose: bool = False, flags: Sequence[str] = ()) -> str:
    """`flags` say where a run that goes on is to compute."""
    verdict = judge(status)
    lines = [sentence(verdict.headline) + (f" {sentence(_plain(verdict.reason))}" if verdict.reason else "")]
    lines += [f"Misfit: {finding}" for finding in verdict.misfit]
    lines += [f"{status['problem']}: {status['state']} ({_work_done(status)})"]
    about_run = [["seed", str(status["seed"])], ["store", status["store"] or "none"]]
    first = _BESIDE_GROUPS if groups.has_groups(status) else _FIRST_UNKNOWNS
    lines += _table(*quotes.posterior_table(status, _MOST_UNKNOWNS if verbose else first))
    for table in (groups.group_table, groups.realisation_table):
        lines += _table(*table(status, _MOST_UNKNOWNS if verbose else _FIRST_GROUPS))
    lines += _table(*quotes.theta_table(status)) + _table([], quotes.model_rows(status) + about_run)
    lines += _details(status) if verbose else []
    troubles = [f"Warning: {warning}" for warning in verdict.warnings]
    troubles += [f"Note: {caution}" for caution in quotes.cautions(status)]
    troubles += [f"Error: {status['error']}"] if status["error"] else []
    lines += ["", *map(_plain, troubles)] if troubles else []
    if step := next_step(status, flags):
        lines += ["", *textwrap.wrap(f"Next: {step.advice}", _WIDTH, break_on_hyphens=False)]
        lines += [f"  {step.command}"] if step.command else []
    return printable("\n".join(lines))


def _plain(message: str) -> str:
    return CODE.sub(r'"\1"', message)


def _work_done(status: Json) -> str:
    """The solves, whatever else has a limit, and the time."""
    limits = progress.limits(status)
    parts = [progress.counted(status, rule) for rule in ("steps", "samples") if rule in limits]
    if status["solves"] is not None:
        rounds = f" in {plural(status['rounds'], 'round')}" if status.get("rounds") else ""
        parts.append(progress.counted(status, "solves") + rounds)
    left = progress.time_left(status)
    return ", ".join([*parts, progress.count(status, "budget"), *([f"{left} left"] if left else [])])


def _table(head: list[str], rows: list[list[str]]) -> list[str]:
    return ["", *(f"  {line}" for line in columns([head, *rows] if head else rows))] if rows else []


def _details(status: Json) -> list[str]:
    lines = []
    if notes := quotes.notes(status):
        lines += ["", quotes.NOTES_HEADING]
        lines += [textwrap.fill(note, _WIDTH, initial_indent="- ", subsequent_indent="  ") for note in notes]
    work = [["method", quotes.method_name(status)], *quotes.sampling_rows(status), *quotes.work_rows(status)]
    lines += ["", quotes.WORK_HEADING, *_table([], work)[1:], *_table(*quotes.level_table(status))]
    lines += _table(*groups.round_table(status))
    has_room = len(status["parameters"]) <= _LARGEST_HESSIAN_SHOWN
    return lines + (_table(*quotes.hessian_table(status)) if has_room else [])
