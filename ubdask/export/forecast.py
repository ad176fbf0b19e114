"""A forecast as CSV, JSON and NetCDF, from its summary and its draws."""

import csv
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from ubdask.arrays import Floats, Json, plain
from ubdask.errors import InputError
from ubdask.export.exporter import refuse_inside, whole_or_nothing
from ubdask.export.formats import as_text
from ubdask.runs.summary.forecast import NUMBERS, flat

_PARTS = ("result", "draws")


def _columns(summary: Json) -> tuple[list[str], dict[str, Floats]]:
    """The names of the outputs and then of the quantities, and each of their numbers. An interval gives two."""
    places, parts = summary["series"]["position"], list(summary["quantities"].values())
    own, others = flat(summary), [flat(part) for part in parts]
    found: dict[str, Floats] = {}
    for key in (key for key in NUMBERS if key in own):
        values = np.concatenate([own[key][places], *(each.get(key, np.nan * own[key][:1]) for each in others)])
        found |= {f"{key}_lower": values[:, 0], f"{key}_upper": values[:, 1]} if values.ndim > 1 else {key: values}
    return [*(summary["names"][at] for at in places), *summary["quantities"]], found


def _rows(summary: Json, draws: Floats, part: str) -> Iterator[Any]:
    names, numbers = _columns(summary)
    if part == "draws":
        yield names
        yield from draws.tolist()
        return
    vouched = numbers.pop("vouched")
    yield ["output", *numbers, "vouched"]
    yield from zip(names, *map(plain, numbers.values()), (vouched > 0).tolist(), strict=True)


def _write_netcdf(summary: Json, draws: Floats, parts: list[str], path: Path) -> None:
    names, numbers = _columns(summary)
    variables: Json = {key: ("output", values) for key, values in numbers.items() if "result" in parts}
    variables |= {"draws": (("draw", "output"), draws)} if "draws" in parts else {}
    facts = {key: summary[key] for key in ("scenario", "solves", "seed", "effective_draws")} | (summary["scores"] or {})
    facts |= {key: json.dumps(summary[key]) for key in ("reliable", "approximate", "warnings")}
    try:
        xarray.Dataset(variables, {"output": names}, facts).to_netcdf(path, engine="h5netcdf")
    except ValueError as error:  # such as a zero byte in a name
        raise InputError(f"NetCDF cannot hold this forecast ({error}); export it as JSON") from None


def export_forecast(
    summary: Json, draws: Floats, output: str | os.PathLike[str], part: str | None, force: bool
) -> list[str]:
    """Returns what to tell the user."""
    path = Path(os.path.expanduser(output))
    if (suffix := path.suffix.lower()) not in (".csv", ".json", ".nc"):
        raise InputError(f"the output's name gives its format, so it must end in .csv, .json or .nc, not {path.name!r}")
    if part not in (None, *_PARTS):
        raise InputError(f"a forecast has no {part} to export, but only its result and its draws")
    if summary["store"]:
        refuse_inside(path, summary["store"])
    parts = [part] if part else ["result"] if suffix == ".csv" else list(_PARTS)
    with whole_or_nothing(path, force) as draft:
        if suffix == ".nc":
            _write_netcdf(summary, draws, parts, draft)
        elif suffix == ".json":
            whole = {"result": summary, "draws": {"names": _columns(summary)[0], "values": plain(draws)}}
            draft.write_text(json.dumps({key: whole[key] for key in parts}, allow_nan=False) + "\n", encoding="utf-8")
        else:
            with open(draft, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
                rows = (map(as_text, row) for row in _rows(summary, draws, parts[0]))
                csv.writer(file, quoting=csv.QUOTE_NONNUMERIC).writerows(rows)
    doubts = [] if summary["reliable"] else ["The forecast is not reliable, or only approximate: see its warnings."]
    return [f"Wrote {path}: {', '.join(parts)}.", *doubts]
