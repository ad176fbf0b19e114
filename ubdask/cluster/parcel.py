"""Carries a problem to workers that cannot see the user's files.

Modules that are not installed travel by value, inside bytes that the scheduler never opens. Their sources go
too, for imports that happen only when a function runs.
"""

import ast
import atexit
import importlib
import os
import shutil
import site
import sys
import sysconfig
import tempfile
import threading
import uuid
from collections import OrderedDict
from dataclasses import dataclass
from pathlib import Path
from types import ModuleType

import cloudpickle

from ubdask.errors import InputError
from ubdask.problem.problem import Problem
from ubdask.version import VERSION

_MOST_OPEN = 8
_lock = threading.RLock()
_opened: OrderedDict[str, tuple[Problem, str | None]] = OrderedDict()


@dataclass(frozen=True)
class Parcel:
    name: str
    version: str
    python: tuple[int, int]
    pickled: bytes
    sources: dict[str, bytes]

    def open(self) -> Problem:
        """Each process unpickles a parcel once, so that a solver's caches last."""
        with _lock:
            if self.name not in _opened:
                check_versions("a worker", VERSION, sys.version_info[:2], self.version, self.python)
                folder = self._unpack_sources()
                self._put_first(folder)
                try:
                    _opened[self.name] = cloudpickle.loads(self.pickled), folder
                except Exception as error:
                    raise InputError(f"a worker cannot load the model: {type(error).__name__}: {error}") from None
                while len(_opened) > _MOST_OPEN:
                    _forget_folder(_opened.popitem(last=False)[1][1])
            _opened.move_to_end(self.name)
            problem, folder = _opened[self.name]
            self._put_first(folder)
            return problem

    def _unpack_sources(self) -> str | None:
        if not self.sources or self.name.startswith(_process_tag()):  # threads of the sender need none
            return None
        folder = tempfile.mkdtemp(prefix="ubdask-model-")
        atexit.register(shutil.rmtree, folder, ignore_errors=True)
        for name, text in self.sources.items():
            Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
            Path(folder, name).write_bytes(text)
        return folder

    def _put_first(self, folder: str | None) -> None:
        """Another run may have brought modules of the same names."""
        if folder is None or sys.path[:1] == [folder]:
            return
        sys.path[:] = [folder, *(entry for entry in sys.path if entry != folder)]
        for name in self.sources:
            sys.modules.pop(name.removesuffix(".py").removesuffix("/__init__").replace("/", "."), None)
        importlib.invalidate_caches()


_TAG = uuid.uuid4().hex


def _process_tag() -> str:
    return f"{_TAG}-{os.getpid()}-"


def _forget_folder(folder: str | None) -> None:
    if folder:
        sys.path[:] = [entry for entry in sys.path if entry != folder]
        shutil.rmtree(folder, ignore_errors=True)


def check_versions(who: str, version: str, python: tuple, wanted_version: str, wanted_python: tuple) -> None:
    if version != wanted_version:
        raise InputError(
            f"{who} has ubdask {version}, and this client has {wanted_version}: install the same version on both"
        )
    if tuple(python) != tuple(wanted_python):
        ours, theirs = (".".join(map(str, numbers)) for numbers in (wanted_python, python))
        raise InputError(f"{who} runs Python {theirs}, and this client {ours}: a model cannot pass between them")


def _local_modules() -> list[ModuleType]:
    """Imported modules that are neither installed nor part of ubdask."""
    paths = sysconfig.get_paths()
    installed = [paths["stdlib"], paths["purelib"], paths["platlib"], site.getusersitepackages()]
    roots = tuple(os.path.join(root, "") for root in (*installed, str(Path(__file__).parent.parent)))
    return [
        module
        for name, module in list(sys.modules.items())
        if type(module) is ModuleType
        and isinstance(file := vars(module).get("__file__"), str)
        and file.endswith(".py")
        and not file.startswith(roots)
        and "-packages" not in file
        and name == module.__name__ != "__main__"
    ]


def _imported_sources(file: Path, folder: Path, found: dict[str, bytes]) -> None:
    """Add the files under `folder` that `file` imports, at any depth of its code."""
    try:
        tree = ast.parse(file.read_bytes())
    except (OSError, SyntaxError, ValueError):
        return
    for node in ast.walk(tree):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom) and node.module and not node.level:
            names = [node.module]
        for top in {name.partition(".")[0] for name in names} - {"ubdask"}:
            package = (folder / top).rglob("*.py") if (folder / top / "__init__.py").is_file() else ()
            for path in (folder / f"{top}.py", *package):
                key = path.relative_to(folder).as_posix()
                if key not in found and path.is_file():
                    found[key] = path.read_bytes()
                    _imported_sources(path, folder, found)


def _sources(problem: Problem, local: list[ModuleType]) -> dict[str, bytes]:
    """What the file that defines the solver imports from beside itself."""
    forward = problem._solver.forward.function
    module = sys.modules.get(getattr(getattr(forward, "func", forward), "__module__", None) or "")
    found: dict[str, bytes] = {}
    file = getattr(module, "__file__", None)
    if module and file and (module in local or module.__name__ == "__main__"):
        depth = module.__name__.count(".") + file.endswith("__init__.py")
        _imported_sources(Path(file), Path(file).resolve().parents[depth], found)
    return found


def wrap(problem: Problem) -> Parcel:
    with _lock:
        local = _local_modules()
        added = [module for module in local if module.__name__ not in cloudpickle.list_registry_pickle_by_value()]
        for module in added:
            cloudpickle.register_pickle_by_value(module)
        try:
            pickled = cloudpickle.dumps(problem)
        except Exception as error:
            raise InputError(
                f"the model cannot be sent to workers ({error}): make such objects inside the solver on first "
                "use, or install the model as a package on every worker"
            ) from None
        finally:
            for module in added:
                cloudpickle.unregister_pickle_by_value(module)
    name = _process_tag() + uuid.uuid4().hex
    return Parcel(name, VERSION, sys.version_info[:2], pickled, _sources(problem, local))
