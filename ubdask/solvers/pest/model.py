"""Runs a case's model as PEST would, but in a copy of its folder for each solve."""

import os
import re
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.solver import name_point
from ubdask.solvers.executable.digits import PrintedDigits
from ubdask.solvers.executable.numerals import Numeral, Unreadable, step_in_width
from ubdask.solvers.executable.running import Runner, SolveFolder, in_any_case
from ubdask.solvers.executable.sources import source_files
from ubdask.solvers.pest.control import Case
from ubdask.solvers.pest.instructions import Instructions
from ubdask.solvers.pest.prior import some_of, transformed
from ubdask.solvers.pest.records import Line, Record, named_file
from ubdask.solvers.pest.templates import PestTemplate, written
from ubdask.wording import suggestion

# Jacobians and stored runs, which are large, and which only PEST reads.
_PESTS_OWN = (".jco", ".jcb", ".rns", ".rnj", ".rnu")


def _is_pests_own(path: Path) -> bool:
    return path.suffix.lower() in _PESTS_OWN and any(path.parent.glob(f"{path.name.split('.')[0]}.[pP][sS][tT]"))


class CaseModel:
    """One control file's templates, command and instructions, which have been checked against its tables."""

    def __init__(self, case: Case, command: str | None, normal_end: tuple[str | None, str] | None, dialect: str | None):
        self._parameters, self._home = case.parameters, case.path.parent
        self._needs_point = case.settings.text("dpoint", "point").lower() == "point"
        self._words = _in_a_shell([command] if command else case.commands, case.path)
        self._runner = Runner(f"the model of {case.path.name}")
        delimiters = case.settings.text("additional_ins_delimiters")
        self._templates: dict[str, PestTemplate] = {}
        for record in case.inputs:
            if (name := self._model_file(record)) in self._templates:
                record.line.refuse(f"two templates write {name}")
            self._templates[name] = PestTemplate(named_file(self._home, record.text("pest_file")))
        self._instructions = [
            (
                self._model_file(record),
                Instructions(named_file(self._home, record.text("pest_file")), delimiters, dialect),
            )
            for record in case.outputs
        ]
        self._narrowest = self._fields(case)
        self._check_observations(case)
        self._layout = self._lay_out(case, normal_end)
        for end in ("initial", "lower", "upper"):
            self._numbers({each.name: getattr(each, end) for each in case.adjustable})

    def _model_file(self, record: Record) -> str:
        name = record.text("model_file")
        if re.match(r"[/\\]|[A-Za-z]:", name):
            record.line.refuse(f"solves that run at once would share {name}: give its path from the case's folder")
        return Path(os.path.relpath(named_file(self._home, name), self._home)).as_posix()

    def _fields(self, case: Case) -> dict[str, tuple[int, Line]]:
        """As in PEST, a parameter is rounded to its narrowest field, so that it has one value everywhere."""
        fields = [each for template in self._templates.values() for each in template.narrowest.items()]
        narrowest = dict(sorted(fields, key=lambda each: -each[1][0]))
        for name, (_, line) in narrowest.items():
            if name not in case.parameters:
                line.refuse(f"{name!r:.60} is no parameter of {case.path.name}{suggestion(name, case.parameters)}")
        acting = {case.parameters[name].parent or name for name in narrowest}
        if idle := [each.name for each in case.adjustable if each.name not in acting]:
            raise InputError(f"{case.path}: no template has a field for {some_of(idle)}")
        return narrowest

    def _check_observations(self, case: Case) -> None:
        read: set[str] = set()
        for _, instructions in self._instructions:
            for name, line in instructions.names.items():
                if name not in case.observations:
                    line.refuse(f"{name} is no observation of {case.path.name}{suggestion(name, case.observations)}")
                if name in read:
                    line.refuse(f"{name} is read by another instruction file too")
                read.add(name)
        if unread := [name for name in case.observations if name not in read]:
            raise InputError(f"{case.path}: no instruction reads {some_of(unread)}")

    def _lay_out(self, case: Case, normal_end: tuple[str | None, str] | None) -> SolveFolder:
        """The case's folder is copied, and so is any folder beside it that holds a file of the model."""
        outputs = [name for name, _ in self._instructions] + ([normal_end[0]] if normal_end and normal_end[0] else [])
        # An output is looked for in any letter case, so no old one may stay under another spelling.
        for path in map(Path, outputs[:]):
            alike = (entry.name for entry in (self._home / path.parent).glob("*"))
            outputs += [path.with_name(name).as_posix() for name in alike if name.lower() == path.name.lower()]
        folders = {self._home}
        for name in [*self._templates, *outputs]:
            parts = Path(os.path.normpath(name)).parts
            if parts[0] == "..":
                beside = Path(os.path.normpath(self._home.joinpath(*parts[: parts.count("..") + 1])))
                folders.add(beside if beside.is_dir() else beside.parent)
        top = Path(os.path.commonpath(folders))
        outermost = [folder for folder in folders if not folders.intersection(folder.parents)]
        copies = {folder.relative_to(top).as_posix(): folder for folder in outermost}
        return SolveFolder(
            self._home.relative_to(top).as_posix(), copies, tuple(outputs), None, normal_end, _is_pests_own
        )

    def _factor(self, name: str) -> tuple[str, float]:
        """The adjustable parameter that this one follows, and their ratio."""
        each = self._parameters[name]
        return (each.parent, each.initial / self._parameters[each.parent].initial) if each.parent else (name, 1.0)

    def _value(self, name: str, adjusted: Mapping[str, float]) -> float:
        each, (leader, ratio) = self._parameters[name], self._factor(name)
        return float(adjusted.get(leader, each.initial) * ratio * each.scale + each.offset)

    def _numbers(self, adjusted: Mapping[str, float]) -> dict[str, str]:
        numbers = {}
        for name, (width, line) in self._narrowest.items():
            value = self._value(name, adjusted)
            if (text := written(value, width, self._needs_point)) is None:
                line.refuse(f"the field of {name} is {width} characters wide, which is too few for {value:g}")
            numbers[name] = text
        return numbers

    def steps(self, adjusted: Mapping[str, float]) -> dict[str, float]:
        """The change in each adjustable parameter that the last digit of its fields is worth."""
        steps = dict.fromkeys(adjusted, 0.0)
        for name, (width, _) in self._narrowest.items():
            leader, ratio = self._factor(name)
            if leader in steps and (gain := abs(ratio * self._parameters[name].scale)):
                steps[leader] = max(steps[leader], step_in_width(self._value(name, adjusted), width) / gain)
        return steps

    def solve(self, adjusted: Mapping[str, float], point: str) -> dict[str, Numeral]:
        numbers, found = self._numbers(adjusted), dict[str, Numeral]()

        def read(folder: Path) -> Floats:
            for name, instructions in self._instructions:
                try:
                    found.update(instructions.read(in_any_case(folder, name).read_bytes()))
                except FileNotFoundError:
                    raise Unreadable(f"it wrote no {name}") from None
                except Unreadable as error:
                    raise Unreadable(f"{name} {error}") from None
            return np.array([each.value for each in found.values()])

        inputs = {name: template.fill(numbers) for name, template in self._templates.items()}
        self._runner.solve(self._words, self._layout, inputs, lambda folder: lambda: read(folder), point)
        return found


def _in_a_shell(commands: Sequence[str], path: Path) -> list[str] | str:
    """One after another, as in PEST++. A program in the case's folder is found by its bare name, as on Windows."""
    if sys.platform == "win32":
        return " && ".join(commands)  # in a list, its quotes would get backslashes, which cmd does not know
    for command in commands:
        if re.match(r""""?[a-z]:[\\/]|(\S+|"[^"]+)\.(bat|cmd)"?(\s|$)""", command, re.IGNORECASE):
            raise InputError(f'{path}: {command:.80} runs only on Windows. Give another with --set "command=..."')
    # Outside quotes, a backslash between two parts of a name is a Windows path's.
    lines = [
        re.sub(r"""("[^"]*"|'[^']*')|(?<=[\w.])\\(?=[\w.])""", lambda found: found[1] or "/", each) for each in commands
    ]
    return ["sh", "-c", 'PATH="$PWD:$PATH"\n' + " &&\n".join(f"{{ {line}\n}}" for line in lines)]


class PestModel:
    """`forward(u, level)`: the observations of `case` in its order, and then its prior information."""

    vectorized = False

    def __init__(self, case: Case, levels: Sequence[CaseModel]):
        self._levels, self.max_level = levels, len(levels) - 1
        self._adjustable, self._observations = case.adjustable, list(case.observations)
        self._information = [each.factors or {} for each in case.information]
        self._printed = PrintedDigits()

    def __call__(self, u: ArrayLike, level: int) -> Floats:
        points = np.asarray(u, dtype=float)
        rows = np.array([self._solve(point, level) for point in np.atleast_2d(points)])
        return rows if points.ndim > 1 else rows[0]

    def _last_digits(self, u: Floats, level: int, theta: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The worth of the last digit written of each unknown and of each output."""
        steps = self._levels[level].steps(self._named(u))
        return np.array(list(steps.values())), self._printed.steps()

    def _source_files(self) -> dict[str, Path]:
        """What it is made of, by name."""
        home = self._levels[0]._home
        return {name: path for each in self._levels for name, path in source_files(home, each._layout).items()}

    def _named(self, u: Floats) -> dict[str, float]:
        return {each.name: value for each, value in zip(self._adjustable, u.tolist(), strict=True)}

    def _solve(self, u: Floats, level: int) -> list[float]:
        adjusted = self._named(u)
        found = self._levels[level].solve(adjusted, name_point(u, level))
        scaled = {each.name: transformed(each, adjusted[each.name]) for each in self._adjustable if self._information}
        sums = [sum(factor * scaled[name] for name, factor in factors.items()) for factors in self._information]
        numerals = [found[name] for name in self._observations] + [Numeral(value, 0.0) for value in sums]
        self._printed.note(numerals)
        return [each.value for each in numerals]
