"""Lists the files that a program's solves are made from, so that a run can tell when one has been edited."""

import os
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from ubdask.solvers.executable.running import SolveFolder, _is_no_input


def source_files(
    home: Path, layout: SolveFolder, words: Sequence[str] = (), templates: Iterable[Path] = ()
) -> dict[str, Path]:
    """The copies, the templates, the program, and any file that an argument names in full.

    Names start from `home` where they can, so that a folder that has moved is the same.
    """
    outputs = {os.path.normpath(Path(layout.directory, name)) for name in layout.outputs}
    paths = [
        path
        for name, source in layout.copies.items()
        for path in _copied(source, layout)
        if os.path.normpath(name / path.relative_to(source)) not in outputs
    ]
    command = [*(shutil.which(word) or word for word in words[:1]), *words[1:]]
    paths += [*templates, *(Path(word) for word in command if os.path.isabs(word) and os.path.isfile(word))]
    return {_name(path, home): path for path in paths}


def _copied(source: Path, layout: SolveFolder) -> Iterator[Path]:
    if not source.is_dir():
        yield source
        return
    for path in sorted(source.iterdir()):
        if not (_is_no_input(path) or path.name == "__pycache__" or (layout.leaves_out and layout.leaves_out(path))):
            yield from _copied(path, layout)


def _name(path: Path, home: Path) -> str:
    return Path(os.path.relpath(path, home)).as_posix() if path.is_relative_to(home.parent) else path.as_posix()
