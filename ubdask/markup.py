"""Small pieces of HTML for cards. All text passes through `tag`, which escapes it."""

import re
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

# How a message marks a command or a setting.
CODE = re.compile(r"`([\w -]+)`")
_MOST_ROWS, _LONGEST_NUMBERS, _BLOCK_COLUMNS = 20, 30, 4
_STYLE = """<style>
.ubdask {font: 13px/1.45 Helvetica, Arial, sans-serif; text-align: left; overflow-wrap: anywhere}
.ubdask .name {font-size: 19px; font-weight: bold}
.ubdask .state {padding: 2px 9px; margin: 0 10px; border-radius: 10px; color: white; background: #a86400}
.ubdask .running {background: #1f6fb4} .ubdask .state.good {background: #1b8a5a}
.ubdask :is(.failed, .state.bad) {background: #c62828}
.ubdask .verdict {margin: 8px 0; padding: 6px 10px; border-left: 6px solid #e0a000; background: #e0a00022}
.ubdask .verdict.good {border-color: #1b8a5a; background: #1b8a5a22}
.ubdask .verdict.bad {border-color: #c62828; background: #c6282822}
.ubdask .headline {font-size: 16px; font-weight: bold}
.ubdask .answer td:nth-child(2) {font-weight: bold} .ubdask .stack {display: grid; gap: 6px; justify-items: start}
.ubdask h2 {font-size: 17px; margin: 22px 0 6px; border-bottom: 1px solid #8886}
.ubdask .quiet {opacity: 0.75}
.ubdask .across {display: flex; flex-wrap: wrap; gap: 4px 30px; margin: 8px 0; align-items: start; overflow-x: auto}
.ubdask .figure {font-size: 17px; font-variant-numeric: tabular-nums}
.ubdask .bar {height: 5px; background: #8883} .ubdask .bar div {height: 100%; background: #1f6fb4}
.ubdask .across table {border-collapse: collapse; margin: 0; font-size: 13px; table-layout: auto; overflow-wrap: normal}
.ubdask .across table tr :is(td, th) {padding: 2px 16px 2px 0; text-align: left; border-bottom: 1px solid #8884}
.ubdask td + td {white-space: nowrap} .ubdask td.long {white-space: normal; overflow-wrap: anywhere; min-width: 12em}
.ubdask .notice {margin: 6px 0; padding: 5px 10px; border-left: 4px solid #e0a000; background: #e0a00022}
.ubdask .error {border-color: #c62828; background: #c6282822; white-space: pre-wrap}
.ubdask .next {border-color: #1f6fb4; background: #1f6fb41a}
.ubdask .command {display: block; margin-top: 4px; font-size: 13px; white-space: pre-wrap; user-select: all}
.ubdask ul {margin: 6px 0; padding-left: 20px; max-width: 900px}
@media print {
  .ubdask {print-color-adjust: exact; -webkit-print-color-adjust: exact}
  .ubdask .across {display: block; overflow: visible} .ubdask .across > * {margin-bottom: 8px}
  .ubdask .across > :has(> .figure) {display: inline-block; margin-right: 30px}
  .ubdask .across table {font-size: 11px; margin-bottom: 8px}
  .ubdask .across table tr :is(td, th) {padding-right: 8px}
  .ubdask :is(tr, .verdict, .next) {break-inside: avoid} .ubdask h2 {break-after: avoid}
}
</style>"""


class Html(str):
    """Markup that is already safe."""


def tag(name: str, *content: Any, kind: str | None = None) -> Html:
    inner = "".join(part if isinstance(part, Html) else escape(str(part)) for part in content)
    attribute = f' class="{escape(kind)}"' if kind else ""
    return Html(f"<{name}{attribute}>{inner}</{name}>")


def prose(message: str) -> Html:
    parts = CODE.split(message)
    return tag("span", *(tag("code", part) if number % 2 else part for number, part in enumerate(parts)))


def card(*content: Html) -> str:
    # A notebook would otherwise typeset whatever stands between two dollar signs.
    return _STYLE + tag("div", *content, kind="ubdask tex2jax_ignore mathjax_ignore")


def table(head: Sequence[str], rows: Sequence[Sequence[Any]], most: int = _MOST_ROWS, kind: str | None = None) -> Html:
    lines = [tag("tr", *map(_cell, row)) for row in rows[:most]]
    if len(rows) > most:
        lines.append(tag("tr", tag("td", f"and {len(rows) - most:,} more")))
    heading = tag("thead", tag("tr", *(tag("th", cell) for cell in head))) if head else Html()
    return tag("table", heading, *lines, kind=kind) if rows else Html()


def _cell(content: Any) -> Html:
    """Names and sentences may wrap, and numbers may not."""
    return tag("td", content, kind="long" if len(str(content)) > _LONGEST_NUMBERS else None)


def in_blocks(head: Sequence[str], rows: Sequence[Sequence[Any]]) -> list[Html]:
    """A table of any width as several that fit on paper, each with the first column."""
    blocks = [slice(first, first + _BLOCK_COLUMNS) for first in range(1, len(head), _BLOCK_COLUMNS)]
    return [table([head[0], *head[block]], [[row[0], *row[block]] for row in rows]) for block in blocks]


def across(parts: Iterable[Html]) -> Html:
    shown = [part for part in parts if part]
    return tag("div", *shown, kind="across") if shown else Html()


def figures(texts: dict[str, str | None]) -> Html:
    return across(
        tag("div", tag("div", label, kind="quiet"), tag("div", text, kind="figure"))
        for label, text in texts.items()
        if text is not None
    )


def notice_card(message: str) -> str:
    return card(tag("div", prose(message), kind="notice"))
