"""Finds a problem from its name: a built-in, `file.py:name` or `package.module:name`."""

import difflib
import importlib
import inspect
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from types import ModuleType
from typing import Any

from ubdask.errors import InputError, SolverError
from ubdask.problem.problem import Problem
from ubdask.problem.solver import users_code

# Each is a module of this package with a function `build(data=None, **options)`.
BUILT_INS = ("toy", "elliptic", "heat", "pumping")


def suggestion(word: str, choices: Iterable[str]) -> str:
    close = difflib.get_close_matches(word, list(choices), n=1)
    return f" (did you mean {close[0]!r}?)" if close else ""


def load_problem(name: str, /, data: str | os.PathLike[str] | None = None, **options: Any) -> Problem:
    """The built-in `name`, or what `file.py:name` or `package.module:name` points to.

    That is a `Problem`, or a function that returns one and is called with `data` (a path) and `options`.
    """
    name = os.fspath(name)
    if data is not None:
        options["data"] = os.path.abspath(data)
    place, _, attribute = name.rpartition(":")
    try:
        with users_code(f"loading {name}"):
            if name in BUILT_INS:
                found = importlib.import_module(f"ubdask.models.{name}").build
            elif place.endswith(".py"):
                found = _attribute(_run_file(Path(place)), attribute, place)
                name = f"{os.path.abspath(place)}:{attribute}"
            elif place:
                found = _attribute(_import(place), attribute, place)
            else:
                raise InputError(
                    f"unknown problem {name!r}{suggestion(name, BUILT_INS)}: give one of "
                    f"{', '.join(BUILT_INS)}, or file.py:name, or package.module:name"
                )
            problem = _build(found, name, options)
    except SolverError as error:
        raise InputError(str(error)) from None
    if problem.name == "problem" and place:
        problem.name = Path(place).stem if place.endswith(".py") else place.rpartition(".")[2]
    problem._source = {"name": name, "options": options}
    return problem


def _run_file(path: Path) -> ModuleType:
    if not path.is_file():
        raise InputError(f"no such model file: {path}")
    path = path.resolve()
    # As for a script, the file's folder is searched first, so that it can import its siblings.
    if sys.path[:1] != [str(path.parent)]:
        sys.path.insert(0, str(path.parent))
    module = ModuleType(f"ubdask_model_{path.stem}")
    module.__file__ = str(path)
    sys.modules[module.__name__] = module
    # Compiled afresh: Python's bytecode cache misses an edit made within the same second.
    exec(compile(path.read_bytes(), path, "exec"), module.__dict__)
    return module


def _import(name: str) -> ModuleType:
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if error.name and f"{name}.".startswith(f"{error.name}."):
            raise InputError(f"no module named {name!r}") from None
        raise


def _attribute(module: ModuleType, name: str, place: str) -> Any:
    if not hasattr(module, name):
        problems = [key for key, value in vars(module).items() if isinstance(value, Problem)]
        hint = suggestion(name, vars(module)) or (f"; it defines {', '.join(problems)}" if problems else "")
        raise InputError(f"{place} has nothing named {name!r}{hint}")
    return getattr(module, name)


def _build(found: Problem | Callable[..., Any], name: str, options: dict[str, Any]) -> Problem:
    if isinstance(found, Problem) and options:
        raise InputError(
            f"{name} is a finished Problem, so it cannot take {', '.join(options)}; "
            "point to a function that takes them and returns a Problem"
        )
    if callable(found):
        signature = inspect.signature(found)
        takes_any = any(p.kind is p.VAR_KEYWORD for p in signature.parameters.values())
        for key in options:
            if key not in signature.parameters and not takes_any:
                known = ", ".join(key for key in signature.parameters if key != "data") or "none"
                hint = suggestion(key, signature.parameters)
                raise InputError(f"{name} has no option {key!r}{hint}; its options: {known}")
        try:
            signature.bind(**options)
        except TypeError as error:
            raise InputError(f"{name} cannot be called to make a Problem: {error}") from None
        found = found(**options)
    if not isinstance(found, Problem):
        raise InputError(f"{name} gives {type(found).__name__}, not a ubdask.Problem")
    return found
