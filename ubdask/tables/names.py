"""Match the column names asked for, and their units, with those a table spells."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from ubdask.errors import InputError
from ubdask.tables.units import are_rivals, spellings

_BRACKETED = r"\(.*\)|\[.*\]"
# These endings always count as units. Another may be a subscript, as in `T_s`, so only a rival unit contradicts it.
_SURE_UNITS = ("m", "min")
_COMMON_UNIT = re.compile(r"[kcmµμun]?(m|s|g|l|v|a|k|n|w|j|pa|hz|mol)|h|d|min|°?c|%|a\.?u\.?")


def _key(name: str) -> str:
    """`Time (min)`, `time-min` and `TIME_MIN` share a key; `-y` and `y'` differ from `y`."""
    name = unicodedata.normalize("NFKC", name).casefold().strip()
    if len(name) > 2 and name[0] == name[-1] == "'":
        name = name[1:-1]
    return re.sub(r"[\s_()\[\]\u200b\ufeff]|(?<=.)[-/.]", "", name)


def _ending(name: str) -> str:
    return name.rpartition("_")[2] if "_" in name else ""


def _stated_unit(name: str) -> set[str]:
    """The spellings of the unit that ends a name such as `time_min`."""
    return spellings(_ending(name)) if _ending(name) in _SURE_UNITS else set()


def matches(header: Sequence[str], name: str) -> list[int]:
    """Where `name` is in the header, by the strictest spelling that finds it."""
    if exact := [index for index, cell in enumerate(header) if cell == name]:
        return exact
    units = _stated_unit(name)
    keys = {_key(name)} | {_key(name.rpartition("_")[0] + unit) for unit in units}
    found = [index for index, cell in enumerate(header) if _key(cell) in keys]
    if found or units:
        return found
    bare = [re.sub(rf"({_BRACKETED})$", "", cell) for cell in header]
    return [index for index, cell in enumerate(bare) if _key(cell) in keys]


def count_matches(header: Sequence[str], names: Sequence[str]) -> int:
    return sum(bool(matches(header, name)) for name in names)


def locate(header: Sequence[str], names: Sequence[str], where: str) -> list[int]:
    """The position of each name, which must be in the header exactly once."""
    found = [matches(header, name) for name in names]
    for name, positions in zip(names, found, strict=True):
        if not positions:
            taken = {index for others in found for index in others}
            spare = [cell for index, cell in enumerate(header) if cell and index not in taken]
            raise InputError(
                f"{where}: no column {name!r}; the columns found are {_listing(header)}. "
                + _suggestion(name, spare, names)
            )
        if len(positions) > 1:
            raise InputError(
                f"{where}: column {name!r} appears more than once, as columns {positions[0] + 1} and "
                f"{positions[1] + 1}; rename or delete one"
            )
        cell = header[positions[0]]
        if (marked := re.search(rf"({_BRACKETED})$", cell)) and are_rivals(_ending(name), marked[0]):
            raise InputError(f"{where}: {wrong_unit(name, marked[0][1:-1])}")
    return [positions[0] for positions in found]


def is_unit_of(name: str, text: str) -> bool:
    """Whether `text` is the very unit that `name` states."""
    return text.strip("()[] ").casefold() in _stated_unit(name)


def looks_like_unit(text: str) -> bool:
    if re.fullmatch(_BRACKETED, text):
        return not re.fullmatch(r"[-+\d.,eE ]*\d|n/?a|nan", text[1:-1].strip(), re.IGNORECASE)
    # A single letter, such as y, is more often a name.
    is_known = len(text) > 1 and spellings(text)
    return text.casefold() != "na" and bool(is_known or _COMMON_UNIT.fullmatch(text.casefold()))


def contradicts_unit(name: str, text: str) -> bool:
    return are_rivals(_ending(name), text) or (bool(text and _stated_unit(name)) and not is_unit_of(name, text))


def wrong_unit(name: str, text: str) -> str:
    return f"column {name!r} is marked as {shown(text)}; convert it to the unit in its name"


def shown(text: str) -> str:
    return repr(text if len(text) <= 40 else text[:40] + "...")


def _listing(header: Sequence[str]) -> str:
    cells = [shown(cell) for cell in header if cell]
    return ", ".join(cells[:20]) + (f" and {len(cells) - 20} more" if len(cells) > 20 else "")


def _suggestion(name: str, spare: Sequence[str], names: Sequence[str]) -> str:
    by_key = {_key(cell): cell for cell in spare}
    close = difflib.get_close_matches(_key(name), by_key, n=1, cutoff=0.5)
    close = close or [key for key in by_key if key.startswith(_key(name))]
    if not close:
        return f"The header must name {', '.join(names)}"
    units = f" and give its values in {name.rpartition('_')[2]}" if _stated_unit(name) else ""
    return f"If {shown(by_key[close[0]])} is that column, rename it to {name!r}{units}"
