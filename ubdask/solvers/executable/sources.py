"""Lists the files that a program's solves are made from, so that a run can tell when one has been edited."""

import os
import shutil
from collections.abc import Iterable, Sequence
from pathlib import Path

from ubdask.solvers.executable.copies import to_copy
from ubdask.solvers.executable.running import SolveFolder


def source_files(
    home: Path, layout: SolveFolder, words: Sequence[str] = (), templates: Iterable[Path] = ()
) -> dict[str, Path]:
    """The copies, the templates, the program, and any file that an argument names in full.

    Names start from `home` where they can, so that a folder that has moved is the same.
    """
    outputs = {os.path.normpath(Path(layout.directory, name)) for name in layout.outputs}
    paths = [
        path
        for top, source in layout.copies.items()
        if source.exists()
        for name, path, _ in to_copy(source, layout.leaves_out, top)
        if name not in outputs and path.is_file() and "__pycache__" not in path.relative_to(source).parts
    ]
    command = [*(shutil.which(word) or word for word in words[:1]), *words[1:]]
    paths += [*templates, *(Path(word) for word in command if os.path.isabs(word) and os.path.isfile(word))]
    return {_name(path, home): path for path in paths}


def _name(path: Path, home: Path) -> str:
    return Path(os.path.relpath(path, home)).as_posix() if path.is_relative_to(home.parent) else path.as_posix()
