"""Adds the ubdask page to a scheduler's dashboard."""

from typing import NamedTuple

from distributed import Client


class Page(NamedTuple):
    """Where the page is, or else why there is none."""

    link: str | None
    trouble: str | None = None


def install_page(client: Client) -> Page:
    return Page(client.dashboard_link)
