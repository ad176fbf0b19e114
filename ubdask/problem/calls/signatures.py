"""Signatures of models: which components of θ one reads, and what its options are meant to be."""

import contextlib
import inspect
from collections.abc import Iterable
from typing import Any, get_args

from ubdask.errors import InputError


def signature_of(leading: Iterable[str], components: Iterable[str]) -> inspect.Signature:
    kind = inspect.Parameter
    try:
        return inspect.Signature(
            [kind(name, kind.POSITIONAL_OR_KEYWORD) for name in leading]
            + [kind(name, kind.KEYWORD_ONLY) for name in components]
        )
    except (TypeError, ValueError) as error:
        raise InputError(f"a component of θ needs a name of its own, of letters, digits and _: {error}") from None


def unquoted(value: Any) -> Any:
    """The number or the flag that some text spells, or else None."""
    if not isinstance(value, str):
        return None
    for parse in (int, float):
        with contextlib.suppress(ValueError):
            return parse(value)
    return {"true": True, "false": False}.get(value.strip().lower())


def _is_numeric(argument: inspect.Parameter) -> bool:
    kinds = get_args(argument.annotation) or [argument.annotation]
    return isinstance(argument.default, int | float) or all(kind in (int, float, bool, type(None)) for kind in kinds)


def as_declared(options: dict[str, Any], signature: inspect.Signature) -> dict[str, Any]:
    """Text such as "0.9" or "false" loses its quotes where the argument is declared a number or a flag."""
    numeric = {name for name, argument in signature.parameters.items() if _is_numeric(argument)}
    spelt = {key: unquoted(value) for key, value in options.items() if key in numeric}
    return options | {key: value for key, value in spelt.items() if value is not None}
