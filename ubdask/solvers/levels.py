"""A finite hierarchy, as a list of what each level means to a solver."""

from collections.abc import Iterable, Mapping
from typing import Any

from ubdask.errors import InputError


def listed_levels(levels: Any) -> list[Any]:
    listed = list(levels) if isinstance(levels, Iterable) and not isinstance(levels, str | Mapping) else []
    if not listed:
        raise InputError(f"levels must be a list with an entry for each level, coarsest first, not {levels!r:.80}")
    return listed
