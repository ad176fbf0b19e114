"""`report`."""

from pathlib import Path

import click

from ubdask.errors import InputError


@click.command()
@click.argument("store")
@click.option("-o", "--output", metavar="FILE.html", help="Default: the store's name with .html, in this folder.")
def report(store: str, output: str | None) -> None:
    """Write a run's numbers and plots as one HTML page that works offline."""
    from ubdask.dashboard.report import report_html
    from ubdask.runs.handle import StoredRun

    run = StoredRun(store)
    path = Path(output or f"{run.store.rpartition('/')[2].removesuffix('.zarr')}.html").expanduser()
    if path.resolve().is_relative_to(Path(run.store).resolve()):
        raise InputError(f"cannot write {path}: it is inside the store")
    html = report_html(run._snapshot())
    try:
        path.write_text(html, encoding="utf-8", errors="replace")
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror}") from None
    click.echo(f"Wrote {path}")


COMMANDS = (report,)
