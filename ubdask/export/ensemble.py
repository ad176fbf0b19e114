"""An ensemble as PESTPP-IES lays one out: the parameters and, for draws that were solved, their outputs and phi."""

import csv
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ubdask.arrays import Floats, plain
from ubdask.errors import InputError
from ubdask.estimators.codec import decode
from ubdask.export.formats import Contents, as_text
from ubdask.export.pest import with_fixed_and_tied
from ubdask.runs.fingerprint import outputs_of


class Sheet(NamedTuple):
    head: list[str]
    rows: Iterable[list[Any]]

    def write(self, path: Path) -> None:
        names = list(map(as_text, self.head))
        # A semicolon or a tab could start a cell. Otherwise names stay bare, as PEST++ writes them.
        is_bare = not re.search("[;\t]", "".join(names))
        with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            csv.writer(file, quoting=csv.QUOTE_MINIMAL if is_bare else csv.QUOTE_ALL).writerow(names)
            csv.writer(file).writerows(self.rows)


def _by_realisation(names: list[str], values: Floats) -> Sheet:
    return Sheet(["real_name", *names], ([number, *plain(row)] for number, row in enumerate(values)))


def _parameters(contents: Contents, u: Floats) -> Sheet:
    if parameters := contents.reader.description["problem"].get("pest"):
        return _by_realisation([each["name"] for each in parameters], with_fixed_and_tied(contents, u))
    return _by_realisation(contents.posterior["names"][: u.shape[1]], u)


def _output_names(contents: Contents) -> list[str]:
    """A PEST case's leave out its prior information, which comes last. Others go by their place in the data."""
    problem, layout = contents.reader.description["problem"], contents.posterior["layout"]
    places = layout["position"] if layout["whole"] else range(outputs_of(problem))
    return problem.get("pest_observations") or [f"y[{place}]" for place in places]


def ensemble_files(contents: Contents, path: Path) -> dict[Path, Sheet]:
    """The parameters go to `path`, and the rest beside it."""
    if not (solved := contents.posterior.get("realisations")):
        if not contents.reader.description["problem"].get("pest"):
            raise InputError(
                "only the run of a PEST case, or one with realisations, has an ensemble: export its draws instead"
            )
        return {path: _parameters(contents, np.array(contents.draws["u"]))}
    u, outputs = (decode(Floats, solved[key]) for key in ("unknowns", "outputs"))
    names, by_group = _output_names(contents), np.array(list(solved["phi"].values()), dtype=float).T
    phi, run = by_group.sum(axis=1), [len(contents.posterior["phi_by_round"]), contents.result.solves]
    spread = phi.std(ddof=1) if len(phi) > 1 else 0.0
    beside = {
        "obs": _by_realisation(names, outputs[:, : len(names)]),
        "phi.actual": Sheet(
            ["iteration", "total_runs", "mean", "standard_deviation", "min", "max", *map(str, range(len(phi)))],
            [[*run, *plain(np.array([phi.mean(), spread, phi.min(), phi.max(), *phi]))]],
        ),
        "phi.group": Sheet(
            ["iteration", "total_runs", "obs_realization", "par_realization", *solved["phi"]],
            [[*run, number, number, *plain(row)] for number, row in enumerate(by_group)],
        ),
    }
    stem = path.stem.removesuffix(".par")
    return {path: _parameters(contents, u)} | {path.with_name(f"{stem}.{end}.csv"): beside[end] for end in beside}
