"""`predict`."""

import json
from typing import Any

import click

from ubdask.cli import options, run_files
from ubdask.cli.chatter import output_to_stderr
from ubdask.wording import columns, printable, with_spread

_MOST_CHANCES = 12


@click.command()
@click.argument("run", metavar="STORE")
@click.argument("scenarios", metavar="SCENARIO...", nargs=-1, required=True)
@click.option("--problem", metavar="PROBLEM", help="The run's model, if it has moved or was made in Python.")
@click.option("--data", metavar="FILE", help="The scenario's observations, to score it by.")
@click.option("--set", "settings", multiple=True, metavar="KEY=VALUE", help="An option of the scenario.")
@click.option("--solves", type=float, metavar="N", help="Make at most this many solves of each scenario.")
@click.option("--tolerance", type=float, metavar="T", help="Stop when each mean's error is this share of its sd.")
@click.option("--budget", metavar="90s|10m|2h", help="Start no solve after this long.")
@click.option("--above", type=float, metavar="X", help="Also give the chance of each output lying above this.")
@click.option("--below", type=float, metavar="X", help="Or below this, or with both, between them.")
@click.option("--seed", type=int, metavar="S", help="Default: the run's, so that its forecasts share their draws.")
@options.cluster
@click.option("--resources", metavar="NAME=N[,...]", help="Use only workers with these resources, such as GPU=1.")
@click.option("--store", metavar="PATH", help="The forecast's own store, new or to go on with (default: a new one).")
@options.as_json
def predict(run: str, scenarios: tuple[str, ...], above: Any, below: Any, as_json: bool, **given: Any) -> None:
    """Forecast a new scenario from a run's posterior.

    SCENARIO is a solver or a problem as file.py:name, a TOML run file or a PEST control file. Several share their
    draws, and each one's difference from the first follows them.
    """
    from ubdask.cluster.connect import open_client
    from ubdask.errors import InputError
    from ubdask.launch import default_store
    from ubdask.loading.load import takes_text
    from ubdask.predicting import make_forecast, make_forecasts
    from ubdask.runs.forecasting.calibration import Calibration
    from ubdask.runs.forecasting.scenario import loaded
    from ubdask.runs.request import Stop, whole

    stop = Stop.checked(False, None, given["tolerance"], given["budget"], None, given["solves"]) or Stop()
    seed, cluster = whole("seed", given["seed"], 0), {key: given[key] for key in options.CLUSTER_KEYS}
    limits = [limit for limit in (above, below) if limit is not None]
    if any(limit != limit for limit in limits) or (len(limits) == 2 and above >= below):
        raise InputError("--above and --below must be numbers, and with both, --above the smaller")
    with output_to_stderr():
        calibration = Calibration.of(run, given["problem"])
        posed = {
            name: loaded(name, given["data"], options.parse_pairs("--set", given["settings"], takes_text(name)))
            for name in scenarios
        }
        store = given["store"] or default_store(calibration.problem).removesuffix(".zarr") + "-forecast"
        with open_client(options.take_cluster_choice(run_files.cluster_for(scenarios[0], cluster))) as client:
            if len(posed) == 1:
                found = [make_forecast(calibration, posed[scenarios[0]], stop, seed, client, store, _show)]
            else:
                found = list(make_forecasts(calibration, posed, stop, seed, client, store, _show).values())
    alike = [each for each in found[1:] if each._can_subtract(found[0])]
    shown = [(each, each.chance(above, below) if limits else None) for each in found + [a - found[0] for a in alike]]
    if as_json:
        summaries = [_with_chance(forecast.to_dict(), chance) for forecast, chance in shown]
        several = {"scenarios": summaries[: len(found)], "differences": summaries[len(found) :]}
        click.echo(json.dumps(summaries[0] if len(found) == 1 else several, allow_nan=False))
    else:
        click.echo("\n\n".join(f"{forecast}{_chances(forecast, chance)}" for forecast, chance in shown))


def _show(line: str) -> None:
    click.echo(printable(line), err=True)


def _with_chance(summary: dict[str, Any], chance: Any) -> dict[str, Any]:
    from ubdask.arrays import plain

    return summary if chance is None else summary | {"chance": plain(chance[0]), "chance_se": plain(chance[1])}


def _chances(forecast: Any, chance: Any) -> str:
    """Of many outputs, the likeliest."""
    if chance is None:
        return ""
    known = zip(forecast._names, *(each.ravel()[forecast._outputs.kept].tolist() for each in chance), strict=True)
    likeliest = sorted(known, key=lambda row: -row[1])[:_MOST_CHANCES]
    rows = [["", "chance"], *([name, with_spread(*pair)] for name, *pair in likeliest)]
    return printable("\n\n" + "\n".join(f"  {line}" for line in columns(rows)))


COMMANDS = (predict,)
