"""A run as CSV, JSON and NetCDF.

The result in CSV has the columns `name`, `component`, `value` and `standard_error`. In JSON each part is a key, and a
table is an object of columns.
"""

import csv
import json
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import xarray
from numpy.typing import NDArray

from ubdask.arrays import Json, plain
from ubdask.errors import InputError
from ubdask.runs.dataset import PREDICTED, WEIGHTED_DRAW, predictions, to_dataset
from ubdask.runs.result import Result, stored_draws
from ubdask.runs.summary.arviz_tree import about_draws, arviz_groups, free_name
from ubdask.store.reader import StoreReader

_ROWS_AT_ONCE = 2**14
_NOT_IN_THE_TABLE = ("parameters", "unknown_names", "correlation_names", "predictions", "draws", "evidence_curve")
_PHI_QUANTILES = ["10%", "50%", "90%"]
_FORMULA_STARTS = ("=", "+", "-", "@", "＝", "＋", "－", "＠")


class Contents:
    """The parts of a run, all as of one commit."""

    def __init__(self, reader: StoreReader, result: Result):
        self.reader, self.result = reader, result
        self._tables = {"samples": "samples", "trace": "trace" if result.steps is None else "steps"}

    def parts(self) -> list[str]:
        stored = self.reader.record["tables"]
        tables = [part for part, name in self._tables.items() if any(p["rows"] for p in stored.get(name, []))]
        of_draws = (["draws"] if self.posterior else []) + (["predictions"] if "layout" in self.posterior else [])
        return ["result", *tables, *of_draws]

    def table(self, part: str) -> dict[str, NDArray]:
        return self.reader.table(self._tables[part])

    @cached_property
    def posterior(self) -> Json:
        return stored_draws(self.reader)

    @property
    def predictions(self) -> Json:
        """Columns, with a row for each observation: its labels, its value, and what the model says of it."""
        grid = predictions(self.posterior)
        names = [
            *(dim for dim in grid["data"].dims if dim not in grid.coords and grid["data"].ndim > 1),
            *grid.coords,
            *grid.data_vars,
        ]
        columns = {}
        for name in names:
            values = grid[name].broadcast_like(grid["data"]).transpose(*grid["data"].dims).values.ravel()
            values = values[self.posterior["layout"]["position"]]
            columns[str(name)] = _listed(np.datetime_as_string(values, "auto") if values.dtype.kind == "M" else values)
        return columns

    @property
    def draws(self) -> Json:
        posterior = self.posterior
        size = len(posterior["draws"][0])
        names = posterior.get("names") or [f"u[{index}]" for index in range(size)]
        quantities = dict(
            zip(names[size:], map(list, zip(*posterior.get("quantity_draws", []), strict=True)), strict=True)
        )
        facts = {key: posterior[key] for key in ("theta", "level", "particles", "effective_particles")}
        return {
            **about_draws(posterior),
            **facts,
            "names": names[:size],
            "u": posterior["draws"],
            "quantities": quantities,
        }


def _listed(values: NDArray) -> list[Any]:
    return plain(values) if values.dtype.kind == "f" else values.tolist()


def write_json(contents: Contents, parts: list[str], path: Path) -> None:
    def content(part: str) -> Json:
        if part == "result":
            return contents.result.to_dict()
        if part in ("draws", "predictions"):
            return contents.draws if part == "draws" else contents.predictions
        return {name: _listed(values) for name, values in contents.table(part).items()}

    with open(path, "w", encoding="utf-8") as file:
        file.write(json.dumps({part: content(part) for part in parts}, allow_nan=False) + "\n")


def as_text(cell: Any) -> Any:
    """A spreadsheet would run text that starts like a formula. After an apostrophe it shows it."""
    if isinstance(cell, bool):
        return json.dumps(cell)
    risky = isinstance(cell, str) and (cell.lstrip().startswith(_FORMULA_STARTS) or cell.startswith(("\t", "\r", "\n")))
    return f"'{cell}" if risky else cell


def _result_rows(result: Result) -> Iterator[list[Any]]:
    fields = result.to_dict()
    yield ["name", "component", "value", "standard_error"]
    # Every standard_error is the computation's. The statistical ones, of θ and the noise, have rows of their own.
    errors = {name: f"{name}_se" for name in fields if f"{name}_se" in fields and name != "noise_sd"}
    errors |= {"theta": "theta_mc_se", "theta_se": "theta_se_mc_se"}
    for name, value in fields.items():
        if name in ("warnings", "misfit", "at_bound", "doubtful_quantities"):
            yield from ([name.replace("ties", "ty").removesuffix("s"), None, text, None] for text in value or [])
        elif name == "by_mesh":
            for mesh in value or []:
                for key in (key for key in mesh if key != "level"):
                    axes = _axes("posterior_mean" if key.startswith("mean") else "hessian", result)
                    for labels, each, _ in _cells(mesh[key], None, axes):
                        yield [key, " ".join([f"level {mesh['level']}", *labels]), each, None]
        elif value is not None and name not in (*_NOT_IN_THE_TABLE, *errors.values()):
            for labels, each, error in _cells(value, fields.get(errors.get(name, "")), _axes(name, result)):
                yield [name, " ".join(labels) or None, each, error]


def _axes(name: str, result: Result) -> list[list[str]]:
    """The labels of the nested lists in a field."""
    ends = ["lower", "upper"]
    if name.startswith("posterior"):
        return [result.unknown_names or [], ends]
    if name.startswith("theta_interval"):
        return [result.parameters, ends]
    if name == "phi_by_round":
        return [[f"round {number + 1}" for number in range(len(result.phi_by_round or []))], _PHI_QUANTILES]
    if name == "realisations":
        return [_PHI_QUANTILES]
    if name == "solves_by_level":
        return [[f"level {level}" for level in range(len(result.solves_by_level or []))]]
    if name.startswith("quantities"):
        return [ends]
    return [result.correlation_names or [] if name == "correlation" else result.parameters] * 2


def _cells(value: Any, error: Any, axes: list[list[str]]) -> Iterator[tuple[list[str], Any, Any]]:
    """Each number of a field, with its labels and its error."""
    if isinstance(value, dict):
        inner = [(key, each, (error or {}).get(key), axes) for key, each in value.items()]
    elif isinstance(value, list):
        entries = zip(axes[0], value, error or [None] * len(value), strict=False)
        inner = [(*entry, axes[1:]) for entry in entries]
    else:
        yield [], value, error
        return
    for label, part, its_error, further in inner:
        for labels, number, its_own in _cells(part, its_error, further):
            yield [label, *labels], number, its_own


def _table_rows(table: dict[str, NDArray], parameters: list[str]) -> Iterator[Any]:
    columns: dict[str, NDArray] = {}
    for name, values in table.items():
        labels = [name] if values.ndim == 1 else [f"{name}[{parameter}]" for parameter in parameters]
        columns |= zip(labels, values.reshape(len(values), -1).T, strict=True)
    yield list(map(as_text, columns))
    for first in range(0, max(map(len, columns.values())), _ROWS_AT_ONCE):
        yield from zip(*(_listed(values[first : first + _ROWS_AT_ONCE]) for values in columns.values()), strict=True)


def _draw_rows(draws: Json, parameters: list[str]) -> Iterator[list[Any]]:
    quantities, fixed = draws["quantities"], parameters if draws["theta"] else []  # an integrated θ is among the draws
    yield [*draws["names"], *quantities, *(f"theta[{name}]" for name in fixed), "level", "label"]
    for u, *more in zip(draws["u"], *quantities.values(), strict=True):
        yield [*u, *more, *draws["theta"], draws["level"], draws["label"]]


def write_csv(contents: Contents, parts: list[str], path: Path) -> None:
    (part,), names = parts, contents.result.parameters
    with open(path, "w", encoding="utf-8", errors="backslashreplace", newline="") as file:
        # Text is always in quotes, so that no semicolon or tab in it can start a cell.
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
        if part in ("result", "draws"):
            rows = _result_rows(contents.result) if part == "result" else _draw_rows(contents.draws, names)
            writer.writerows(map(as_text, row) for row in rows)
        elif part == "predictions":
            columns = contents.predictions
            writer.writerows(map(as_text, row) for row in [columns, *zip(*columns.values(), strict=True)])
        else:
            writer.writerows(_table_rows(contents.table(part), names))


def _without_indexes(dataset: xarray.Dataset) -> xarray.Dataset:
    """Labels such as `parameter` along `parameter_index`: in a tree, every group would inherit the root's indexes."""
    names = set(map(str, [*dataset.variables, *dataset.dims]))
    moved = {name: free_name(f"{name}_index", names, "the") for name in dataset.indexes}
    return dataset.drop_indexes(list(moved)).rename_dims(moved)


def write_netcdf(contents: Contents, parts: list[str], path: Path) -> None:
    """`Run.to_xarray()` at the root, and the draws in the groups where ArviZ looks for them."""
    whole = to_dataset(contents.reader, contents.result)
    homes = {"sample": "samples", "checkpoint": "trace", "step": "trace", WEIGHTED_DRAW: "draws"}
    unwanted = [
        name
        for name, variable in whole.data_vars.items()
        if next((homes[str(dim)] for dim in variable.dims if dim in homes), "result") not in parts
        if name not in PREDICTED
    ]
    if "predictions" not in parts:
        unwanted += [name for name in PREDICTED if name in whole]
    groups = {"/": whole.drop_vars(unwanted)}
    if "draws" in parts:
        groups["/"] = root = _without_indexes(groups["/"])
        of_data = set(root["data"].dims) if "data" in root else set()
        groups |= arviz_groups(contents.posterior, {str(dim) for dim in root.dims if dim not in of_data})
    try:
        for group, dataset in groups.items():
            dataset.to_netcdf(path, mode="w" if group == "/" else "a", group=group, engine="h5netcdf")
    except ValueError as error:  # such as a zero byte in a name
        raise InputError(f"NetCDF cannot hold this run ({error}); export it as JSON") from None
