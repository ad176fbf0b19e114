"""`check`."""

import json
import shutil
import sys
import textwrap
from typing import Any

import click

from ubdask.cli import options, run_files
from ubdask.cli.chatter import output_to_stderr
from ubdask.cli.printing import print_table
from ubdask.wording import duration, printable, sentence

_VERDICTS = {"ok": "Ready to run.", "warning": "Ready to run, with warnings.", "failed": "Not ready to run."}


@click.command()
@options.problem
@click.option("--tolerance", type=float, metavar="T", help="Project the time to this standard error of the gradient.")
@click.option(
    "--solves",
    type=float,
    metavar="N",
    help="Limit the check to this many solves, and say what a run with that budget can reach.",
)
@click.option("--budget", metavar="90s|10m|2h", help="Start no solve after this long.")
@click.option("--seed", type=int, metavar="S", help="Default: 0.")
@options.as_json
def check(
    problem: str, data: str | None, settings: tuple[str, ...], theta: str | None, as_json: bool, **flags: Any
) -> None:
    """Test a model, and project a run's time, before cluster time is spent.

    This needs no cluster and writes no store. The exit status is 1 if a check fails. A check that is stopped,
    by a limit or by Ctrl-C, prints what it has found.
    """
    from ubdask.checks.guarded import check_guarded
    from ubdask.problem.problem import checked
    from ubdask.runs.request import Stop

    given = run_files.settings_for(problem, flags | {"method": "unbiased"})
    if given.get("fit"):  # a fit's stopping rules are about θ, not the gradient
        given |= {"tolerance": flags["tolerance"], "samples": None}
    loaded = options.load(problem, data, settings)
    Stop.checked(False, given.get("samples"), given.get("tolerance"), given.get("budget"), None, given.get("solves"))
    with output_to_stderr():
        report = check_guarded(
            checked(loaded),
            options.parse_theta(theta),
            **{
                key: given[key]
                for key in ("tolerance", "samples", "solves", "budget", "seed", "options", "integrate")
                if key in given
            },
        )
    if as_json:
        click.echo(json.dumps(report, allow_nan=False))
    else:
        _print_report(report)
    if report["stopped"] == "interrupt":
        raise KeyboardInterrupt
    sys.exit(1 if report["status"] == "failed" else 0)


def _print_wrapped(heading: str, text: str) -> None:
    """The lines after the first are a traceback, and keep their shape."""
    first, *rest = printable(text).split("\n")
    width, indent = min(max(shutil.get_terminal_size((110, 24)).columns, 60), 110), " " * len(heading)
    click.echo(textwrap.fill(first, width, initial_indent=heading, subsequent_indent=indent, break_long_words=False))
    for line in rest:
        click.echo(indent + line)


def _figures(values: list[float | None] | None, form: str) -> str:
    return ", ".join("" if value is None else format(value, form) for value in values or [])


def _print_levels(report: dict[str, Any]) -> None:
    rows = [
        [
            "",
            str(row["level"]),
            f"{row['cost']:.7g}",
            f"{row['seconds_per_solve']:.1e}",
            _figures([row["difference"]], ".2e"),
            _figures(row["gradient_change"], "+.2e"),
            _figures(row["gradient_change_se"], ".0e"),
        ]
        for row in report["levels"]
    ]
    print_table([["", "level", "cost", "s/solve", "difference", "change in gradient", "its error"], *rows])
    rates = {"β =": report["beta"], "γ =": report["gamma"], "by the clock γ =": report["timed_gamma"]}
    if known := [f"{name} {rate:.1f}" for name, rate in rates.items() if rate is not None]:
        click.echo(f"  {', '.join(known)}")


def _print_report(report: dict[str, Any]) -> None:
    at = ", ".join(f"{name} = {value:g}" for name, value in zip(report["parameters"], report["theta"], strict=True))
    if failed := [name for name, finding in report["checks"].items() if finding["status"] == "failed"]:
        click.echo(f"Failed: {', '.join(failed)}. A run's result could not be trusted.")
    click.echo(printable(f"{report['problem']} at {at}" if at else report["problem"]))
    for name, finding in report["checks"].items():
        _print_wrapped(f"  {name:<12} {finding['status']:<8} ", finding["message"])
    if (nominal := report["nominal_log_likelihood"]) is not None:
        click.echo(f"  log-likelihood at the nominal parameters: {nominal:.4f}")
    if report["levels"]:
        click.echo()
        _print_levels(report)
    click.echo()
    if report["plan"]:
        _print_wrapped("Plan: ", report["plan"])
    if projection := report["projection"]:
        _print_wrapped(
            "Time: ",
            f"about {duration(projection['seconds'])} on one core to a gradient error of {projection['tolerance']:.2g} "
            f"({projection['samples']:,} samples, and {duration(projection['pilot_seconds'])} for the pilot)",
        )
    if report["reach"]:
        _print_wrapped("Solves: ", sentence(report["reach"]["message"]))
    for warning in report["warnings"]:
        if not any(warning in finding["message"] for finding in report["checks"].values()):
            _print_wrapped("Warning: ", warning)
    click.echo(_verdict(report))


def _verdict(report: dict[str, Any]) -> str:
    if not report["stopped"] or report["status"] == "failed":
        return _VERDICTS[report["status"]]
    advice = (
        f" A higher --{report['stopped']} would check the rest, in some thousands of solves. If that is too many, "
        "submit with --solves: the run itself checks convergence and reliability."
    )
    if report["stopped"] == "interrupt" or report["reach"]:
        advice = ""
    return f"Unfinished: nothing failed in {report['solves']:,} solves and {duration(report['seconds'])}.{advice}"


COMMANDS = (check,)
