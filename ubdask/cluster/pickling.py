"""Pickles a user's model so that it loads where none of the user's files are.

Modules that are not installed travel by value. An import inside a function happens only on the worker, so the
sources of such modules are collected too.
"""

import ast
import contextlib
import dis
import functools
import importlib.util
import io
import os
import site
import sys
import sysconfig
from collections.abc import Callable
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

_CACHED_FUNCTION = type(functools.cache(len))


@functools.cache
def _installed_roots() -> tuple[str, ...]:
    paths = sysconfig.get_paths()
    roots = [
        paths["stdlib"],
        paths["purelib"],
        paths["platlib"],
        site.getusersitepackages(),
        str(Path(__file__).parents[1]),
    ]
    return tuple(os.path.join(root, "") for root in roots)


def _is_local(file: Any) -> bool:
    """Whether a module's file is neither installed nor part of ubdask."""
    if not isinstance(file, str) or not file.endswith(".py"):
        return False
    return not file.startswith(_installed_roots()) and not {"site-packages", "dist-packages"} & set(Path(file).parts)


def _is_users(definition: Any) -> bool:
    home = getattr(definition, "__module__", None) or ""
    return home == "__main__" or _is_local(getattr(sys.modules.get(home), "__file__", None))


def _cache_again(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)


class _Pickler(cloudpickle.Pickler):
    """Notes the top-level names that the code it sends may import, and the user's own functions and classes."""

    def __init__(self, file: io.BytesIO):
        super().__init__(file)
        self.imported: set[str] = set()
        self.definitions: list[Any] = []

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, FunctionType | type) and _is_users(obj):
            self.definitions.append(obj)
        if isinstance(obj, CodeType):
            self.imported |= {i.argval for i in dis.get_instructions(obj) if i.opname == "IMPORT_NAME"}
        elif isinstance(obj, FunctionType) and "IMPORT_NAME" in {i.opname for i in dis.get_instructions(obj)}:
            self.imported.add(obj.__globals__.get("__package__") or "")  # for a relative import
        elif isinstance(obj, _CACHED_FUNCTION) and _is_users(obj):  # these pickle by a name that no worker has
            self.definitions.append(obj)
            return _cache_again, (obj.__wrapped__, obj.cache_parameters())
        return super().reducer_override(obj)


def _add_sources(name: str, found: dict[str, bytes]) -> None:
    """Add the files of the local module or package that `name` is in, and of all that those import."""
    spec = None
    with contextlib.suppress(ImportError, ValueError):
        spec = importlib.util.find_spec(name.partition(".")[0])
    if spec is None or spec.origin is None or not _is_local(spec.origin):
        return
    origin = Path(spec.origin)
    is_package = origin.name == "__init__.py"
    for path in origin.parent.rglob("*.py") if is_package else [origin]:
        key = path.relative_to(origin.parents[is_package]).as_posix()
        if key not in found:
            found[key] = path.read_bytes()
            for imported in _imports(found[key]):
                _add_sources(imported, found)


def _imports(source: bytes) -> set[str]:
    names: set[str] = set()
    with contextlib.suppress(SyntaxError, ValueError):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                names |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                names.add(node.module)
    return names


def pickle_with_sources(thing: Any) -> tuple[bytes, dict[str, bytes]]:
    """The pickle of `thing` and its definitions, and source files by their path below `sys.path`. Not thread-safe."""
    registered = cloudpickle.list_registry_pickle_by_value()
    local = [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and _is_local(vars(module).get("__file__"))
        and name == module.__name__
        and name not in (*registered, "__main__")
    ]
    file = io.BytesIO()
    pickler = _Pickler(file)
    with contextlib.ExitStack() as cleanup:
        for module in local:
            cloudpickle.register_pickle_by_value(module)
            cleanup.callback(cloudpickle.unregister_pickle_by_value, module)
        pickler.dump((thing, pickler.definitions))  # the list fills before its turn comes
    sources: dict[str, bytes] = {}
    for name in pickler.imported - {""}:
        _add_sources(name, sources)
    return file.getvalue(), sources
