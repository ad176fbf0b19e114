"""The user's data, with their shape, labels and gaps, and the flat vector of them that the engine sees."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ubdask.arrays import Flags, Floats, Integers
from ubdask.errors import InputError
from ubdask.tables.columns import MAX_OBSERVATIONS, allows_gaps

_GAP_HINT = '; missing="skip" leaves out NaN and masked values, and missing="predict" predicts them'


class Coordinate(NamedTuple):
    """Numbers, dates or text along some of the data's axes, which are in rising order."""

    axes: tuple[int, ...]
    values: NDArray


@dataclass(frozen=True, eq=False)
class Observations:
    """`values` has one entry for each output that the engine keeps, and `kept` is where each stands in C order.

    A skipped gap has no entry. A predicted one is `unobserved`, and its entry is a stand-in: a positive number of the
    data's size, which is never a datum. `observed` has the data alone.

    `shape` has no axis of length 1, unless it is the only one. Complex data have a last axis more, of their real
    and imaginary parts.
    """

    name: str | None
    shape: tuple[int, ...]
    dims: tuple[str, ...]
    coordinates: dict[str, Coordinate]
    values: Floats
    kept: Integers
    is_complex: bool = False
    unobserved: Integers | None = None

    @classmethod
    def of(cls, data: Any, missing: str = "refuse") -> "Observations":
        allows_gaps(missing)
        if isinstance(data, Observations):
            return data
        data = data.to_dataarray("variable").transpose(..., "variable") if hasattr(data, "data_vars") else data
        if not _is_complex(data):
            return cls._checked(_numbers(data), *_labels(data), missing)
        (name, dims, coordinates), given = _labels(data), data.to_numpy() if hasattr(data, "iloc") else data
        parts = in_parts(np.atleast_1d(np.ma.array(given, dtype=complex).filled(np.nan)))
        axes = [*(dims or (["row"] if parts.ndim == 2 else [None] * (parts.ndim - 1))), "part"]
        coordinates["part"] = Coordinate((parts.ndim - 1,), np.array(["real", "imaginary"]))
        return replace(cls._checked(parts, name, axes, coordinates, missing), is_complex=True)

    @classmethod
    def of_columns(
        cls, name: str, values: Floats, coordinates: Mapping[str, ArrayLike], missing: str = "refuse"
    ) -> "Observations":
        """From a table with one observation in each row."""
        along = {key: Coordinate((0,), _plain(column)) for key, column in coordinates.items()}
        return cls._checked(_numbers(values), name, [None], along, missing)

    @classmethod
    def _checked(
        cls, array: Floats, name: Any, dims: list[Any], coordinates: dict[str, Coordinate], missing: str
    ) -> "Observations":
        if array.size > MAX_OBSERVATIONS:
            raise InputError(f"the data have {array.size:,} observations, and the limit is {MAX_OBSERVATIONS:,}")
        long = [axis for axis, length in enumerate(array.shape) if length != 1] or [0]
        squeezed = {
            key: Coordinate(tuple(long.index(axis) for axis in axes if axis in long), np.atleast_1d(values.squeeze()))
            for key, (axes, values) in coordinates.items()
            if set(axes) & set(long)
        }
        plain = ["row"] if len(long) == 1 else [f"axis_{axis}" for axis in range(len(long))]
        named = [str((dims[axis] if dims else None) or plain[at]) for at, axis in enumerate(long)]
        kept = np.flatnonzero(~np.isnan(array)) if allows_gaps(missing) else np.arange(array.size)
        values = array.ravel()[kept]
        values.flags.writeable = False
        shape = tuple(array.shape[axis] for axis in long)
        found = cls(None if name is None else str(name), shape, tuple(named), squeezed, values, kept)
        if not len(values):
            raise InputError("the data hold no observations" + (": every value is missing" if array.size else ""))
        for at in np.flatnonzero(~np.isfinite(values))[:1]:
            hint = _GAP_HINT if np.isnan(values[at]) else ""
            raise InputError(f"{found.describe(at)} of the data is {values[at]}, not a finite number{hint}")
        return found._predicting() if missing == "predict" and found.has_gaps else found

    def _predicting(self) -> "Observations":
        values, is_gap = np.full(self.size, np.abs(self.values).max() or 1.0), np.ones(self.size, dtype=bool)
        values[self.kept], is_gap[self.kept] = self.values, False
        values.flags.writeable = False
        return replace(self, values=values, kept=np.arange(self.size), unobserved=np.flatnonzero(is_gap))

    @property
    def is_observed(self) -> Flags:
        """Which of `values` are data."""
        flags = np.ones(len(self.values), dtype=bool)
        flags[[] if self.unobserved is None else self.unobserved] = False
        return flags

    @property
    def observed(self) -> "Observations":
        """The same data with every gap skipped."""
        if self.unobserved is None:
            return self
        values = self.values[self.is_observed]
        values.flags.writeable = False
        return replace(self, values=values, kept=self.kept[self.is_observed], unobserved=None)

    @property
    def size(self) -> int:
        """With the gaps."""
        return math.prod(self.shape)

    @property
    def has_gaps(self) -> bool:
        """Whether any are skipped."""
        return len(self.kept) < self.size

    def column(self, name: str) -> NDArray:
        """A coordinate's value at each observation."""
        axes, values = self.coordinates[name]
        position = np.unravel_index(self.kept, self.shape)
        return values[tuple(position[axis] for axis in axes)]

    def describe(self, index: int) -> str:
        """One observation, as its owner would look it up."""
        position = [int(at) for at in np.unravel_index(self.kept[index], self.shape)]
        labelled = {axis for axes, _ in self.coordinates.values() for axis in axes}
        if len(labelled) < len(self.shape) or not labelled:
            return f"observation {position[0] + 1 if len(position) == 1 else position}"
        words = [
            f"{name} = {shown(values[tuple(position[axis] for axis in axes)])}"
            for name, (axes, values) in self.coordinates.items()
        ]
        return f"the observation at {', '.join(words)}"

    def unflatten(self, flat: Floats, fill: float = np.nan) -> Floats:
        """A new array, with the data's shape in place of the last axis."""
        if not self.has_gaps:
            return flat.reshape(*flat.shape[:-1], *self.shape).copy()
        whole = np.full((*flat.shape[:-1], self.size), fill)
        whole[..., self.kept] = flat
        return whole.reshape(*flat.shape[:-1], *self.shape)

    def as_given(self, flat: Floats, fill: float = np.nan) -> NDArray:
        """As `unflatten`, but complex where the data are: what the user's functions get."""
        shaped = self.unflatten(flat, fill)
        return shaped[..., 0] + 1j * shaped[..., 1] if self.is_complex else shaped

    def in_order(self, given: Any) -> Any:
        """A pandas or xarray object whose axes or text labels are the data's in another order, put in theirs."""
        dims = self.dims[:-1] if self.is_complex and "part" not in getattr(given, "dims", ()) else self.dims
        if hasattr(given, "dims") and set(dims) <= set(given.dims):
            given = given.transpose(..., *dims)
        for name, (axes, values) in self.coordinates.items():
            if len(axes) > 1 or values.dtype.kind != "U":
                continue
            if hasattr(given, "dims") and name in given.indexes:
                theirs = given.indexes[name]
            elif hasattr(given, "iloc") and given.ndim == len(dims) > axes[0]:
                theirs = given.axes[axes[0]]
            else:
                continue
            places = {str(label): place for place, label in enumerate(theirs)}
            if len(places) == len(theirs) == len(values) and places.keys() == set(values.tolist()):
                order = [places[label] for label in values.tolist()]
                given = given.isel({name: order}) if hasattr(given, "dims") else given.take(order, axis=axes[0])
        return given

    def each(self, given: Any, what: str) -> NDArray:
        """One entry for each observation, from an array that broadcasts to the data or a dict by their labels."""
        if isinstance(given, Mapping):
            by_label = {str(label): value for label, value in given.items()}
            for name, (_, values) in self.coordinates.items():
                needed, known_here = (set(map(shown, np.unique(labels))) for labels in (self.column(name), values))
                if needed <= by_label.keys() <= known_here:
                    return np.array([by_label[shown(label)] for label in self.column(name)], dtype=object)
            known = [f"{key}: {', '.join(map(shown, np.unique(c.values)[:8]))}" for key, c in self.coordinates.items()]
            raise InputError(
                f"{what} is given for {', '.join(by_label)}, which are not the labels of the data "
                f"({'; '.join(known) or 'they have none'})"
            )
        array = np.array(self.in_order(given), dtype=object)
        if self.is_complex and array.squeeze().shape != self.shape:  # the same for both parts
            array = array[..., None]
        try:
            fitting = array.squeeze() if array.squeeze().shape == self.shape else array
            return np.broadcast_to(fitting, self.shape).ravel()[self.kept]
        except ValueError:
            theirs, ours = (" × ".join(map(str, shape)) for shape in (array.shape, self.shape))
            raise InputError(f"{what} describes {theirs} observations, and the data have {ours}") from None


def shown(label: Any) -> str:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    return f"{label:.10g}" if isinstance(label, float | np.floating) else str(label)


def as_numbers(values: NDArray) -> Floats | None:
    """A coordinate as numbers, with dates in days; None for text."""
    if values.dtype.kind == "M":
        return (values - np.datetime64(0, "D")) / np.timedelta64(1, "D")
    return None if values.dtype.kind == "U" else values.astype(float)


def _is_complex(data: Any) -> bool:
    try:
        return bool(np.iscomplexobj(data.to_numpy() if hasattr(data, "iloc") else data))
    except (TypeError, ValueError):
        return False


def in_parts(numbers: NDArray) -> Floats:
    """With a last axis of the real and the imaginary part. If either is NaN, both are."""
    parts = np.stack([numbers.real, numbers.imag], axis=-1).astype(float)
    parts[np.isnan(numbers)] = np.nan
    return parts


def _is_a_word(cell: Any) -> bool:
    try:
        float(cell)
    except (TypeError, ValueError):
        return isinstance(cell, str)
    return False


def _numbers(data: Any) -> Floats:
    for name, column in data.items() if hasattr(data, "columns") and hasattr(data, "iloc") else ():
        # Before version 3, pandas keeps text in columns of any objects.
        kind = "str" if column.dtype == object and any(map(_is_a_word, column)) else column.dtype
        if getattr(kind, "kind", "O") in "mM" or str(kind) in ("str", "string", "category"):
            raise InputError(f"the data's column {name!r} holds {kind}: drop it, or make it a label with set_index")
    try:
        if np.iscomplexobj(data) or getattr(getattr(data, "dtype", None), "kind", "f") in "mM":
            raise TypeError
        if hasattr(data, "iloc"):
            data = data.to_numpy(dtype=float, na_value=np.nan)
        return np.atleast_1d(np.ma.array(data, dtype=float, copy=True).filled(np.nan))
    except (TypeError, ValueError):
        raise InputError(f"data must be an array of numbers, not {data!r:.80}") from None


def _labels(data: Any) -> tuple[Any, list[Any], dict[str, Coordinate]]:
    """The name, the axes' names and the coordinates of a pandas or an xarray object. Neither is imported."""
    coordinates = {}
    if hasattr(data, "dims") and hasattr(data, "coords"):
        for name, along in data.coords.items():
            is_stacked = name in data.dims and getattr(data.indexes.get(name), "nlevels", 1) > 1
            if along.ndim and not is_stacked:
                ordered = along.transpose(*(dim for dim in data.dims if dim in along.dims))
                coordinates[str(name)] = Coordinate(tuple(map(data.dims.index, ordered.dims)), _plain(ordered.values))
        return data.name, list(data.dims), coordinates
    if not hasattr(data, "iloc"):
        return None, [], {}
    dims: list[str] = []
    for axis, (index, usual) in enumerate(zip(data.axes, ("row", "column"), strict=False)):
        dims.append(str(index.name) if index.name is not None and str(index.name) not in dims else usual)
        for level in range(index.nlevels):
            labels = index.get_level_values(level)
            name = dims[-1] if index.nlevels == 1 else str(labels.name or f"{usual}_{level}")
            coordinates[name] = Coordinate((axis,), _plain(labels))
    only_column = data.columns[0] if data.ndim == 2 and data.shape[1] == 1 else None
    return data.name if data.ndim == 1 else only_column, dims, coordinates


def _plain(labels: Any) -> NDArray:
    """Finite numbers, dates or text, which is all that a store can hold. Durations become days."""
    labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    values = np.array(labels.tz_localize(None) if getattr(labels, "tz", None) else labels)
    if values.dtype.kind == "m":
        values = values / np.timedelta64(1, "D")
    if values.dtype.kind in "iufM" and np.isfinite(values).all():
        return values
    return np.array([str(label) for label in values.ravel()], dtype=str).reshape(values.shape)
