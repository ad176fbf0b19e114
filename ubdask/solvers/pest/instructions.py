"""PEST's instruction files, which say how to walk through a model's output file to each observation.

Columns count bytes, and a comma parts words as a space does. The cursor is how many characters of its line are behind.
The dialect "pest" is what the manual of PEST++ describes. "pest++" is what its code does, which departs from that:

- `w` does not stop at a comma;
- a free field does not end at the marker that follows it;
- a semi-fixed field does not reach back before its first column;
- a secondary marker that is missing before any field was read starts the line of instructions again, further down.
"""

import re
import string
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple, NoReturn

from ubdask.solvers.executable.columns import touches
from ubdask.solvers.executable.numerals import Numeral, Unreadable, numeral, read_numeral
from ubdask.solvers.executable.outputs import between, text_of
from ubdask.solvers.pest.records import Line
from ubdask.solvers.pest.templates import marked_lines, split_lines

DIALECTS = ("pest", "pest++")
_LOWER_CASE = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)
_FORMS = {
    "advance": r"l(?P<first>\d{1,9})",
    "tab": r"t(?P<first>\d{1,9})",
    "space": r"w",
    "free": r"!(?P<name>[^!]+)!",
    "fixed": r"\[(?P<name>.+)\](?P<first>\d{1,9}):(?P<last>\d{1,9})",
    "semi-fixed": r"\((?P<name>.+)\)(?P<first>\d{1,9}):(?P<last>\d{1,9})",
}


class Instruction(NamedTuple):
    """`text` is a marker's, or an observation's name. `first` is also a number of lines, or a tab's column."""

    kind: str
    line: Line
    text: str = ""
    first: int = 0
    last: int = 0


def _bytewise(text: str) -> str:
    return text.encode(errors="surrogateescape").decode("latin-1")


class Instructions:
    """`names` has the line on which each observation is read. `delimiters` part words too.

    With no `dialect`, an output is read in both, and they must not differ.
    """

    _dialects: tuple[str, ...] = ("pest",)  # also of a problem that an earlier release stored

    def __init__(self, path: Path, delimiters: str = "", dialect: str | None = None):
        marker, lines = marked_lines(path, ("pif", "jif"))
        if marker in "![]():&":
            Line(path, 1, "").refuse(f"{marker} cannot be the marker, since instructions use it")
        self._separators = " \t," + delimiters
        self._steps: list[list[Instruction]] = []
        self.names: dict[str, Line] = {}
        for line in lines:
            text = line.text.strip()
            step = list(_parsed(line._replace(text=text.removeprefix("&")), marker))
            if text.startswith("&") and self._steps:
                self._steps[-1] += step
            elif step and step[0].kind in ("advance", "marker") and not text.startswith("&"):
                self._steps.append(step)
            elif text:
                line.refuse("a line of instructions must begin with a line advance, such as l1, or with a marker")
        every = [each for step in self._steps for each in step]
        for each in every:
            if each.kind in ("free", "fixed", "semi-fixed") and each.text != "dum":
                if each.text in self.names:
                    each.line.refuse(f"{each.text} is read twice")
                self.names[each.text] = each.line
        self._has_letters = any(each.kind == "marker" and re.search("[A-Za-z]", each.text) for each in every)
        # PEST++ refuses a file with tabs or continued lines, so that has one meaning.
        if dialect or not (any(each.kind == "tab" for each in every) or any(map(_continues, lines))):
            self._dialects = (dialect,) if dialect else DIALECTS

    def read(self, raw: bytes) -> dict[str, Numeral]:
        """Programs differ on a marker's letter case too. Any way of reading will do, unless another disagrees."""
        lines = split_lines(_bytewise(text_of(raw)))
        ways = [
            (dialect, folds)
            for dialect in self._dialects
            for folds in ((True, False) if self._has_letters and dialect == "pest" else (False,))
        ]
        walks = [_Walk(lines, self._separators, *ways[0]).follow(self._steps)]
        if walks[0].fault is None and not walks[0].met_a_choice:
            return walks[0].found
        walks += [_Walk(lines, self._separators, *way).follow(self._steps) for way in ways[1:]]
        ended = [walk for walk in walks if walk.fault is None]
        if not ended:
            raise Unreadable(walks[0].fault)
        # A doubtful reading does not stand merely because the other dialect has none.
        rivals = [walk for walk in walks if walk.dialect != ended[0].dialect]
        for other in ended[1:] + (rivals[:1] if all(walk.is_doubtful for walk in ended) else []):
            self._compare(ended[0], other)
        return ended[0].found

    def _compare(self, one: "_Walk", other: "_Walk") -> None:
        for name, line in self.names.items():
            if one.says(name) == other.says(name):
                continue
            if one.dialect == other.dialect:
                raise Unreadable(
                    f"gives {name} {other.says(name)} if the letter case of markers counts, and {one.says(name)} if "
                    f"not. Lengthen the markers in {line.path.name}"
                )
            manual, code = sorted((one, other), key=lambda walk: DIALECTS.index(walk.dialect))
            raise Unreadable(
                f"gives {name} {manual.says(name)} by PEST's manual, and {code.says(name)} as PEST++ reads it. Reword "
                f"line {line.number} of {line.path.name}, or choose with --set instructions=pest or --set "
                "instructions=pest++"
            )


def _continues(line: Line) -> bool:
    return line.text.lstrip().startswith("&")


def _parsed(line: Line, marker: str) -> Iterator[Instruction]:
    parts = line.text.split(marker)
    if len(parts) % 2 == 0 or "" in parts[1::2]:
        line.refuse(f"each marker needs some text between two {marker}")
    for at, part in enumerate(parts):
        if at % 2:
            yield Instruction("marker", line, _bytewise(part))
        else:
            yield from (_instruction(word.lower(), line) for word in part.split())


def _instruction(word: str, line: Line) -> Instruction:
    for kind, form in _FORMS.items():
        if found := re.fullmatch(form, word):
            parts = found.groupdict()
            first, last = int(parts.get("first", 1)), int(parts.get("last", parts.get("first", 1)))
            if not 1 <= first <= last:
                line.refuse(f"the numbers in {word:.60} must be from 1 up, and in rising order")
            return Instruction(kind, line, parts.get("name", ""), first, last)
    return line.refuse(
        f"{word!r:.60} is no instruction. They are markers, l1, w, t10, !name!, [name]1:10 and (name)1:10"
    )


class _Walk:
    """One reading of a file. With `folds`, markers match in any letter case.

    `fault` is why it stopped short. It `is_doubtful` if it cut a number in two or passed over a line that did not fit.
    Unless one that follows the manual has a fault or `met_a_choice`, every other way of reading takes the same steps.
    """

    def __init__(self, lines: list[str], separators: str, dialect: str, folds: bool):
        self._lines, self._separators, self.dialect, self._folds = lines, separators, dialect, folds
        self._by_manual = dialect == "pest"
        self._word = re.compile(f"[^{re.escape(separators)}]+")
        # Only the first comma is the usual one: a second is among the case's own delimiters.
        self._gap = re.compile(f"[{re.escape(separators if self._by_manual else separators.replace(',', '', 1))}]+")
        self._number, self._cursor, self._line, self._searched = 0, 0, "", ""
        self._overflow: str | None = None
        self.found: dict[str, Numeral] = {}
        self.fault: str | None = None
        self.is_doubtful = self.met_a_choice = False

    def follow(self, steps: list[list[Instruction]]) -> "_Walk":
        try:
            for step in steps:
                while not self._take(step):
                    self.is_doubtful = True
        except Unreadable as fault:
            self.fault = str(fault)
        return self

    def says(self, name: str) -> str:
        return f"as {self.found[name].value:.15g}" if name in self.found else f"no value, since it {self.fault},"

    def _take(self, step: list[Instruction]) -> bool:
        """False if the step is to start again."""
        leading = next((at for at, each in enumerate(step) if each.kind != "marker"), len(step))
        if leading:
            self._seek(step[:leading])
        may_start_again = not self._by_manual
        for each, following in zip(step[leading:], [*step[leading + 1 :], None], strict=False):
            if may_start_again and each.kind == "marker" and each.text not in self._line[self._cursor :]:
                return False
            word = self._carry_out(each, following)
            may_start_again = may_start_again and word is None
            if word is not None and each.text != "dum":
                self.found[each.text] = self._value(self._overflow or word, each)
        return True

    def _value(self, word: str, each: Instruction) -> Numeral:
        try:
            return read_numeral(word, self._number)
        except Unreadable as fault:
            raise Unreadable(f"{fault} for {each.text} ({each.line.path.name}, line {each.line.number})") from None

    def _fail(self, each: Instruction, fault: str) -> NoReturn:
        raise Unreadable(f"{fault} ({each.line.path.name}, line {each.line.number})")

    def _advance(self, count: int) -> bool:
        self._number, self._cursor, self._overflow = self._number + count, 0, None
        if self._number > len(self._lines):
            return False
        self._line = self._lines[self._number - 1]
        self._searched = self._folded(self._line)
        return True

    def _folded(self, text: str) -> str:
        return text if not self._folds else text.lower() if text.isascii() else text.translate(_LOWER_CASE)

    def _passes(self, marker: Instruction) -> bool:
        at = self._searched.find(self._folded(marker.text), self._cursor)
        if at >= 0:
            self.met_a_choice |= not self._line.startswith(marker.text, at)
            self._cursor, self._overflow = at + len(marker.text), None
        return at >= 0

    def _seek(self, markers: list[Instruction]) -> None:
        """A primary marker, and the secondary ones straight after it, must all be on one line."""
        below, first = self._number, self._folded(markers[0].text)
        for at in range(below, len(self._lines)):
            if first in self._folded(self._lines[at]):
                self._advance(at + 1 - self._number)
                if all(map(self._passes, markers)):
                    return
        texts = " and ".join(repr(marker.text) for marker in markers)
        self._fail(markers[0], f"has no line with {texts:.200}" + (f" below line {below}" if below else ""))

    def _carry_out(self, each: Instruction, following: Instruction | None) -> str | None:
        """The text of a field, if the instruction reads one."""
        match each.kind:
            case "advance" if not self._advance(each.first):
                self._fail(each, f"has {len(self._lines)} lines, and line {self._number} is wanted")
            case "marker" if not self._passes(each):
                self._fail(each, f"has no {each.text!r:.80} in line {self._number} after column {self._cursor}")
            case "space":
                gap = self._gap.search(self._line, self._cursor)
                if gap is None or gap.end() == len(self._line):
                    self._fail(each, f"has too few words in line {self._number}")
                self.met_a_choice |= "," in self._line[self._cursor : gap.end()]
                for word in self._line[self._cursor : gap.start()].split(","):
                    self._pass_over(word, each)
                self._cursor = gap.end()
            case "tab":
                self._move_to(each.first, each)
            case "fixed":
                self._move_to(each.first - 1, each)
                self._cursor = each.last
                return between(self._line, each.first, each.last, self._number)
            case "semi-fixed":
                return self._semi_fixed(each)
            case "free":
                return self._free(each, following)
        return None

    def _move_to(self, cursor: int, each: Instruction) -> None:
        if cursor < self._cursor:
            self._fail(each, f"has been read to column {self._cursor} of line {self._number}, past column {each.first}")
        self._cursor, self._overflow = cursor, None

    def _pass_over(self, word: str, each: Instruction) -> None:
        """Two fields that have run together would put every later count of words out by one."""
        if touches(word):
            self._fail(each, f"has fields that touch in line {self._number}, {word!r:.40}: read it by fixed columns")
        if "**" in word and word.strip("*") and numeral(word):
            self._overflow = word

    def _semi_fixed(self, each: Instruction) -> str:
        found = self._word.search(self._line, max(self._cursor, each.first - 1))
        if found is None or found.start() >= each.last:
            self._fail(each, f"has nothing in columns {each.first} to {each.last} of line {self._number}")
        start = found.start()
        while start > self._cursor and self._line[start - 1] not in self._separators:
            start -= 1
        self.met_a_choice |= start < found.start()
        if not self._by_manual and start < found.start():
            self.is_doubtful |= self._line[found.start() - 1] in "+-.*0123456789EeDd"
            start = found.start()
        self._cursor, self._overflow = found.end(), None
        return self._line[start : found.end()]

    def _free(self, each: Instruction, following: Instruction | None) -> str:
        found = self._word.search(self._line, self._cursor)
        if found is None:
            self._fail(each, f"has too few words in line {self._number}")
        start, end = found.span()
        if each.text != "dum" and "," in self._line[self._cursor : start]:
            gap = self._line[len(self._line[:start].rstrip(self._separators)) : start]
            if gap.count(",") > 1:
                self._fail(each, f"has an empty cell in line {self._number}, where {each.text} is wanted")
        if self._by_manual and following is not None and following.kind == "marker":
            at = self._searched.find(self._folded(following.text), start + 1, end + len(following.text) - 1)
            if at >= 0:
                self.met_a_choice = True
                self.is_doubtful |= numeral(found[0]) is not None
                end = at
        if each.text == "dum":
            self._pass_over(self._line[start:end], each)
        self._cursor = end
        return self._line[start:end]
