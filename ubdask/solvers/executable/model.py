"""`Executable`: what to write, run and read at each level."""

import contextlib
import inspect
import os
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.signatures import signature_of
from ubdask.problem.calls.solver import name_point
from ubdask.solvers.executable.columns import ADVICE
from ubdask.solvers.executable.command import copy_of, inside_folder, located, words_of
from ubdask.solvers.executable.digits import PrintedDigits
from ubdask.solvers.executable.numerals import Numeral, Unreadable
from ubdask.solvers.executable.outputs import Output, OutputReading, text_of
from ubdask.solvers.executable.running import STDOUT, Runner, SolveFolder
from ubdask.solvers.executable.sources import source_files
from ubdask.solvers.executable.stale import FolderReader
from ubdask.solvers.executable.templates import Template
from ubdask.solvers.levels import listed_levels
from ubdask.tables.text_files import read_bytes

FilePath = str | os.PathLike[str]
_MOST_LEVELS = 32


class _Setup(NamedTuple):
    """One level's program and files, with the fields in their paths filled."""

    program: str
    layout: SolveFolder
    templates: dict[str, Template]
    outputs: list[Output]


class Executable:
    """Runs `command`, with no shell, in a new folder for each solve. `docs/solvers.md` has the details.

    The command's arguments and the templates may hold `{{u[0]}}`, `{{u}}`, `{{level}}`, and in the same braces the
    names of `unknowns`, of `values`, of the entries of `levels`, and of components of θ. Paths may hold the level,
    its entries and the `values`.

    Parameters
    ----------
    command
        The program and its arguments.
    templates
        `{file that the program reads: its template}`.
    outputs
        A file of numbers, a dict that says where in a file they are, a list of these, or a function of the working
        directory. By default, the numbers that the program prints.
    files
        Other files and folders that it reads, which are copied to it. The workers must see them.
    stdin
        The file, among the templates and the copies, that it reads as its standard input.
    unknowns
        A name for each entry of `u`.
    values
        Further fields, by name.
    levels
        A finite hierarchy, coarsest first: for each level what to write for `{{level}}`, or a dict of values.
    folder
        Where the paths given here start from; by default the working directory.
    directory
        A folder to copy, and to run the program in. What it reads and writes is then named from there.
    normal_end
        Text that it prints when a solve has succeeded, or `{"file": name, "text": text}`. Any other end fails.
    """

    vectorized = False

    def __init__(
        self,
        command: str | Sequence[FilePath],
        *,
        templates: Mapping[str, FilePath] | None = None,
        outputs: Any = None,
        files: Iterable[FilePath] = (),
        stdin: str | None = None,
        unknowns: Iterable[str] = (),
        values: Mapping[str, Any] | None = None,
        levels: Iterable[Any] | None = None,
        folder: FilePath = ".",
        directory: FilePath | None = None,
        normal_end: str | Mapping[str, str] | None = None,
    ):
        if not isinstance(templates, Mapping | None) or not isinstance(values, Mapping | None):
            raise InputError("templates and values must be dicts, such as templates={'in.txt': 'in.template'}")
        self._home = Path(os.path.abspath(os.path.expanduser(folder)))
        self._unknowns, self._values = [unknowns] if isinstance(unknowns, str) else list(unknowns), dict(values or {})
        self._program, *words = words_of(command)
        self._arguments = [Template(word, "the command", ("u", *self._unknowns)) for word in words]
        self._templates, self._files = dict(templates or {}), [files] if isinstance(files, str | Path) else list(files)
        self._stdin, self._directory, self._normal_end = stdin, directory, checked_end(normal_end)
        self._folder_reader = FolderReader(outputs) if callable(outputs) else None
        listed = outputs if isinstance(outputs, list | tuple) else [outputs]
        self._outputs = [] if callable(outputs) else [Output.of(each) for each in listed]
        self._levels = None if levels is None else listed_levels(levels)
        self.max_level = None if self._levels is None else len(self._levels) - 1
        self._runner = Runner(f"the program {Path(self._program).name}")
        self._in_paths: list[str] = []
        self._setups = {level: self._set_up(level) for level in range(len(self._levels or [0]))}
        self._fields = list(dict.fromkeys([*(name for each in self._texts() for name in each.names), *self._in_paths]))
        self._components = self._names_left_open()
        self._seen: defaultdict[tuple[int, int, str], set[int]] = defaultdict(set)
        self._printed = PrintedDigits()

    def _texts(self) -> list[Template]:
        return [each for setup in self._setups.values() for each in setup.templates.values()] + self._arguments

    def _names_of_levels(self) -> set[str]:
        return {name for level in self._setups for name in self._at_level(level)}

    def _names_left_open(self) -> list[str]:
        given = ["u", *self._unknowns, *self._values, *self._names_of_levels()]
        for name in given:
            if given.count(name) > 1:
                raise InputError(f"{name!r} can be only one of an unknown, a value and an entry of levels")
        if not {"u", *self._unknowns} & set(self._fields):
            raise InputError("neither the command nor a template has a field for the unknowns, such as {{u[0]}}")
        return [name for name in self._fields if name not in given]

    @property
    def __signature__(self) -> inspect.Signature:
        return signature_of(("u", "level"), self._components)

    def _at_level(self, level: int) -> dict[str, Any]:
        if self._levels is not None and level >= len(self._levels):
            raise InputError(f"{self} has no level {level}: give its Problem max_level={self.max_level}")
        entry = level if self._levels is None else self._levels[level]
        return {"level": level, **entry} if isinstance(entry, Mapping) else {"level": entry}

    def _set_up(self, level: int) -> _Setup:
        known = {**self._values, **self._at_level(level)}

        def filled(path: Any) -> Any:
            if not isinstance(path, str | os.PathLike):
                return path
            template = Template(os.fspath(path), f"the path {path}, where only the level and values are known,")
            self._in_paths += template.names
            return template.fill(known)

        def inside(path: Any, role: str) -> str:
            return inside_folder(filled(path), role, directory)

        copies, directory, homes = dict(copy_of(filled(path), self._home) for path in self._files), ".", [self._home]
        if self._directory is not None:
            directory, source = copy_of(filled(self._directory), self._home)
            if not source.is_dir():
                raise InputError(f"directory must be a folder, and {source} is a file")
            copies, homes = {directory: source, **copies}, [self._home, source]
        templates = {
            inside(name, "a filled template"): Template(
                text_of(read_bytes(self._home / filled(path))), filled(path), ("u", *self._unknowns)
            )
            for name, path in self._templates.items()
        }
        stdin = None if self._stdin is None else inside(self._stdin, "stdin")
        if stdin not in (None, *templates) and not _is_copied(Path(os.path.normpath(f"{directory}/{stdin}")), copies):
            raise InputError(f"stdin is {stdin!r}, which is neither a filled template nor one of files")
        outputs = [
            each if each.file is None else replace(each, file=inside(each.file, "an output")) for each in self._outputs
        ]
        end = self._normal_end
        if end and end[0]:
            end = inside(end[0], "the file of normal_end"), end[1]
        written = tuple(name for name in (*(each.file for each in outputs), end and end[0]) if name)
        layout = SolveFolder(directory, copies, written, stdin, end)
        return _Setup(located(filled(self._program), *homes), layout, templates, outputs)

    def __call__(self, u: ArrayLike, level: int, **theta: Any) -> Floats:
        """The outputs for one point, or for each row of an array of points."""
        points = np.asarray(u, dtype=float)
        if self._unknowns and len(self._unknowns) != points.shape[-1]:
            raise InputError(f"{self} names {len(self._unknowns)} unknowns, and the prior has {points.shape[-1]}")
        rows = np.array([self._solve(point, int(level), theta) for point in np.atleast_2d(points)])
        return rows if points.ndim > 1 else rows[0]

    def _last_digits(self, u: Floats, level: int, theta: Mapping[str, Any]) -> tuple[Floats, Floats]:
        """The worth of the last digit written of each unknown and of each output; 0 if none is lost."""
        steps, values = np.zeros(len(u)), self._all_values(u, level, theta)
        for template in (*self._setup(level).templates.values(), *self._arguments):
            for (name, index), step in template.steps(values).items():
                at = index if name == "u" else self._unknowns.index(name)
                steps[at] = max(steps[at], step)
        return steps, self._printed.steps()

    def _source_files(self) -> dict[str, Path]:
        """What it is made of, by name, on every level that has its files."""
        files, is_open = dict[str, Path](), self._levels is None and "level" in self._in_paths
        with contextlib.suppress(InputError):
            for level in range(_MOST_LEVELS if is_open else len(self._levels or [0])):
                setup, known = self._setup(level), {**self._values, **self._at_level(level)}
                templates = [
                    self._home / Template(os.fspath(path), "").fill(known) for path in self._templates.values()
                ]
                fixed = [word.fill(known) for word in self._arguments if known.keys() >= set(word.names)]
                files |= source_files(self._home, setup.layout, [setup.program, *fixed], templates)
        return files

    def omissions(self, unknowns: Mapping[int, str], has_levels: bool) -> list[str]:
        """What no field tells the program. `unknowns` names the entries of `u` that are not held fixed."""
        written = {at for text in self._texts() for at in text.entries_of("u", max(unknowns) + 1)}
        written |= {at for at, name in enumerate(self._unknowns) if name in self._fields}
        found = []
        if unwritten := [name for at, name in unknowns.items() if at not in written]:
            found.append(
                f"neither the command nor a template has a field for {', '.join(unwritten)}, so {self} never sees "
                "it, and the data cannot inform it"
            )
        if has_levels and not self._names_of_levels() & set(self._fields):
            found.append(f"no field or path has the level, so {self} solves every level alike: add {{{{level}}}}")
        return found

    def irregularities(self) -> list[str]:
        """What has varied in the shape of the outputs, among the solves that this process has made."""
        return list(
            {
                index: f"{self._outputs[index].file or 'The standard output'} has {self._outputs[index].after!r} "
                f"from {min(counts)} to {max(counts)} times at level {level}, and the last is read. If {self} can stop "
                "early, that is an earlier step's table: give the text of a good end as normal_end."
                for (level, index, what), counts in self._seen.items()
                if what == "tables" and len(counts) > 1 and self._normal_end is None
            }.values()
        )

    def _all_values(self, u: Floats, level: int, theta: Mapping[str, Any]) -> dict[str, Any]:
        return {**theta, **self._values, **self._at_level(level), **dict(zip(self._unknowns, u, strict=False)), "u": u}

    def _setup(self, level: int) -> _Setup:
        if level not in self._setups:
            self._setups[level] = self._set_up(level)
        return self._setups[level]

    def _solve(self, u: Floats, level: int, theta: Mapping[str, Any]) -> Floats:
        setup, values = self._setup(level), self._all_values(u, level, theta)

        def reader(folder: Path) -> Callable[[], Floats]:
            if self._folder_reader:
                return self._folder_reader.before_run(folder, bool(setup.layout.copies))
            return lambda: self._read(folder, level)

        words = [setup.program, *(argument.fill(values) for argument in self._arguments)]
        inputs = {name: template.fill(values) for name, template in setup.templates.items()}
        return self._runner.solve(words, setup.layout, inputs, reader, name_point(u, level))

    def _read(self, folder: Path, level: int) -> Floats:
        numerals: list[Numeral] = []
        for index, output in enumerate(self._setups[level].outputs):
            try:
                reading = output.in_file(folder / (output.file or STDOUT))
                self._compare(reading, level, index)
            except FileNotFoundError:
                raise Unreadable(f"it wrote no {output.file}") from None
            except Unreadable as error:
                raise Unreadable(f"{output.file or 'its standard output'} {error}") from None
            numerals += reading.numerals
        self._printed.note(numerals)
        return np.array([each.value for each in numerals])

    def _compare(self, reading: OutputReading, level: int, index: int) -> None:
        """A table whose fields touch in every row looks whole, and only other solves can show that it is not."""
        if not reading.numerals:
            raise Unreadable("has no numbers")
        if reading.tables is not None:
            self._seen[level, index, "tables"].add(reading.tables)
        if reading.fields is not None:
            counts = self._seen[level, index, "fields"]
            if counts - {reading.fields}:
                raise Unreadable(
                    f"has rows of {reading.fields} fields where another solve had {min(counts)}, so some touch or are "
                    f"blank. {ADVICE}"
                )
            counts.add(reading.fields)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_seen": defaultdict(set)}

    def __repr__(self) -> str:
        return self._runner.name


def checked_end(given: Any) -> tuple[str | None, str] | None:
    """`normal_end` as a file, or None for what is printed, and its text."""
    if given is None:
        return None
    table = dict(given) if isinstance(given, Mapping) else {"text": given}
    if not table.keys() <= {"file", "text"} or not all(
        isinstance(v, str) and v for v in (table.get("text"), *table.values())
    ):
        raise InputError(f'normal_end must be some text, or a table of "file" and "text", not {given!r:.80}')
    return table.get("file"), table["text"]


def _is_copied(path: Path, copies: Mapping[str, Path]) -> bool:
    return any(
        path.is_relative_to(name) and (source / path.relative_to(name)).is_file() for name, source in copies.items()
    )
