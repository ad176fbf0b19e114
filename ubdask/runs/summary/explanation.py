"""`Explanation`: what the data have taught and what to measure next, and the tables in which it is shown."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from ubdask.arrays import Json
from ubdask.markup import Html, across, card, table, tag
from ubdask.runs.summary.quotes import Table
from ubdask.wording import columns, plural, sentence, with_spread

_MOST_UNKNOWNS, _MOST_ROWS, _MOST_TERMS, MOST_QUANTITIES = 10, 5, 4, 6


@dataclass(frozen=True, kw_only=True, repr=False)
class Explanation:
    """`worth`, `influence` and `variance_by_group` are by quantity. `ubdask.explain` lists what each holds."""

    problem: str
    approximate: bool
    effective_draws: float
    contraction: Json
    worth: dict[str, Json]
    influence: dict[str, Json]
    variance_by_group: dict[str, Json]
    warnings: list[str]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {known.name: getattr(self, known.name) for known in fields(self)}

    def __str__(self) -> str:
        lines = [*self._lead(), *(f"Warning: {sentence(warning)}" for warning in self.warnings)]
        for heading, tables in self._sections():
            lines += ["", heading]
            for head, rows in tables:
                lines += ["", *(f"  {line}" for line in columns([head, *rows]))]
        return "\n".join([*lines, "", *self._notes()])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        parts: list[Html] = [tag("div", line) for line in self._lead()]
        parts += [tag("div", sentence(warning), kind="notice") for warning in self.warnings]
        for heading, tables in self._sections():
            parts += [tag("h3", heading), across(table(*each) for each in tables)]
        return card(*parts, *(tag("p", note, kind="quiet") for note in self._notes()))

    def _lead(self) -> list[str]:
        found, size = self.contraction, plural(len(self.contraction["names"]), "unknown")
        lines = [f"{self.problem}: from {self.effective_draws:,.0f} effective draws. Each ± is a standard error."]
        if found["informed_directions"] is not None:
            lines.append(f"The data inform {plural(found['informed_directions'], 'direction')} among {size}.")
        if found["degrees_of_freedom"] is not None:
            freedom = f"{found['degrees_of_freedom']:.1f} ± {max(found['degrees_of_freedom_se'], 0.1):.1f}"
            lines.append(f"They are worth {freedom} exact measurements (degrees of freedom for signal).")
        return lines

    def _sections(self) -> Iterator[tuple[str, list[Table]]]:
        tables = [_ranked(self.contraction, "unknown", "prior variance removed", _MOST_UNKNOWNS)]
        if changes := self.contraction["confounded"]:
            rows = [[_change(each["change"]), _percent(each["share"], each["share_se"])] for each in changes]
            tables.append(Table(["changing together", "is seen by only"], rows[:_MOST_ROWS]))
        yield "What the data have narrowed", tables
        for name in list(self.variance_by_group)[:MOST_QUANTITIES]:
            yield f"The variance of {name}", [each for each in self._of_quantity(name) if each.rows]

    def _of_quantity(self, name: str) -> Iterator[Table]:
        if worth := self.worth.get(name):
            yield _ranked(worth, "measuring", "would remove")
            best = zip(*(worth["best"][key] for key in ("names", "share", "share_se")), strict=True)
            rows = [[f"and {output}" if at else output, _percent(*share)] for at, (output, *share) in enumerate(best)]
            yield Table(["best together", "would remove"], rows if len(rows) > 1 else [])
        if influence := self.influence.get(name):
            yield _ranked(influence, "observation", "has removed")
            if len(influence["by_group"]["names"]) > 1:
                yield _ranked(influence["by_group"], "group", "has removed")
        if len(self.variance_by_group[name]["names"]) > 1:
            yield _ranked(self.variance_by_group[name], "knowing", "would remove")

    def _notes(self) -> list[str]:
        notes = [f"Contraction: {self.contraction['method']}"]
        parts = {"Worth": self.worth, "Influence": self.influence, "Knowing unknowns": self.variance_by_group}
        notes += [f"{label}: {next(iter(part.values()))['method']}" for label, part in parts.items() if part]
        return [*notes, f"These are the largest, for up to {MOST_QUANTITIES} quantities. --json or to_dict() has all."]


def largest_first(part: Json) -> list[int]:
    """The places of the shares that are known."""
    shares = np.array(part["share"], dtype=float)
    return np.argsort(-shares, kind="stable")[: np.isfinite(shares).sum()].tolist()


def _ranked(part: Json, kind: str, meaning: str, most: int = _MOST_ROWS) -> Table:
    rows = [
        [part["names"][at], _percent(part["share"][at], part["share_se"][at])]
        + ([with_spread(part["shift"][at], _shown_error(part, at))] if "shift" in part else [])
        for at in largest_first(part)[:most]
    ]
    return Table([kind, meaning, *(["without it, the mean moves"] if "shift" in part else [])], rows)


def _shown_error(part: Json, at: int) -> float | None:
    """Rounding is no error worth its digits."""
    shift, error = part["shift"][at], part["shift_se"][at]
    return None if shift is None or error is None else max(error, abs(shift) / 100)


def _percent(share: float | None, error: float | None) -> str:
    return "unknown" if share is None or error is None else f"{round(100 * share)}% ± {max(round(100 * error), 1)}"


def _change(steps: dict[str, float]) -> str:
    more = f", and {len(steps) - _MOST_TERMS} more" if len(steps) > _MOST_TERMS else ""
    return ", ".join(f"{name} by {step:+.2g}" for name, step in list(steps.items())[:_MOST_TERMS]) + more
