"""A forecast's summary, as `to_dict` gives it, in words and tables."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.markup import across, card, table, tag
from ubdask.runs.summary.quotes import Table
from ubdask.wording import columns, plural, printable, sentence, to_spread, with_spread

_MOST_ROWS = 12
# Each is a list with an entry for each output. An interval's is its two ends.
NUMBERS = ("mean", "mean_se", "sd", "sd_se", "interval", "interval_se", "noisy_interval", "data", "vouched")


def flat(part: Json) -> dict[str, Any]:
    """The numbers of a summary, or of one of its quantities, with a row for each output."""
    found = {key: np.array(part[key], dtype=float) for key in NUMBERS if part.get(key) is not None}
    return {key: values.reshape((-1, 2) if "interval" in key else -1) for key, values in found.items()}


def _verdict(summary: Json) -> tuple[str, str]:
    if summary["reliable"]:
        return "good", "Reliable: these numbers are right for this model, within their errors."
    if summary["approximate"]:
        return "", "Approximate: the errors include an estimate of the bias."
    return "bad", "Not reliable: see the warnings."


def _lead(summary: Json) -> list[str]:
    made = f"{plural(summary['solves'], 'solve')} and {summary['effective_draws']:,.0f} effective draws"
    lines = [f"Forecast of {summary['scenario']}, from {made}. Each ± is the computation's standard error."]
    if scores := summary["scores"]:
        band = "band with noise" if summary["noisy_interval"] else "band, which has no noise,"
        lines.append(
            f"The 95% {band} holds {scores['coverage']:.0%} of {plural(scores['observations'], 'observation')}. "
            f"Their mean CRPS is {scores['crps']:.3g}."
        )
    return lines


def _rows(part: Json, most: int) -> Iterator[list[str]]:
    numbers, names = flat(part), part["names"]
    places = np.flatnonzero(np.isfinite(numbers["mean"]))
    for at in places[np.unique(np.linspace(0, len(places) - 1, most).round().astype(int))]:
        sd, bands = numbers["sd"][at], [numbers[key][at] for key in ("interval", "noisy_interval") if key in numbers]
        ranges = [" to ".join(to_spread(end, sd or np.ptp(ends) / 4) for end in ends) for ends in bands]
        mean, mark = with_spread(numbers["mean"][at], numbers["mean_se"][at]), "not vouched for"
        yield [
            names[at],
            mean,
            to_spread(sd, sd),
            *ranges,
            *[""] * (2 - len(ranges)),
            mark * (not numbers["vouched"][at]),
        ]


def _table(summary: Json) -> Table:
    rows = [*_rows(summary, _MOST_ROWS), *(row for part in summary["quantities"].values() for row in _rows(part, 1))]
    return Table(["", "mean", "sd", "95% interval", "with noise" if summary["noisy_interval"] else "", ""], rows)


def _notes(summary: Json) -> list[str]:
    count = int(np.isfinite(flat(summary)["mean"]).sum())
    notes = [f"These are {_MOST_ROWS} of {count:,} outputs. --json, to_dict() and the exports have all."]
    return notes[: count > _MOST_ROWS] + ([f"Store: {summary['store']}"] if summary["store"] else [])


def forecast_text(summary: Json) -> str:
    head, rows = _table(summary)
    warnings = [f"Warning: {sentence(warning)}" for warning in summary["warnings"]]
    body = [f"  {line}" for line in columns([head, *rows])]
    return printable(
        "\n".join([_verdict(summary)[1], *_lead(summary), *warnings, "", *body, "", *_notes(summary)]).rstrip()
    )


def forecast_card(summary: Json) -> str:
    (kind, verdict), (head, rows) = _verdict(summary), _table(summary)
    return card(
        tag("div", verdict, kind=f"verdict {kind}"),
        *(tag("div", line) for line in _lead(summary)),
        *(tag("div", sentence(warning), kind="notice") for warning in summary["warnings"]),
        across([table(head, rows, len(rows))]),
        *(tag("p", note, kind="quiet") for note in _notes(summary)),
    )
