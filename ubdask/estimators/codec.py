"""Dataclasses such as plans to and from JSON, by their annotations. Nothing in the JSON can name code to run."""

import dataclasses
import types
import typing
from typing import Any

import numpy as np


def encode(value: Any) -> Any:
    if dataclasses.is_dataclass(value):
        return {field.name: encode(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, np.ndarray):
        return {"shape": list(value.shape), "values": value.ravel().tolist()}
    if isinstance(value, tuple):
        return [encode(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(kind: Any, value: Any) -> Any:
    if value is None:
        return None
    if isinstance(kind, types.UnionType):  # `X | None`
        kind = typing.get_args(kind)[0]
    if isinstance(kind, type) and dataclasses.is_dataclass(kind):
        hints = typing.get_type_hints(kind)
        return kind(**{name: decode(hints[name], item) for name, item in value.items()})
    if isinstance(value, dict):
        return np.array(value["values"], dtype=float).reshape(value["shape"])
    if isinstance(value, list):
        return tuple(decode(typing.get_args(kind)[0], item) for item in value)
    return value
