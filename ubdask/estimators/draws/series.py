"""How the data fall into series along a coordinate, and their labels as JSON."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Flags, Floats, Integers, Json
from ubdask.problem.groups import Labels
from ubdask.problem.observations import Coordinate, Observations, as_numbers


class Series(NamedTuple):
    """Each observation's place `x` and its series, and the observations series by series in rising `x`."""

    x: Floats
    x_name: str
    x_is_date: bool
    member: Integers
    names: list[str]
    order: Integers


def find_series(data: Observations) -> Series:
    """`x` is the numeric coordinate with the most values. Those with few tell the series apart."""
    labels = Labels(data)
    (member, names), columns, codes, along = labels.series(), labels.columns, labels.codes, labels.along
    if along is not None:
        order = np.lexsort([codes[along], member])
        # Points scattered over a plane lie on no line.
        if all(_is_monotone(codes[name][order], member[order]) for name in labels.numeric):
            x = np.asarray(as_numbers(columns[along]), dtype=float)
            return Series(x, along, columns[along].dtype.kind == "M", member, names, order)
    return Series(data.kept.astype(float) + 1, "observation", False, member, names, np.argsort(member, kind="stable"))


def _is_monotone(codes: Integers, member: Integers) -> bool:
    steps = np.diff(codes)[np.diff(member) == 0]
    return bool((steps >= 0).all() or (steps <= 0).all())


def choose_outputs(series: Series, counted: Flags, most: int) -> Integers:
    """At most so many, evenly along the series. Those with weight get half the room, or more if that is free."""
    weighted, others = (series.order[flags[series.order]] for flags in (counted, ~counted))
    weighted = weighted[:: -(-len(weighted) // max(most // 2, most - len(others))) or 1]
    return np.sort(np.append(weighted, others[:: -(-len(others) // max(most - len(weighted), 1)) or 1]))


def describe_layout(data: Observations, chosen: Integers, most: int) -> Json:
    """The grid on which the `chosen` observations lie. For data of over `most` places it is a list of just those."""
    dims, shape, coordinates, position = data.dims, data.shape, data.coordinates, data.kept[chosen]
    if data.size > most:
        coordinates = {name: Coordinate((0,), data.column(name)[chosen]) for name in coordinates}
        coordinates = {"position": Coordinate((0,), position), **coordinates}
        dims, shape, position = ("position",), (len(chosen),), np.arange(len(chosen))
    return {
        "name": data.name,
        "dims": list(dims),
        "shape": list(shape),
        "whole": data.size <= most,
        "missing": data.size - len(data.observed.values),
        "position": position.tolist(),
        "coordinates": {
            name: {
                "axes": list(axes),
                "dates": values.dtype.kind == "M",
                "values": (np.datetime_as_string(values, unit="auto") if values.dtype.kind == "M" else values).tolist(),
            }
            for name, (axes, values) in coordinates.items()
        },
    }


def on_grid(layout: Json, values: list | Floats) -> Floats:
    """Values of the chosen observations, on the last axis, laid out on the grid with NaN in its gaps."""
    flat = np.array(values, dtype=float)
    grid = np.full((*flat.shape[:-1], int(np.prod(layout["shape"]))), np.nan)
    grid[..., layout["position"]] = flat
    return grid.reshape(*flat.shape[:-1], *layout["shape"])


def observation_names(layout: Json) -> list[str] | None:
    """Of the chosen observations, from the text coordinate that tells the most of them apart."""
    if not layout.get("coordinates"):
        return None
    position = np.unravel_index(layout["position"], layout["shape"])
    columns = [
        np.array(along["values"])[tuple(position[axis] for axis in along["axes"])]
        for along in layout["coordinates"].values()
        if not along["dates"]
    ]
    texts = [column.tolist() for column in columns if column.dtype.kind == "U"]
    return max(texts, key=lambda names: len(set(names)), default=None)
