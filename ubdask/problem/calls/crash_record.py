"""The solve that a process is in, written where its parent can read it even after a crash or during a hang."""

import mmap
import struct
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Floats

_HEAD = struct.Struct("dddqqq")
_NOTE_BYTES, _MOST_UNKNOWNS, _MOST_MARKS = 256, 100_000, 2**18
_MOST_NAMED, _START_NAMED = 32, 4
_POINT_AT = _HEAD.size + _NOTE_BYTES
_MARKS_AT = _POINT_AT + 8 * _MOST_UNKNOWNS
_BYTES = _MARKS_AT + 4 * _MOST_MARKS


def name_point(u: Floats, level: int) -> str:
    """To the last digit, so that it can be tried again. Of a long one only the start, or it would bury the cause."""
    if np.size(u) <= _MOST_NAMED:
        return f"level {level}, u = {np.asarray(u).tolist()}"
    start = ", ".join(map(repr, np.ravel(u)[:_START_NAMED].tolist()))
    return f"level {level}, u = [{start}, ...] ({np.size(u):,} unknowns, from {np.min(u):.6g} to {np.max(u):.6g})"


def marks_of(u: Floats) -> NDArray[np.float32]:
    """A number for each row, by which it is known again whatever the rounding of its last digits."""
    with np.errstate(over="ignore"):
        return u[:, 0].astype(np.float32)


class CallUnderWay(NamedTuple):
    """One call. `began` is by `time.monotonic`. It is `allowed` seconds, and its like take `usual`, or 0 if unknown."""

    began: float
    allowed: float
    usual: float
    level: int
    rows: int
    first: Floats

    @property
    def place(self) -> str:
        others = f" or one of the {self.rows - 1:,} points solved with it" if self.rows > 1 else ""
        return name_point(self.first, self.level) + others


class CrashRecord:
    """A mapped file, since a write must cost no more than a microsecond or two."""

    def __init__(self, path: Path):
        with open(path, "a+b") as file:
            file.truncate(_BYTES)
            self._map = mmap.mmap(file.fileno(), _BYTES)
        self._point = np.frombuffer(self._map, np.float64, _MOST_UNKNOWNS, _POINT_AT)
        self._marks = np.frombuffer(self._map, np.float32, _MOST_MARKS, _MARKS_AT)

    def enter(self, began: float, allowed: float, usual: float, level: int, u: Floats) -> None:
        rows, unknowns = u.shape
        if rows:
            self._point[:unknowns] = u[0]
        if rows > 1:
            self._marks[:rows] = marks_of(u[:_MOST_MARKS])
        self._map[: _HEAD.size] = _HEAD.pack(began, allowed, usual, level, rows, unknowns)

    def leave(self) -> None:
        self._map[:8] = bytes(8)

    def write_note(self, text: str) -> None:
        self._map[_HEAD.size : _POINT_AT] = text.encode()[:_NOTE_BYTES].ljust(_NOTE_BYTES, b"\0")

    def read_note(self) -> str:
        return self._map[_HEAD.size : _POINT_AT].rstrip(b"\0").decode(errors="ignore")

    def read(self) -> CallUnderWay | None:
        """None between calls, and if the call changed while it was being read."""
        head = self._map[: _HEAD.size]
        began, allowed, usual, level, rows, unknowns = _HEAD.unpack(head)
        solving = CallUnderWay(began, allowed, usual, level, rows, self._point[:unknowns].copy())
        return solving if began and self._map[: _HEAD.size] == head else None

    def read_marks(self, rows: int) -> NDArray[np.float32]:
        return self._marks[:rows].copy()
