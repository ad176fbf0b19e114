"""A run as CSV, JSON and NetCDF."""

import csv
import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.runs.result import Result, plain
from ubdask.store.reader import StoreReader

DRAWS_LABEL = "consistent, not unbiased"
_ABOUT_DRAWS = (
    "Resampled from one island of particles at one level, so they keep that level's discretisation error, and some "
    "repeat. They are not a Markov chain. The run's posterior_mean and posterior_sd are the figures to report."
)
_ROWS_AT_ONCE = 2**14
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


class Contents:
    """The parts of a run, all as of one commit."""

    def __init__(self, reader: StoreReader, result: Result):
        self.reader, self.result = reader, result
        self._tables = {"samples": "samples", "trace": "trace" if result.steps is None else "steps"}

    def parts(self) -> list[str]:
        stored = self.reader.record["tables"]
        tables = [part for part, name in self._tables.items() if any(p["rows"] for p in stored.get(name, []))]
        return ["result", *tables, *(["draws"] if self.draws else [])]

    def table(self, part: str) -> dict[str, NDArray]:
        return self.reader.table(self._tables[part])

    @cached_property
    def draws(self) -> Json:
        name = (self.reader.record["progress"] or {}).get("picture")
        picture = self.reader.document(name) if name else None
        if not picture:
            return {}
        facts = {key: picture[key] for key in ("theta", "level", "particles", "effective_particles")}
        return {"label": DRAWS_LABEL, "comment": _ABOUT_DRAWS, **facts, "u": picture["draws"]}


def _listed(values: NDArray) -> list[Any]:
    return plain(values) if values.dtype.kind == "f" else values.tolist()


def write_json(contents: Contents, parts: list[str], path: Path) -> None:
    def content(part: str) -> Json:
        if part in ("result", "draws"):
            return contents.result.to_dict() if part == "result" else contents.draws
        return {name: _listed(values) for name, values in contents.table(part).items()}

    with open(path, "w", encoding="utf-8") as file:
        file.write(json.dumps({part: content(part) for part in parts}, allow_nan=False) + "\n")


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. After an apostrophe it shows it."""
    if isinstance(cell, bool):
        return json.dumps(cell)
    risky = isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n")))
    return f"'{cell}" if risky else cell


def _result_rows(result: Result) -> Iterator[list[Any]]:
    fields, names = result.to_dict(), result.parameters
    yield ["name", "component", "value", "standard_error"]
    # θ's standard_error is its Monte Carlo error, like every other in that column. theta_se has rows of its own.
    errors = {name: f"{name}_se" for name in fields if f"{name}_se" in fields} | {"theta": "theta_mc_se"}
    for name, value in fields.items():
        error = fields.get(errors.get(name, ""))
        if not value and not isinstance(value, int | float):
            continue
        if name == "parameters" or name in errors.values():
            continue
        if isinstance(value, dict):
            yield from ([name, key, each, (error or {}).get(key)] for key, each in value.items())
        elif name in ("warnings", "unknown_names"):
            yield from ([name.removesuffix("s"), None, text, None] for text in value)
        elif isinstance(value, list):
            values = np.array(value, dtype=object)
            spreads = np.full(values.shape, None) if error is None else np.array(error, dtype=object)
            for at in np.ndindex(values.shape):
                labels = [f"u[{index}]" if name.startswith("posterior") else names[index] for index in at]
                yield [name, " ".join(labels), values[at], spreads[at]]
        else:
            yield [name, None, value, error]


def _table_rows(table: dict[str, NDArray], parameters: list[str]) -> Iterator[Any]:
    columns: dict[str, NDArray] = {}
    for name, values in table.items():
        labels = [name] if values.ndim == 1 else [f"{name}[{parameter}]" for parameter in parameters]
        columns |= zip(labels, values.reshape(len(values), -1).T, strict=True)
    yield list(map(_as_text, columns))
    for first in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
        yield from zip(*(_listed(values[first : first + _ROWS_AT_ONCE]) for values in columns.values()), strict=True)


def _draw_rows(draws: Json, parameters: list[str]) -> Iterator[list[Any]]:
    unknowns = [f"u[{index}]" for index in range(len(draws["u"][0]))]
    yield [*unknowns, *(f"theta[{name}]" for name in parameters), "level", "label"]
    for u in draws["u"]:
        yield [*u, *draws["theta"], draws["level"], DRAWS_LABEL]


def write_csv(contents: Contents, parts: list[str], path: Path) -> None:
    (part,), names = parts, contents.result.parameters
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        # Text is always in quotes, so that no semicolon or tab in it can start a cell.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        if part in ("result", "draws"):
            rows = _result_rows(contents.result) if part == "result" else _draw_rows(contents.draws, names)
            writer.writerows(map(_as_text, row) for row in rows)
        else:
            writer.writerows(_table_rows(contents.table(part), names))


def write_netcdf(contents: Contents, parts: list[str], path: Path) -> None:
    """`Run.to_xarray()` at the root, and the draws in the group where ArviZ looks for them."""
    import xarray  # slow to import

    from ubdask.runs.dataset import to_dataset

    whole = to_dataset(contents.reader, contents.result)
    homes = {"sample": "samples", "checkpoint": "trace", "step": "trace"}
    unwanted = [
        name
        for name, variable in whole.data_vars.items()
        if next((homes[str(dim)] for dim in variable.dims if dim in homes), "result") not in parts
    ]
    groups = {"/": whole.drop_vars(unwanted)}
    if "draws" in parts:
        facts = dict(contents.draws)
        u = np.array(facts.pop("u"))[None]
        axes = {name: np.arange(size) for name, size in zip(("chain", "draw", "u_dim_0"), u.shape, strict=True)}
        attributes = {**facts, "inference_library": "ubdask"}
        groups["posterior"] = xarray.Dataset({"u": (tuple(axes), u, {"label": DRAWS_LABEL})}, axes, attributes)
    try:
        for group, dataset in groups.items():
            dataset.to_netcdf(path, mode="w" if group == "/" else "a", group=group, engine="h5netcdf")
    except ValueError as error:  # such as a zero byte in a name
        raise InputError(f"NetCDF cannot hold this run ({error}); export it as JSON") from None
