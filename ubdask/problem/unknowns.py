"""What the unknowns are called, and the functions of space that they make up."""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.fixed import Fixed
from ubdask.problem.fields import GaussianField, box
from ubdask.problem.parameters import Theta
from ubdask.problem.priors import as_prior, is_list
from ubdask.problem.priors.conversion import size_of


@dataclass(frozen=True, eq=False)
class FieldMap:
    """`function(rows of u[part], points)` on a box. On a rectangle `points` is `(x, y)`."""

    function: Callable[..., Any]
    lower: Floats
    width: Floats
    part: slice


def settled(prior: Any) -> Any:
    """With lists in place of iterators, so that it can be read twice."""
    if isinstance(prior, Mapping):
        return {name: list(item) if is_list(item) else item for name, item in prior.items()}
    return list(prior) if is_list(prior) else prior


def unnamed(prior: Any) -> Any:
    """A dict of priors as the list that `as_prior` takes."""
    return list(prior.values()) if isinstance(prior, Mapping) else prior


def name_unknowns(prior: Any, theta: Theta, size: int) -> tuple[str, ...]:
    """An entry of a dict that holds several unknowns numbers them: `k[0]`, `k[1]`."""
    if not isinstance(prior, Mapping):
        return tuple(f"u[{index}]" for index in range(size))
    names, sizes = list[str](), dict[int, int]()
    for key, item in prior.items():
        if not isinstance(key, str) or not key.strip():
            raise InputError(f"the names of the unknowns must be text, not {key!r:.80}")
        count = sizes[id(item)] = sizes.get(id(item)) or size_of(item, theta)
        names += [key] if count == 1 else [f"{key}[{index}]" for index in range(count)]
    if len(set(names)) < len(names):
        raise InputError(f"two unknowns are named {Counter(names).most_common(1)[0][0]!r}")
    return tuple(names)


def fields_in(prior: Any, theta: Theta, fixed: Fixed) -> dict[str, FieldMap]:
    """The Gaussian fields that are the prior, or entries of it."""
    items = unnamed(prior) if is_list(unnamed(prior)) else [prior]
    places = [at for at, item in enumerate(items) if isinstance(item, GaussianField)]
    found = {}
    for number, at in enumerate(places, start=1):
        field, first = items[at], as_prior(items[:at], theta).size if at else 0
        first -= sum(place < first for place in fixed.places)
        numbered = f"field {number}" if len(places) > 1 else "field"
        name = list(prior)[at] if isinstance(prior, Mapping) else numbered
        found[name] = FieldMap(field, *box(field.domain), slice(first, first + field.modes))
    return found


def fields_given(fields: Any, fixed: Fixed) -> dict[str, FieldMap]:
    pairs = isinstance(fields, Mapping) and all(
        isinstance(pair, tuple | list) and len(pair) == 2 and callable(pair[0]) for pair in fields.values()
    )
    if not pairs:
        raise InputError("fields must be a dict from names to pairs (function of u and points, domain)")
    return {
        str(name): FieldMap(fixed.filling(function), *box(domain), np.s_[:])
        for name, (function, domain) in fields.items()
    }
