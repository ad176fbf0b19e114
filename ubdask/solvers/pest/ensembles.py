"""PESTPP-IES's ensembles: of parameters as a prior, and with those of observations as solves that are paid for."""

import os
import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ubdask.arrays import Flags, Floats
from ubdask.errors import InputError
from ubdask.solvers.pest.control import CaseParameter
from ubdask.solvers.pest.leeway import Leeway
from ubdask.solvers.pest.matrices import BINARY, read_binary, read_csv
from ubdask.wording import plural, some_of, suggestion

# As PESTPP-IES names them: case.3.par.csv and case.3.obs.csv.
_OF_A_RUN = re.compile(r"(?P<case>.+?)(?P<iteration>\.\d+)?\.(?P<kind>par|obs)\.(csv|jcb|bin)", re.IGNORECASE)
# Older versions of PEST++ print six digits.
_SAME_VALUE = 2e-5


class Realisations(NamedTuple):
    """`values` has a row for each of the `names`. `places` has the column of each parameter or observation."""

    names: list[str]
    places: dict[str, int]
    values: Floats

    def of(self, names: Sequence[str]) -> Floats:
        return self.values[:, [self.places[name] for name in names]]


class EarlierSolves(NamedTuple):
    inputs: Floats
    outputs: Floats
    leeway: Leeway
    notes: list[str]


def read_ensemble(path: Path, known: Collection[str], kind: str) -> Realisations:
    """Either way round, as with `ies_csv_by_reals(false)`: the `known` names tell which."""
    rows, columns, values = read_binary(path) if path.suffix.lower() in BINARY else read_csv(path)
    values = values.toarray() if sparse.issparse(values) else values
    if sum(name in known for name in rows) > sum(name in known for name in columns):
        rows, columns, values = columns, rows, values.T
    if not any(name in known for name in columns):
        raise InputError(f"{path} names no {kind} of the case, and has {some_of(columns, 3):.200}")
    for name, count in Counter(columns).most_common(1):
        if count > 1:
            raise InputError(f"{path} names {name} twice")
    return Realisations(rows, {name: at for at, name in enumerate(columns)}, values)


def read_parameters(path: Path, parameters: Mapping[str, CaseParameter]) -> Realisations:
    found = read_ensemble(path, parameters, "parameter")
    for name in (name for name in found.places if name not in parameters):
        raise InputError(f"{path} names {name}, which is no parameter of the case{suggestion(name, parameters)}")
    if not np.isfinite(found.values).all():
        raise InputError(f"{path} has a value that is not a finite number")
    return found


def departures(found: Realisations, parameters: Mapping[str, CaseParameter]) -> tuple[list[str], Flags]:
    """The fixed and tied parameters that it has, and for each realisation which are not as the case has them."""
    held = [parameters[name] for name in found.places if not parameters[name].is_adjustable]
    held = [each for each in held if not each.parent or each.parent in found.places]
    expected = np.tile([each.initial for each in held], (len(found.names), 1))
    for at, each in enumerate(held):
        if each.parent:
            expected[:, at] *= found.values[:, found.places[each.parent]] / parameters[each.parent].initial
    names = [each.name for each in held]
    return names, ~np.isclose(found.of(names), expected, rtol=_SAME_VALUE, atol=0)


def files_of_a_run(place: Path, case: str) -> list[tuple[Path, Path]]:
    """Those of parameters and of observations: the pair that one file belongs to, or all in a folder.

    There are none if `place` is something else, such as a store.
    """
    is_folder, given = os.path.isdir(place), _OF_A_RUN.fullmatch(place.name)
    if not is_folder and not given:
        return []
    if not os.path.exists(place):
        raise InputError(f"cannot reuse {place}: no such file")
    pairs: dict[tuple[str, str | None], dict[str, Path]] = {}
    for path in [*sorted((place if is_folder else place.parent).iterdir()), *([] if is_folder else [place])]:
        if found := _OF_A_RUN.fullmatch(path.name):
            pairs.setdefault((found["case"].lower(), found["iteration"]), {})[found["kind"].lower()] = path
    if given and not is_folder:
        if len(pair := pairs[given["case"].lower(), given["iteration"]]) < 2:
            raise InputError(f"cannot reuse {place} alone: it takes a .par and an .obs file of one name, side by side")
        return [(pair["par"], pair["obs"])]
    pairs = {key: pair for key, pair in pairs.items() if key[1] and len(pair) == 2}
    cases = sorted({name for name, _ in pairs})
    if len(cases) > 1 and case.lower() not in cases:
        raise InputError(f"{place} has the ensembles of {some_of(cases)}: name one file to reuse")
    return [(pair["par"], pair["obs"]) for key, pair in pairs.items() if len(cases) == 1 or key[0] == case.lower()]


def solves_in(
    files: Sequence[tuple[Path, Path]], parameters: Mapping[str, CaseParameter], observations: Sequence[str]
) -> tuple[Floats, Floats, list[str]]:
    """The adjustable parameters and the observations of each realisation that was solved, and notes on the others."""
    adjustable = [name for name, each in parameters.items() if each.is_adjustable]
    inputs, outputs, left_out = [], [], 0
    for of_parameters, of_observations in files:
        given = read_parameters(of_parameters, parameters)
        solved = read_ensemble(of_observations, set(observations), "observation")
        for path, found, needed in ((of_parameters, given, adjustable), (of_observations, solved, observations)):
            if lacking := [name for name in needed if name not in found.places]:
                raise InputError(f"cannot reuse {path}, which lacks {some_of(lacking)}")
            if len(set(found.names)) < len(found.names):
                raise InputError(f"cannot reuse {path}, in which two realisations have one name")
        rows = {name: at for at, name in enumerate(solved.names)}
        is_solved = np.array([name in rows for name in given.names], dtype=bool)
        is_alike = ~departures(given, parameters)[1].any(axis=1)
        kept = np.flatnonzero(is_solved & is_alike)
        left_out += int(np.count_nonzero(is_solved & ~is_alike))
        inputs.append(given.of(adjustable)[kept])
        outputs.append(solved.of(observations)[[rows[given.names[at]] for at in kept]])
    u, predicted = np.concatenate(inputs), np.concatenate(outputs)
    is_finite = np.isfinite(predicted).all(axis=1)
    other = f"{plural(left_out, 'realisation')} of PESTPP-IES had other fixed or tied parameters than the case"
    if not is_finite.any():
        raise InputError(
            f"cannot reuse {files[0][0]}: {other if left_out else f'none of its realisations is in {files[0][1].name}'}"
        )
    return u[is_finite], predicted[is_finite], [f"{other}, and could not be reused"] if left_out else []
