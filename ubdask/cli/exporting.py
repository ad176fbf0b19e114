"""`export`."""

import click

from ubdask.wording import printable


@click.command()
@click.argument("store")
@click.option("--output", "-o", required=True, metavar="FILE", help="Ends in .csv, .json, .nc or PEST's .par.")
@click.option(
    "--part",
    type=click.Choice(["result", "samples", "trace", "draws", "predictions", "ensemble"]),
    help="Default: the result for CSV, and every part for JSON and NetCDF. A fit's trace is its path. "
    "An ensemble is the solved realisations with their outputs and phi, or else a PEST case's draws, as PEST++ and "
    "pyEMU read them.",
)
@click.option("--force", is_flag=True, help="Replace FILE if it exists.")
def export(store: str, output: str, part: str | None, force: bool) -> None:
    """Write a run's result, samples, trace, posterior draws or predictions to a file.

    ArviZ opens the draws in a .nc file. Unlike the result they are not unbiased.
    """
    from ubdask.export.exporter import export_run
    from ubdask.export.forecast import export_forecast
    from ubdask.runs.forecasting.stored import stored_answer

    forecast = stored_answer(store)
    for note in export_forecast(*forecast, output, part, force) if forecast else export_run(store, output, part, force):
        click.echo(printable(note), err=True)


COMMANDS = (export,)
