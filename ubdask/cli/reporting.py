"""`report`."""

import click


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="FILE.html", help="Default: the store's name with .html, in this folder.")
def report(store: str, output: str | None) -> None:
    """Write a run's numbers and plots as one HTML page that works offline."""
    from ubdask.forecast import report_forecast
    from ubdask.run import Run
    from ubdask.runs.forecasting.stored import stored_answer

    forecast = stored_answer(store)
    click.echo(f"Wrote {report_forecast(*forecast, output) if forecast else Run(store).report(output)}")


COMMANDS = (report,)
