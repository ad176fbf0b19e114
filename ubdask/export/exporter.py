"""Writes what a store holds to a file. It only reads the store, and runs and unpickles nothing."""

import os
import secrets
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from ubdask.arrays import Json
from ubdask.errors import InputError, UbdaskError
from ubdask.export.ensemble import ensemble_files
from ubdask.export.formats import Contents, write_csv, write_json, write_netcdf
from ubdask.export.pest import write_par
from ubdask.runs.handle import StoredRun
from ubdask.runs.summary.arviz_tree import about_draws
from ubdask.runs.summary.verdict import judge
from ubdask.wording import plural, sentence

_WRITERS: dict[str, Callable[[Contents, list[str], Path], None]] = {
    ".csv": write_csv,
    ".json": write_json,
    ".nc": write_netcdf,
    ".par": write_par,
}


def export_run(store: str, output: str | os.PathLike[str], part: str | None = None, force: bool = False) -> list[str]:
    """Returns what to tell the user."""
    path = Path(os.path.expanduser(output))
    write = _WRITERS.get(path.suffix.lower())
    if write is None:
        raise InputError(
            f"the output's name gives its format, so it must end in .csv, .json or .nc (or .par, for a PEST case), "
            f"not {path.name!r}"
        )
    is_ensemble = part == "ensemble"
    if (is_ensemble and write is not write_csv) or (part and write is write_par):
        raise InputError("an ensemble is a .csv file, and a .par file has no parts")
    if is_ensemble or write is write_par:
        part = "draws"
    run = StoredRun(store)
    if run._place.is_local:
        refuse_inside(path, run.store)
    reader = run._read()
    reader.verify()
    contents = Contents(reader, run._status(reader))
    state, parts = contents.result.state, contents.parts()
    if part is not None and part not in parts:
        raise InputError(f"this run ({state}, method {contents.result.method}) has no {part} to export")
    parts = [part] if part else ["result"] if write is write_csv else parts
    if is_ensemble:
        notes = _export_ensemble(contents, path, force)
    else:
        with whole_or_nothing(path, force) as draft:
            write(contents, parts, draft)
        held = "the mean of the draws on the transformed scale" if write is write_par else ", ".join(parts)
        notes = [f"Wrote {path}: {held}.", *_about_draws(contents, parts)]
    if state != "finished":
        notes.append(f"The run's state is {state}: this is what it had at its last commit.")
    if contents.result.approximate or contents.result.rough:
        verdict = judge(contents.result._shown())
        notes.append(f"{sentence(verdict.headline)} {sentence(verdict.reason or '')}")
    return notes


def refuse_inside(path: Path, store: str) -> None:
    if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(store)):
        raise InputError(f"{path} is inside the store; choose a place outside it")


def _export_ensemble(contents: Contents, path: Path, force: bool) -> list[str]:
    """No file takes its place until all are written."""
    files = ensemble_files(contents, path)
    with ExitStack() as stack:
        drafts = [stack.enter_context(whole_or_nothing(each, force)) for each in files]
        for sheet, draft in zip(files.values(), drafts, strict=True):
            sheet.write(draft)
    if not (solved := contents.posterior.get("realisations")):
        return [f"Wrote {path}: draws.", *_about_draws(contents, ["draws"])]
    count, (_, outputs, *phi) = solved["unknowns"]["shape"][0], files
    advice = ": quote the result's means and sds" if contents.result.reliable or contents.result.approximate else ""
    return [
        f"Wrote {path}: {plural(count, 'realisation')}, each really solved{_on_level(contents, solved)}.",
        f"Their outputs are in {outputs}, and their phi in {phi[0]} and, by group, in {phi[1]}.",
        f"They were moved to fit the data, so they are not exact posterior draws{advice}.",
    ]


def _on_level(contents: Contents, drawn: Json) -> str:
    """Levels mean nothing to a user whose model has one mesh."""
    return "" if contents.reader.description["problem"]["max_level"] == 0 else f" on level {drawn['level']}"


def _about_draws(contents: Contents, parts: list[str]) -> list[str]:
    if not (of_draws := [name for name in ("draws", "predictions") if name in parts]):
        return []
    drawn = contents.posterior
    cause = "" if drawn.get("is_rough") else f": they are resampled from weighted points{_on_level(contents, drawn)}"
    notes = [f"The posterior {' and '.join(of_draws)} are {about_draws(drawn)['label']}{cause}."]
    if drawn.get("is_rough") or drawn.get("solves") == 0:
        solved = " For realisations that were, export --part ensemble." if "realisations" in drawn else ""
        notes.append(f"The draws were not solved: a surrogate stood in for the solver.{solved}")
    return notes


@contextmanager
def whole_or_nothing(path: Path, force: bool) -> Iterator[Path]:
    """A file to write, which takes the place of `path` once it is complete."""
    draft = path.with_name(f".ubdask-{secrets.token_hex(4)}.part")
    taken = InputError(f"{path} exists already; give --force to replace it")
    if os.path.isdir(path):
        raise InputError(f"{path} is a folder")
    if os.path.lexists(path) and not force:
        raise taken
    try:
        draft.touch(exist_ok=False)
    except OSError as error:
        cause = "its folder does not exist" if isinstance(error, FileNotFoundError) else error.strerror
        raise InputError(f"cannot write {path}: {cause}") from None
    try:
        yield draft
        if not force:
            path.touch(exist_ok=False)  # it may have appeared meanwhile
        draft.replace(path)
    except FileExistsError:
        raise taken from None
    except OSError as error:
        raise UbdaskError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        draft.unlink(missing_ok=True)
