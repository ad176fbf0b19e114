"""Keeps a function that reads a solve's folder from taking a copied file, left by an earlier run, for an output.

Which files such a function opens is not known, and some may be inputs, so none can be removed beforehand.
"""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.solvers.executable.copies import COARSEST_TICK
from ubdask.solvers.executable.numerals import Unreadable

_ADVICE = 'Remove old outputs from files, or name each output, as in outputs={"file": NAME, "read": function}'


class FolderReader:
    def __init__(self, function: Callable[[Path], Any]):
        self._function = function
        self._rewritten: set[Path] = set()

    def before_run(self, folder: Path, has_copies: bool) -> Callable[[], Floats]:
        if not has_copies:
            return lambda: self._read(folder)
        paths = [path for path in folder.rglob("*") if path.is_file()]
        # A file that is written again within one tick of the clock must not look untouched.
        for path in paths:
            if (status := path.stat()).st_mtime_ns >= time.time_ns() - COARSEST_TICK:
                os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns - COARSEST_TICK))
        stamps = {path.relative_to(folder): _stamp(path) for path in paths}
        try:
            old = self._read(folder)
        except Unreadable:
            old = None
        return lambda: self._fresh(folder, stamps, old)

    def _fresh(self, folder: Path, stamps: dict[Path, Any], old: Floats | None) -> Floats:
        found = self._read(folder)
        untouched = {name for name, stamp in stamps.items() if _stamp(folder / name) == stamp}
        self._rewritten |= stamps.keys() - untouched
        is_unchanged = old is not None and old.size > 0 and np.array_equal(found, old)
        suspects = untouched if is_unchanged else untouched & self._rewritten
        if suspects and not self._reads_without(folder, suspects, found):
            names = ", ".join(sorted(name.as_posix() for name in suspects))
            raise Unreadable(f"its outputs were read from a copy that it did not write, among {names:.200}. {_ADVICE}")
        return found

    def _reads_without(self, folder: Path, names: set[Path], found: Floats) -> bool:
        hidden = {folder / name: folder / f"ubdask-hidden-{number}" for number, name in enumerate(names)}
        for path, aside in hidden.items():
            path.rename(aside)
        try:
            return np.array_equal(self._read(folder), found, equal_nan=True)
        except Unreadable:
            return False
        finally:
            for path, aside in hidden.items():
                aside.rename(path)

    def _read(self, folder: Path) -> Floats:
        try:
            return np.array(self._function(folder), dtype=float)
        except Exception as error:
            raise Unreadable(f"the function that reads its outputs raised {error!r:.300}") from None


def _stamp(path: Path) -> tuple[int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_mtime_ns, status.st_size
