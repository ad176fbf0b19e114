"""`report`."""

import click


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="FILE.html", help="Default: the store's name with .html, in this folder.")
def report(store: str, output: str | None) -> None:
    """Write a run's numbers and plots as one HTML page that works offline."""
    from ubdask.run import Run

    click.echo(f"Wrote {Run(store).report(output)}")


COMMANDS = (report,)
