"""Dataclasses such as plans to and from JSON, by their annotations. Nothing in the JSON can name code to run.

Stored keys never change, so a class whose field has another name lists that in `stored_as`. Where one of several
classes may stand, the JSON names its `kind`.
"""

import base64
import dataclasses
import math
import types
import typing
from collections.abc import Iterator
from typing import Any, ClassVar

import numpy as np

# A larger array is written in base 64, which is half the size of its digits and far quicker.
_MOST_LISTED = 2**14


class Kinded:
    """A base class whose subclasses each have a `kind` of their own, by which they are decoded."""

    kind: ClassVar[str]


def _family(base: type[Kinded]) -> Iterator[type[Kinded]]:
    yield base
    for subclass in base.__subclasses__():
        yield from _family(subclass)


def _number(value: Any) -> Any:
    """Strict JSON has only finite numbers, so the others are spelt as in Zarr's metadata."""
    if not isinstance(value, float) or math.isfinite(value):
        return value
    return "NaN" if math.isnan(value) else "Infinity" if value > 0 else "-Infinity"


def _names(kind: Any) -> dict[str, str]:
    """Of a dataclass's fields, by their stored keys."""
    keys = getattr(kind, "stored_as", {})
    return {keys.get(field.name, field.name): field.name for field in dataclasses.fields(kind)}


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        fields = {key: encode(getattr(value, name)) for key, name in _names(value).items()}
        return {"kind": value.kind, **fields} if isinstance(value, Kinded) else fields
    if isinstance(value, np.ndarray) and value.size > _MOST_LISTED:
        return {"shape": list(value.shape), "float64": base64.b64encode(value.astype("<f8").tobytes()).decode()}
    if isinstance(value, np.ndarray):
        values = value.ravel().tolist()
        return {"shape": list(value.shape), "values": values if np.isfinite(value).all() else [*map(_number, values)]}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    return _number(value.item() if isinstance(value, np.generic) else value)


def decode(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, types.UnionType):  # `X | None`
        kind = typing.get_args(kind)[0]
    if isinstance(kind, type) and issubclass(kind, Kinded) and "kind" in value:
        value = dict(value)
        kind = {vars(each).get("kind"): each for each in _family(kind)}[value.pop("kind")]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints, names = typing.get_type_hints(kind), _names(kind)
        return kind(**{names[key]: decode(hints[names[key]], item) for key, item in value.items()})
    if isinstance(value, dict) and "float64" in value:
        return np.frombuffer(base64.b64decode(value["float64"]), "<f8").reshape(value["shape"]).copy()
    if isinstance(value, dict):
        return np.array(value["values"], dtype=float).reshape(value["shape"])
    if isinstance(value, list):
        return tuple(decode(typing.get_args(kind)[0], item) for item in value)
    return float(value) if kind is float and isinstance(value, str) else value
