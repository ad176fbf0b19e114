"""`status`, `watch`, `cancel` and `list`: through the store, or through a scheduler from anywhere."""

import contextlib
import json
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from ubdask.cli import options
from ubdask.cli.printing import Progress, print_forecast, print_result, print_table
from ubdask.wording import plural

if TYPE_CHECKING:
    from ubdask.runs.handle import StoredRun
    from ubdask.runs.listed import ListedRun

_WATCH_SECONDS = 0.5
_MOST_COMPONENTS = 4


@contextlib.contextmanager
def _find(store: str, given: dict[str, Any]) -> Iterator["StoredRun | ListedRun"]:
    """The store itself wherever it can be seen, since it has the last word."""
    from ubdask.runs.handle import StoredRun
    from ubdask.store.files import Place

    if not (given["scheduler"] or given["scheduler_file"]) or Place(store).exists():
        yield StoredRun(store)
        return
    from ubdask.cluster.connect import open_client
    from ubdask.runs.listed import ListedRun

    with open_client(options.take_cluster_choice(given)) as client:
        assert client
        yield ListedRun(client, store)


@click.command()
@click.argument("store")
@options.scheduler
@options.verbose
@options.as_json
def status(store: str, as_json: bool, **given: Any) -> None:
    """Show where a run stands. Name its scheduler if STORE cannot be seen from here."""
    from ubdask.store.reader import ForecastReader

    if ForecastReader.finds_one(store):
        print_forecast(store, as_json)
        return
    with _find(store, given) as run:
        print_result(run.status(), as_json)


@click.command()
@click.argument("store")
@options.scheduler
@options.verbose
@options.as_json
def watch(store: str, as_json: bool, **given: Any) -> None:
    """Follow a run until it ends. Ctrl-C stops watching, and not the run."""
    with _find(store, given) as run, Progress() as progress:
        while run._may_go_on():
            progress.show({"status": run.status()._shown()})
            time.sleep(_WATCH_SECONDS)
        result = run.status()
    print_result(result, as_json)
    sys.exit(0 if result.state in ("finished", "cancelled") else 1)


@click.command()
@click.argument("store")
@options.scheduler
@options.verbose
@options.as_json
def cancel(store: str, as_json: bool, **given: Any) -> None:
    """Stop a run. It keeps what it has, and can be resumed."""
    with _find(store, given) as run:
        result = run.cancel()
    if result.state == "running":
        click.echo("The run has been asked to stop, and has not done so yet.", err=True)
    elif result.state != "cancelled":
        click.echo(f"There was nothing to cancel: the run is {result.state}.", err=True)
    print_result(result, as_json)


@click.command("list")
@click.argument("folder", required=False)
@options.scheduler
@options.as_json
def list_runs(folder: str | None, as_json: bool, **given: Any) -> None:
    """List a scheduler's runs, or the stores in FOLDER (default: here and in ubdask-runs/)."""
    from ubdask.cluster.connect import open_client
    from ubdask.runs.listed import runs_in_folders, runs_on_scheduler

    choice = options.take_cluster_choice(given)
    if folder is None and choice.is_named:
        with open_client(choice) as client:
            assert client
            statuses = runs_on_scheduler(client)
    else:
        statuses = runs_in_folders(folder)
    if as_json:
        click.echo(json.dumps({"runs": statuses}, allow_nan=False))
    elif not statuses:
        click.echo("No runs.")
    else:
        head = ["STORE", "STARTED (UTC)", "PROBLEM", "KIND", "θ", "STATE", "SAMPLES", "VERDICT"]
        print_table([head, *map(_listed, statuses)])


def _listed(run: dict[str, Any]) -> list[str]:
    theta = ["unknown" if value is None else f"{value:.4g}" for value in run.get("theta", [])]
    warnings = len(run.get("warnings") or [])
    return [
        run["store"] or "(no store)",
        run.get("created", "")[:16].replace("T", " "),
        run.get("problem", ""),
        run.get("kind", ""),
        ", ".join(theta[:_MOST_COMPONENTS] + (["…"] if len(theta) > _MOST_COMPONENTS else [])),
        run["state"],
        f"{run.get('samples', 0):,}",
        run.get("verdict", "") + (f", {plural(warnings, 'warning')}" if warnings else ""),
    ]


COMMANDS = (status, watch, cancel, list_runs)
