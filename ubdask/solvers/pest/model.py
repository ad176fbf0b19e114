"""Runs a case's model as PEST would, but in a copy of its folder for each solve."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.solver import name_point
from ubdask.solvers.executable.digits import PrintedDigits
from ubdask.solvers.executable.numerals import Numeral, Unreadable, step_in_width
from ubdask.solvers.executable.running import Runner, SolveFolder, in_any_case
from ubdask.solvers.executable.sources import source_files
from ubdask.solvers.pest.command import in_a_shell, needs_windows, refusal
from ubdask.solvers.pest.control import Case
from ubdask.solvers.pest.ensembles import EarlierSolves, files_of_a_run, solves_in
from ubdask.solvers.pest.instructions import Instructions
from ubdask.solvers.pest.leeway import Leeway
from ubdask.solvers.pest.records import Line, Record, named_file
from ubdask.solvers.pest.templates import PestTemplate, written
from ubdask.wording import some_of, suggestion

# Jacobians and stored runs, which are large, and which only PEST reads.
_PESTS_OWN = (".jco", ".jcb", ".rns", ".rnj", ".rnu")
# A wider field holds any number, such as -1.e-100.
_WIDEST_IN_DOUBT = 7


def _is_pests_own(path: Path) -> bool:
    return path.suffix.lower() in _PESTS_OWN and any(path.parent.glob(f"{path.name.split('.')[0]}.[pP][sS][tT]"))


class CaseModel:
    """One control file's templates, command and instructions, which have been checked against its tables."""

    def __init__(self, case: Case, command: str | None, normal_end: tuple[str | None, str] | None, dialect: str | None):
        self._path, self._home = case.path, case.path.parent
        self._needs_point = case.settings.text("dpoint", "point").lower() == "point"
        self.commands = [command] if command else case.commands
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
        self._follow(case)
        for end in ("initial", "lower", "upper"):
            self._numbers(np.array([getattr(each, end) for each in case.adjustable]), _WIDEST_IN_DOUBT)

    def _follow(self, case: Case) -> None:
        """For each field: which unknown it follows, in what ratio, and its scale and offset."""
        places = {each.name: at for at, each in enumerate(case.adjustable)}
        fields = [case.parameters[name] for name in self._narrowest]
        self._leaders = np.array([places.get(each.parent or each.name, len(places)) for each in fields])
        starts = np.array([*(each.initial for each in case.adjustable), 1.0])[self._leaders]
        initial, self._scales, self._offsets = np.array([(each.initial, each.scale, each.offset) for each in fields]).T
        follows = np.array([not each.is_adjustable for each in fields])
        self._ratios = np.divide(initial, starts, out=np.ones(len(fields)), where=follows)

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

    def _values(self, u: Floats) -> list[float]:
        """What each field is given. A fixed parameter follows a 1 that stands after the unknowns."""
        return (np.append(u, 1.0)[self._leaders] * self._ratios * self._scales + self._offsets).tolist()

    def _numbers(self, u: Floats, widest: float = math.inf) -> dict[str, str]:
        numbers = {}
        for (name, (width, line)), value in zip(self._narrowest.items(), self._values(u), strict=True):
            if width <= widest:
                if (text := written(value, width, self._needs_point)) is None:
                    line.refuse(f"the field of {name} is {width} characters wide, which is too few for {value:g}")
                numbers[name] = text
        return numbers

    def steps(self, u: Floats) -> Floats:
        """The change in each adjustable parameter that the last digit of its fields is worth."""
        fields = zip(self._values(u), self._narrowest.values(), strict=True)
        last = np.array([step_in_width(value, width) for value, (width, _) in fields])
        steps, gains = np.zeros(len(u) + 1), np.abs(self._ratios * self._scales)
        np.maximum.at(steps, self._leaders[gains > 0], last[gains > 0] / gains[gains > 0])
        return steps[:-1]

    def solve(self, u: Floats, point: str) -> dict[str, Numeral]:
        if needs_windows(self.commands):
            raise InputError(refusal(self.commands, self._path))
        numbers, found = self._numbers(u), dict[str, Numeral]()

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
        self._runner.solve(in_a_shell(self.commands), self._layout, inputs, lambda folder: lambda: read(folder), point)
        return found


class PestModel:
    """`forward(u, level)`: the observations of `case` in its order, and then its prior information."""

    vectorized = False

    def __init__(self, case: Case, levels: Sequence[CaseModel]):
        self._levels, self.max_level = levels, len(levels) - 1
        self._name, self._parameters, self._observations = case.path.stem, case.parameters, list(case.observations)
        places = {each.name: at for at, each in enumerate(case.adjustable)}
        self._is_log = np.array([each.transform == "log" for each in case.adjustable])
        factors = sparse.dok_array((len(case.information), len(places)))
        for row, article in enumerate(case.information):
            for name, factor in (article.factors or {}).items():
                factors[row, places[name]] = factor
        self._information = factors.tocsr()
        self._printed = PrintedDigits()

    def __call__(self, u: ArrayLike, level: int) -> Floats:
        points = np.asarray(u, dtype=float)
        rows = np.array([self._solve(point, level) for point in np.atleast_2d(points)])
        return rows if points.ndim > 1 else rows[0]

    def _last_digits(self, u: Floats, level: int, theta: Mapping[str, float]) -> tuple[Floats, Floats]:
        """The worth of the last digit written of each unknown and of each output."""
        return self._levels[level].steps(u), self._printed.steps()

    def _source_files(self) -> dict[str, Path]:
        """What it is made of, by name."""
        home = self._levels[0]._home
        return {name: path for each in self._levels for name, path in source_files(home, each._layout).items()}

    def _earlier_solves(self, place: str) -> EarlierSolves | None:
        """Those on the finest level that a run of PESTPP-IES has left there, if that is what `place` is."""
        if not (files := files_of_a_run(Path(place), self._name)):
            return None
        inputs, observed, notes = solves_in(files, self._parameters, self._observations)
        outputs = np.hstack([observed, self._informed(inputs.T).T])
        # PEST++ may give a digit of a field to its sign or its exponent.
        steps = 10 * self._levels[-1].steps(np.abs(inputs).max(axis=0))
        return EarlierSolves(inputs, outputs, Leeway(inputs, outputs, steps), notes)

    def _informed(self, u: Floats) -> Floats:
        """The left-hand sides of the prior information, for a point or for each column."""
        scaled = u.copy()
        with np.errstate(divide="ignore", invalid="ignore"):  # a prior of the user's own may reach below zero
            scaled[self._is_log] = np.log10(u[self._is_log])
        return self._information @ scaled

    def _solve(self, u: Floats, level: int) -> list[float]:
        found = self._levels[level].solve(u, name_point(u, level))
        numerals = [found[name] for name in self._observations] + [Numeral(each, 0.0) for each in self._informed(u)]
        self._printed.note(numerals)
        return [each.value for each in numerals]
