"""One run of a program: a folder of its own, its inputs, its end, and what is said and kept if that was bad."""

import os
import re
import shutil
import socket
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import SolverError, UbdaskError
from ubdask.problem.calls.clock import Overdue, seconds_left
from ubdask.problem.calls.outages import Doubtful
from ubdask.processes import how_it_ended, kill_family
from ubdask.solvers.executable.copies import WorkingCopies
from ubdask.solvers.executable.numerals import Unreadable
from ubdask.solvers.executable.outputs import text_of

STDOUT, _STDERR = "ubdask-stdout.txt", "ubdask-stderr.txt"
_MOST_KEPT, _TAIL_BYTES = 8, 1000
# SIGHUP, SIGINT, SIGKILL, SIGTERM, SIGXCPU and SIGXFSZ, also as a shell reports them, and "cannot run".
_MACHINES_DOING = {status for number in (1, 2, 9, 15, 24, 25) for status in (-number, 128 + number)} | {126, 127}
# Fortran's STOP 'text' exits with 0 whatever the text. gfortran prints it so.
_BAD_STOP = re.compile(
    r"(?im)^ ?STOP (?!.*\b(?:no|without|0) error).*(?:fail|error|abort|fatal|diverg|no[nt]?.?conv).*"
)


class ProgramFailed(Doubtful):
    __module__ = "builtins"  # so that a traceback shows the bare name


class OutputNotFinite(Exception):
    """The program's own word on a point, so there is no doubt to settle."""

    __module__ = "builtins"


@dataclass(frozen=True)
class SolveFolder:
    """A solve's folder. `copies` and `directory` are named from its top, and the rest from `directory`.

    `outputs` are not copied, since one among the copies would pass for this solve's. `normal_end` is a
    file, or None for what the program prints, and the text that it must hold. `leaves_out` says what not to copy.
    """

    directory: str = "."
    copies: Mapping[str, Path] = field(default_factory=dict)
    outputs: tuple[str, ...] = ()
    stdin: str | None = None
    normal_end: tuple[str | None, str] | None = None
    leaves_out: Callable[[Path], bool] | None = None


def in_any_case(folder: Path, name: str) -> Path:
    """The path as it is spelt, or else the one that differs only in letter case, as Windows would find it."""
    path = folder
    for part in Path(name).parts:
        if not os.path.exists(path / part) and os.path.isdir(path):
            alike = [entry.name for entry in path.iterdir() if entry.name.lower() == part.lower()]
            part = alike[0] if len(alike) == 1 else part
        path = path / part
    return path


class Runner:
    """`name` is what messages call the program."""

    def __init__(self, name: str):
        self.name = name
        self._kept: deque[str] = deque()
        self._copies = WorkingCopies()

    def solve(
        self,
        command: list[str] | str,
        layout: SolveFolder,
        inputs: Mapping[str, str],
        reader: Callable[[Path], Callable[[], Floats]],
        point: str,
    ) -> Floats:
        """A `command` that is text goes to the system's shell as it is.

        `reader` is shown the working directory before the run, and gives what reads it afterwards.
        """
        absent = {os.path.normpath(f"{layout.directory}/{name}") for name in (*layout.outputs, *inputs)}
        try:
            with self._copies.lent(layout.copies, layout.leaves_out, absent) as top:
                folder = _prepare(top, layout, inputs)
                read = reader(folder)
                status = _run(command, folder, layout.stdin)
                return self._outcome(top, layout, status, read, point)
        except OSError as error:  # says nothing about u
            raise UbdaskError(f"cannot run {self.name} on {socket.gethostname()}: {error}") from None

    def _outcome(
        self, top: Path, layout: SolveFolder, status: int | None, read: Callable[[], Floats], point: str
    ) -> Floats:
        def kept() -> str:
            return self._keep(top, layout.directory)

        if status is None:
            raise Overdue(kept())
        if status in _MACHINES_DOING:
            raise UbdaskError(
                f"{self.name} ended with {how_it_ended(status)} at {point}. That is the machine's doing, such as a "
                f"lack of memory or of a library, so it is never rejected. {kept()}"
            )
        if status:
            raise ProgramFailed(f"{self.name} ended with {how_it_ended(status)}. {kept()}")
        if fault := _abnormal_end(top / layout.directory, layout.normal_end):
            raise ProgramFailed(f"{self.name} ended with exit status 0, but {fault}. {kept()}")
        try:
            found = read()
        except Unreadable as error:
            raise SolverError(f"{self.name} ended with exit status 0 at {point}, but {error}. {kept()}") from None
        if not np.isfinite(found).all():
            raise OutputNotFinite(f"{self.name} gave a number that is not finite, or stars in place of one. {kept()}")
        return found

    def _keep(self, top: Path, directory: str) -> str:
        """Only the latest few, since a run that rejects failures may meet thousands."""
        errors, printed = (_tail(top / directory / name) for name in (_STDERR, STDOUT))
        kept = tempfile.mkdtemp(prefix="ubdask-failed-")
        for entry in top.iterdir():
            shutil.move(entry, kept)
        self._kept.append(kept)
        if len(self._kept) > _MOST_KEPT:
            shutil.rmtree(self._kept.popleft(), ignore_errors=True)
        said = [f"Its folder is kept as {Path(kept, directory)} on {socket.gethostname()}."]
        if printed:
            said.append(f"Its standard output, {STDOUT}, ends:\n{printed}")
        if errors:
            said.append(f"Its standard error, {_STDERR}, ends:\n{errors}")
        return "\n".join(said) if printed or errors else f"{said[0]} It printed nothing"

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_kept": deque()}


def _prepare(top: Path, layout: SolveFolder, inputs: Mapping[str, str]) -> Path:
    folder = top / layout.directory
    folder.mkdir(parents=True, exist_ok=True)
    for name in layout.outputs:  # where letter case does not count, one may have been copied under another spelling
        (folder / name).unlink(missing_ok=True)
    for name, text in inputs.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).unlink(missing_ok=True)  # a copy in another letter case may be read-only
        (folder / name).write_bytes(text.encode(errors="surrogateescape"))
    return folder


def _run(command: list[str] | str, folder: Path, stdin: str | None) -> int | None:
    """The exit status, or None if time ran out."""
    with (
        open(folder / stdin if stdin else os.devnull, "rb") as given,
        open(folder / STDOUT, "wb") as printed,
        open(folder / _STDERR, "wb") as errors,
    ):
        process = subprocess.Popen(
            command, shell=isinstance(command, str), cwd=folder, stdin=given, stdout=printed, stderr=errors
        )
    try:
        return process.wait(seconds_left())
    except subprocess.TimeoutExpired:
        return None
    finally:
        if process.returncode is None:
            kill_family(process)


def _abnormal_end(folder: Path, normal_end: tuple[str | None, str] | None) -> str | None:
    if normal_end is None:
        stop = _BAD_STOP.search(_tail(folder / _STDERR))
        return stop and f"with {stop[0].strip()!r:.200}. If that is no failure, give the text of one as normal_end"
    file, text = normal_end
    paths = [folder / name for name in ([file] if file else [STDOUT, _STDERR])]
    if any(path.is_file() and text in text_of(path.read_bytes()) for path in paths):
        return None
    return f"{file} lacks its normal end, {text!r}" if file else f"it did not print its normal end, {text!r}"


def _tail(path: Path) -> str:
    try:
        with open(path, "rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _TAIL_BYTES))
            return file.read().decode(errors="replace").strip()
    except FileNotFoundError:  # a script may clear its folder
        return ""
