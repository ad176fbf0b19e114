"""The run of a PEST case as PEST's own files: its parameters, and a parameter value file."""

from pathlib import Path

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.export.formats import Contents


def _parameters(contents: Contents) -> list[dict]:
    parameters = contents.reader.description["problem"].get("pest")
    if not parameters:
        raise InputError("only the run of a PEST case has a .par file: export its draws instead")
    return parameters


def with_fixed_and_tied(contents: Contents, adjusted: Floats) -> Floats:
    """A column for every parameter of the control file, in its order."""
    parameters, columns = _parameters(contents), []
    initial = {each["name"]: each["initial"] for each in parameters}
    by_name = dict(zip(contents.draws["names"], adjusted.T, strict=True))
    for each in parameters:
        if parent := each["parent"]:
            columns.append(by_name[parent] * (each["initial"] / initial[parent]))
        else:
            columns.append(by_name.get(each["name"], np.full(len(adjusted), each["initial"])))
    return np.column_stack(columns)


def write_par(contents: Contents, parts: list[str], path: Path) -> None:
    """The mean of the draws on the transformed scale, which for a linear model is what PEST converges to."""
    parameters, draws = _parameters(contents), np.array(contents.draws["u"])
    logged = {each["name"] for each in parameters if each["transform"] == "log"}
    # A prior of the user's own may reach below zero.
    is_log = np.array([name in logged for name in contents.draws["names"]]) & (draws > 0).all(axis=0)
    centre = draws.mean(axis=0)
    centre[is_log] = np.exp(np.log(draws[:, is_log]).mean(axis=0))
    values = with_fixed_and_tied(contents, centre[None])[0]
    lines = [
        f"{each['name']:<20} {value:23.15e} {each['scale']!r:>14} {each['offset']!r:>14}\n"
        for each, value in zip(parameters, values, strict=True)
    ]
    path.write_text("double point\n" + "".join(lines), encoding="utf-8")
