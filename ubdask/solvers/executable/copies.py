"""The copy of a model's files that a solve runs in.

Links would be cheaper, but a program would write through them to its user's files. So a large folder is copied once
for each solve that runs at a time, and between solves only what has changed is put back.
"""

import contextlib
import os
import shutil
import stat
import tempfile
import time
import weakref
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from ubdask.problem.calls.clock import oversight

COARSEST_TICK = 2 * 10**9  # nanoseconds, on FAT
# A folder with less than this is copied as quickly as it is compared. Each file counts for some bytes more.
_BYTES_WORTH_KEEPING, _BYTES_FOR_A_FILE = 2**20, 2**14

LeavesOut = Callable[[Path], bool] | None


def _is_no_input(path: Path) -> bool:
    """Stores, environments and version control, which may well lie in a model's folder."""
    is_ours = path.name.startswith("ubdask-") or path.suffix == ".zarr" or (path / "zarr.json").exists()
    return is_ours or path.name == ".git" or (path / "pyvenv.cfg").exists()


def to_copy(source: Path, leaves_out: LeavesOut, name: str = ".") -> Iterator[tuple[str, Path, os.stat_result]]:
    """It and all that it holds, each folder before its contents, with their names if it has this `name`."""
    status = source.stat()
    yield os.path.normpath(name), source, status
    if not stat.S_ISDIR(status.st_mode):
        return
    with os.scandir(source) as listing:
        entries = sorted((entry.name, entry.is_dir()) for entry in listing)
    for entry, is_folder in entries:
        path = source / entry
        if not ((is_folder and _is_no_input(path)) or (leaves_out and leaves_out(path))):
            # A link that leads nowhere, or a file that has gone meanwhile, is the program's to miss.
            with contextlib.suppress(FileNotFoundError):
                yield from to_copy(path, leaves_out, f"{name}/{entry}")


def _version(status: os.stat_result) -> tuple[int, ...]:
    return status.st_ino, status.st_mode, status.st_size, status.st_mtime_ns, status.st_ctime_ns


def _remove(folder: str, owner: int) -> None:
    if os.getpid() == owner:
        shutil.rmtree(folder, ignore_errors=True)


class WorkingCopy:
    """It is removed with this object, or when the process ends."""

    def __init__(self) -> None:
        folder = tempfile.mkdtemp(prefix="ubdask-solve-", dir=oversight.scratch)
        self.top, self.is_worth_keeping = Path(folder, "solve"), False
        self.remove = weakref.finalize(self, _remove, folder, os.getpid())
        # Of each file's source and of its copy, when that was made.
        self._versions: dict[str, tuple[tuple[int, ...], tuple[int, ...]]] = {}

    def restore(self, copies: Mapping[str, Path], leaves_out: LeavesOut, absent: Collection[str]) -> None:
        """Makes `top` hold the `copies` as they are now and nothing else, without the files that are to be `absent`."""
        listed = (each for name, source in copies.items() for each in to_copy(source, leaves_out, name))
        wanted = {name: (source, status) for name, source, status in listed if name not in absent}
        self.top.mkdir(parents=True, exist_ok=True)
        above = {os.fspath(parent) for name in copies for parent in Path(name).parents}
        untouched = set(self._cleared(".", wanted, above))
        for name, (source, status) in wanted.items():
            if stat.S_ISDIR(status.st_mode):
                (self.top / name).mkdir(parents=True, exist_ok=True)
            elif name not in untouched:
                self._copy(name, source, status)
        size = sum(status.st_size + _BYTES_FOR_A_FILE for _, status in wanted.values())
        self.is_worth_keeping = size >= _BYTES_WORTH_KEEPING

    def _cleared(
        self, folder: str, wanted: Mapping[str, tuple[Path, os.stat_result]], above: Collection[str]
    ) -> Iterator[str]:
        """Removes all but the files that are still true copies, which it names. It follows no link."""
        with os.scandir(self.top / folder) as listing:
            entries = list(listing)
        for entry in entries:
            name = os.path.normpath(f"{folder}/{entry.name}")
            status = wanted[name][1] if name in wanted else None
            if not entry.is_dir(follow_symlinks=False):
                if status and self._versions.get(name) == (_version(status), _version(os.lstat(entry))):
                    yield name
                else:
                    os.unlink(entry)
            elif name in above or (status and stat.S_ISDIR(status.st_mode)):
                yield from self._cleared(name, wanted, above)
            else:
                shutil.rmtree(entry)

    def _copy(self, name: str, source: Path, status: os.stat_result) -> None:
        (self.top / name).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy2(source, self.top / name)
        self._versions.pop(name, None)
        # A file that was written within this tick of the clock could be written again with no sign of it.
        if status.st_mtime_ns < time.time_ns() - COARSEST_TICK:
            self._versions[name] = _version(status), _version(os.lstat(self.top / name))


class WorkingCopies:
    """Those that no solve is using."""

    def __init__(self) -> None:
        self._idle: dict[Any, list[WorkingCopy]] = {}

    @contextlib.contextmanager
    def lent(self, copies: Mapping[str, Path], leaves_out: LeavesOut, absent: Collection[str]) -> Iterator[Path]:
        # By process, since a fork inherits them.
        idle = self._idle.setdefault((os.getpid(), oversight.scratch, *copies.items()), [])
        try:
            copy = idle.pop()
        except IndexError:
            copy = WorkingCopy()
        with contextlib.ExitStack() as removal:
            removal.callback(copy.remove)
            copy.restore(copies, leaves_out, absent)
            yield copy.top
            if copy.is_worth_keeping:
                removal.pop_all()
                idle.append(copy)

    def __reduce__(self) -> tuple[Any, ...]:
        return WorkingCopies, ()
