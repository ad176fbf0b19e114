"""Signatures for callable objects, from which a `Problem` learns which components of θ they read."""

import inspect
from collections.abc import Iterable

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
