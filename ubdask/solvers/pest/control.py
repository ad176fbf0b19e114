"""Reads a control file, classic or of version 2. Names are in lower case, since PEST does not tell the cases apart."""

import math
import os
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

from ubdask.errors import InputError
from ubdask.problem.priors import MAX_UNKNOWNS
from ubdask.solvers.executable.numerals import numeral
from ubdask.solvers.pest.records import Line, Record, external, inline, lines_of, named_file
from ubdask.solvers.pest.settings import SECTIONS_OF_THE_SEARCH, Settings
from ubdask.wording import suggestion

_PARAMETER = ("parnme", "partrans", "parchglim", "parval1", "parlbnd", "parubnd", "pargp", "scale", "offset", "dercom")
_OBSERVATION = ("obsnme", "obsval", "weight", "obgnme")
_FILES = ("pest_file", "model_file")
# For each table that may be in a file of its own, its columns by the other names that they may have there.
_TABLES: dict[str, dict[str, str]] = {
    "parameter data": {"name": "parnme", "transform": "partrans", "value": "parval1", "group": "pargp"}
    | {"lower_bound": "parlbnd", "upper_bound": "parubnd"},
    "observation data": {"name": "obsnme", "value": "obsval", "group": "obgnme"},
    "prior information": {"name": "pilbl", "group": "obgnme"},
    "model input": {name: name for name in _FILES},
    "model output": {name: name for name in _FILES},
}
_OTHER_SECTIONS = ("control data", "observation groups", "model command line", "model input/output")
# Columns that PEST++ acts on. Any others are the modeller's own notes.
_OF_NOISE = ("standard_deviation", "lower_bound", "upper_bound", "link_to", "cycle")
# How the name of a group of inequalities begins. The signs are read from the value to the output.
_AT_MOST, _AT_LEAST = ("l_", "less", ">@"), ("g_", "greater", "<@")
_TERM = re.compile(r"\s*([-+]?)\s*([-+]?[\d.]+(?:[ed][-+]?\d+)?)\s*\*\s*(?:log\s*\(\s*([^\s)]+)\s*\)|(\S+))")


class CaseParameter(NamedTuple):
    """`transform` is none, log, fixed or tied. The model is given `value * scale + offset`."""

    name: str
    transform: str
    initial: float
    lower: float
    upper: float
    scale: float
    offset: float
    parent: str | None
    sd: float | None
    group: str

    @property
    def is_adjustable(self) -> bool:
        return self.transform in ("none", "log")


class Observation(NamedTuple):
    """An article of prior information has `factors`, of the parameters on their transformed scales.

    An inequality has the `limits` that its output should lie between.
    """

    name: str
    value: float
    weight: float
    group: str
    factors: dict[str, float] | None = None
    limits: tuple[float, float] | None = None


@dataclass(frozen=True)
class Case:
    """`inputs` and `outputs` pair each template and each instruction file with the model's own file."""

    path: Path
    parameters: dict[str, CaseParameter]
    observations: dict[str, Observation]
    information: list[Observation]
    commands: list[str]
    inputs: list[Record]
    outputs: list[Record]
    settings: Settings

    @cached_property
    def adjustable(self) -> list[CaseParameter]:
        return [parameter for parameter in self.parameters.values() if parameter.is_adjustable]


def read_case(path: Path, ignore: Collection[str] = ()) -> Case:
    settings = Settings(ignore)
    lines, tables = _sections(path, settings)
    counts = _control_data(lines, settings)
    _check_groups(lines.get("observation groups", []), settings)
    _check_limit(path, lines.get("parameter data", []), tables["parameter data"])
    ties = []
    for line in lines.get("parameter data", []):
        if len(words := line.words) == 2:
            ties.append(line)
        elif "=" in "".join(words[:2]):
            line.refuse("a secondary parameter, which an equation defines, is not supported")
        else:
            tables["parameter data"].append(inline(line, _PARAMETER, len(_PARAMETER) - 1, len(_PARAMETER)))
    tables["observation data"] += (inline(line, _OBSERVATION, 4, 3) for line in lines.get("observation data", []))
    tables["prior information"] += map(_article, _continued(lines.get("prior information", [])))
    files = [inline(line, _FILES, 2) for line in lines.get("model input/output", [])]
    if files and "NTPLFLE" not in counts:
        files[0].line.refuse("with no NTPLFLE, list these files under * model input and * model output")
    templates = counts["NTPLFLE"][1] if files else 0
    for name, share in (("model input", files[:templates]), ("model output", files[templates:])):
        tables[name] += share + [inline(line, _FILES, 2) for line in lines.get(name, [])]
    _check_sizes(path, tables, counts)
    if not lines.get("model command line"):
        raise InputError(f"{path} has no * model command line")
    commands = [_unquoted(line.text, path.parent) for line in lines["model command line"]]
    for record in tables["parameter data"]:
        if len(commands) > 1 and record.real("dercom", "1") > 1:
            record.line.refuse("a command of its own for derivatives (DERCOM) is not supported: keep one command")
    parameters = _parameters(tables["parameter data"], ties, settings)
    observations = [_observation(record, settings) for record in _unique(tables["observation data"], "obsnme")]
    information = [_information(each, parameters, settings) for each in _unique(tables["prior information"], "pilbl")]
    by_name = {observation.name: observation for observation in observations}
    return Case(
        path, parameters, by_name, information, commands, tables["model input"], tables["model output"], settings
    )


def _sections(path: Path, settings: Settings) -> tuple[dict[str, list[Line]], dict[str, list[Record]]]:
    """The lines of each section, and the rows of those that are in other files."""
    first, *rest = lines_of(path) or [Line(path, 1, "")]
    if not re.fullmatch(r"pcf(\s+version\s*=\s*[12])?", first.text.lower()):
        first.refuse(f"a PEST control file begins with pcf, not {first.text!r:.40}")
    sections: dict[str, list[Line]] = {}
    tables: dict[str, list[Record]] = {name: [] for name in _TABLES}
    name, is_external = None, False
    for line in rest:
        if line.text.startswith("++"):
            settings.take_plus_plus(line)
        elif line.text.startswith("*"):
            title = " ".join(line.text[1:].lower().split())
            name, is_external = title.removesuffix(" external"), title.endswith(" external")
            known = [*_TABLES, *_OTHER_SECTIONS, "control data keyword", *SECTIONS_OF_THE_SEARCH]
            if name in SECTIONS_OF_THE_SEARCH:
                settings.unused[f"* {name}"] = None
            elif name not in known or (is_external and name not in _TABLES):
                settings.unsupported(line, title, f"the section * {title:.60}{suggestion(title, known)}")
                name = title
        elif name is None:
            line.refuse("this stands before the first section, and a comment begins with #")
        elif is_external and name in _TABLES:
            tables[name] += external(line, _TABLES[name])
        else:
            sections.setdefault(name, []).append(line)
    return sections, tables


def _control_data(sections: Mapping[str, list[Line]], settings: Settings) -> dict[str, tuple[Line, int]]:
    """The sizes that a classic file declares."""
    for line in sections.get("control data keyword", []):
        key, *value = line.text.split(maxsplit=1)
        settings.take(line, key, "".join(value))
    counts: dict[str, tuple[Line, int]] = {}
    if lines := sections.get("control data"):
        if len(lines) < 3 or len(lines[0].words) < 2 or len(lines[1].words) < 5 or len(lines[2].words) < 4:
            lines[0].refuse(
                "the control data need RSTFLE PESTMODE, then five sizes, then NTPLFLE NINSFLE PRECIS DPOINT"
            )
        settings.take(lines[0], "pestmode", lines[0].words[1])
        settings.take(lines[2], "dpoint", lines[2].words[3])
        for line, names in ((lines[1], "NPAR NOBS NPARGP NPRIOR"), (lines[2], "NTPLFLE NINSFLE")):
            counts |= {
                name: (line, line.whole(word, name)) for name, word in zip(names.split(), line.words, strict=False)
            }
        if any(word.lower().startswith("obsreref") for word in lines[2].words):
            settings.unsupported(lines[2], "obsreref", "observation re-referencing")
    mode = settings.text("pestmode", "estimation").lower()
    if not mode.startswith(("estimation", "regul")):
        settings.unsupported(settings.used["pestmode"], mode, f"the mode {mode:.40}")
    if settings.text("dpoint", "point").lower() not in ("point", "nopoint"):
        settings.used["dpoint"].refuse(f"DPOINT must be point or nopoint, not {settings.text('dpoint')!r:.40}")
    return counts


def _check_limit(path: Path, lines: Sequence[Line], records: Sequence[Record]) -> None:
    """Before the rows are read, so that the refusal is quick."""
    if len(lines) + len(records) > MAX_UNKNOWNS:
        transforms = [word for line in lines for word in line.words[1:2]] + [each.text("partrans") for each in records]
        if (count := sum(word.lower() in ("none", "log") for word in transforms)) > MAX_UNKNOWNS:
            raise InputError(f"{path} has {count:,} adjustable parameters, and the limit is {MAX_UNKNOWNS:,}")


def _check_sizes(path: Path, tables: Mapping[str, list[Record]], counts: Mapping[str, tuple[Line, int]]) -> None:
    for size, (name, rows) in zip(("NPAR", "NOBS", "NPRIOR", "NTPLFLE", "NINSFLE"), tables.items(), strict=True):
        if size in counts and counts[size][1] != len(rows):
            counts[size][0].refuse(f"{size} is {counts[size][1]}, and the {name} has {len(rows)} entries")
        if not rows and name != "prior information":
            raise InputError(f"{path} has no {name}")


def _check_groups(lines: list[Line], settings: Settings) -> None:
    for line in lines:
        for word in line.words[1:]:
            if numeral(word) is None:
                what = f"the covariance matrix {word:.80} of the observation group {line.words[0]}"
                settings.unsupported(line, "covfle", what)


def _unquoted(command: str, folder: Path) -> str:
    """Quotes around the whole of a command are PEST's, unless they hold a program's path with spaces together."""
    found = re.fullmatch(r""""([^"]*)"|'([^']*)'""", command)
    inside = found[found.lastindex or 0] if found else command
    return f'"{inside}"' if found and " " in inside and os.path.isfile(named_file(folder, inside)) else inside


def _unique(records: list[Record], column: str) -> list[Record]:
    counts = Counter(record.name(column) for record in records)
    for record in reversed(records if len(counts) < len(records) else []):
        if counts[record.name(column)] > 1:
            record.line.refuse(f"{record.name(column)} is listed twice")
    return records


def _parameters(records: list[Record], ties: Sequence[Line], settings: Settings) -> dict[str, CaseParameter]:
    parents = {line.words[0].lower(): line.words[1].lower() for line in ties}
    found = {record.name("parnme"): _parameter(record, parents, settings) for record in _unique(records, "parnme")}
    for line in ties:
        child = line.words[0].lower()
        if child not in found or found[child].parent != line.words[1].lower():
            line.refuse(f"{child} is tied here, so it must be listed as tied, and to one parameter only")
    for record, parameter in zip(records, found.values(), strict=True):
        if parameter.transform == "tied":
            parent = found.get(parameter.parent or "")
            if parent is None or not parent.is_adjustable or not parent.initial:
                record.line.refuse(
                    f"{parameter.name} is tied to {parameter.parent or 'nothing'}, and must be tied to an adjustable "
                    "parameter whose initial value is not 0"
                )
    if not any(parameter.is_adjustable for parameter in found.values()):
        records[0].line.refuse("every parameter is fixed, so there is nothing to infer")
    return found


def _parameter(record: Record, parents: Mapping[str, str], settings: Settings) -> CaseParameter:
    name, transform, refuse = record.name("parnme"), record.name("partrans"), record.line.refuse
    if transform not in ("none", "log", "fixed", "tied"):
        refuse(f"PARTRANS must be none, log, fixed or tied, not {transform!r:.40}")
    initial, lower, upper = record.real("parval1"), record.real("parlbnd"), record.real("parubnd")
    parent = record.name("partied", parents.get(name, "")) if transform == "tied" else None
    sd = record.real("standard_deviation") if "standard_deviation" in record.cells else None
    scale, offset = record.real("scale", "1"), record.real("offset", "0")
    if transform != "tied" and lower == initial == upper:
        transform = "fixed"
    found = CaseParameter(name, transform, initial, lower, upper, scale, offset, parent, sd, record.name("pargp", ""))
    if "cycle" in record.cells:
        settings.unsupported(record.line, "cycle", "the column cycle")
    if found.is_adjustable:
        if not lower < upper:
            refuse(f"the lower bound of {name}, {lower:g}, must be below the upper, {upper:g}")
        if transform == "log" and lower <= 0:
            refuse(f"{name} is log-transformed, so its lower bound must be positive, not {lower:g}")
        if not found.scale or (sd is not None and sd <= 0):
            refuse(f"{name} needs a scale that is not 0, and any standard_deviation must be positive")
    return found


def _weighted(record: Record, name: str, value: float, settings: Settings) -> Observation:
    weight, group = record.real("weight"), unicodedata.normalize("NFKC", record.name("obgnme"))
    if weight < 0:
        record.line.refuse(f"the weight of {name} must be 0 or more, not {weight:g}")
    for column in _OF_NOISE:
        if weight and column in record.cells:
            settings.unsupported(record.line, column, f"the column {column} of an observation with a weight")
    return Observation(name, value, weight, group, None, _limits(record, value, group, settings) if weight else None)


def _limits(record: Record, value: float, group: str, settings: Settings) -> tuple[float, float] | None:
    """As in PEST++, a group's name goes before the columns."""
    if group.startswith(_AT_MOST + _AT_LEAST) and settings.wants("inequalities"):
        return (-math.inf, value) if group.startswith(_AT_MOST) else (value, math.inf)
    given = {
        key: record.real(key) for key in ("greater_than", "less_than") if key in record.cells and settings.wants(key)
    }
    lower, upper = given.get("greater_than", -math.inf), given.get("less_than", math.inf)
    if lower > upper:
        record.line.refuse(f"no output can be greater than {lower:g} and less than {upper:g}")
    return (lower, upper) if given else None


def _observation(record: Record, settings: Settings) -> Observation:
    if record.name("obsnme") == "dum":
        record.line.refuse("no observation may be called dum")
    return _weighted(record, record.name("obsnme"), record.real("obsval"), settings)


def _continued(lines: list[Line]) -> list[Line]:
    joined: list[Line] = []
    for line in lines:
        if line.text.startswith("&") and joined:
            joined[-1] = joined[-1]._replace(text=f"{joined[-1].text} {line.text[1:]}")
        else:
            joined.append(line)
    return joined


def _article(line: Line) -> Record:
    found = re.fullmatch(r"(?P<pilbl>\S+)\s+(?P<equation>.*=\s*\S+)\s+(?P<weight>\S+)\s+(?P<obgnme>\S+)", line.text)
    if found is None:
        line.refuse("prior information is a label, an equation such as 1.0 * log(k) = 0.5, a weight and a group")
    return Record(line, found.groupdict())


def _information(record: Record, parameters: Mapping[str, CaseParameter], settings: Settings) -> Observation:
    left, _, right = record.name("equation").partition("=")
    factors: dict[str, float] = {}
    left, at, line = left.strip(), 0, record.line
    while at < len(left) or not factors:
        term = _TERM.match(left, at)
        if term is None or (factors and not term[1]):
            line.refuse(
                f"terms are written as 1.0 * k or 1.0 * log(k), with + or - between them, not {left[at:]!r:.60}"
            )
        name, at = term[3] or term[4], term.end()
        if name not in parameters or not parameters[name].is_adjustable:
            line.refuse(f"{name} is not an adjustable parameter{suggestion(name, parameters.keys() - {name})}")
        if bool(term[3]) != (parameters[name].transform == "log"):
            line.refuse(f"prior information has log({name}) if that parameter is log-transformed, and only then")
        factor = line.real(term[2], "a factor")
        factors[name] = factors.get(name, 0.0) + (-factor if term[1] == "-" else factor)
    value = line.real(right.strip(), "the right-hand side")
    return _weighted(record, record.name("pilbl"), value, settings)._replace(factors=factors)
