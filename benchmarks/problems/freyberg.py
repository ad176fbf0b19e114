"""Freyberg's aquifer on MODFLOW 6, from the two control files that PEST++ comes with. `mf6` must be on the PATH."""

import tarfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import ubdask
from benchmarks.problems.known import REFERENCE
from ubdask.solvers.pest.control import read_case

ARCHIVE = REFERENCE / "freyberg.tar.xz"
FORECASTS = ("headwater_20171130", "tailwater_20161130", "trgw_0_9_1_20161130")
# The cells' size, and the ranges of exponential variograms, in metres and in months.
_CELL, _IN_SPACE, _IN_TIME = 250.0, 1000.0, 2.0


class Freyberg(NamedTuple):
    """`truths` has the true value of each forecast, which is a quantity of the problem."""

    problem: ubdask.Problem
    truths: dict[str, float]


def cases(folder: Path, members: int = 300, seed: int = 0) -> dict[str, Freyberg]:
    """Unpacks both into `folder`: 330 parameters with their covariance, and 8,175 with an ensemble that pyEMU draws."""
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(folder, filter="data")
    small, large = (Path(folder, "freyberg", f"freyberg6_run_{name}.pst") for name in ("glm", "ies"))
    _draw_ensemble(large, members, seed)
    problems = {
        "freyberg-330": ubdask.load_problem(small, parcov="glm_prior.cov"),
        "freyberg-8175": ubdask.load_problem(large, forecasts=list(FORECASTS)),
    }
    observations = read_case(small).observations
    truths = {name: observations[name].value for name in FORECASTS}
    return {name: Freyberg(problem, truths) for name, problem in problems.items()}


def _draw_ensemble(control: Path, members: int, seed: int) -> None:
    """Under the name that the control file gives it. Each array is a field, and the recharge is correlated in time."""
    import pyemu

    case = pyemu.Pst(str(control))
    table, structures = case.parameter_data, {}
    arrays = table[table.parnme.str.match("npf|sto") & (table.partrans != "fixed")]
    cells = arrays.parnme.str.extract(r"_(?P<y>\d+)_(?P<x>\d+)$").astype(float) * _CELL
    recharge = table[table.pargp == "rch"]
    months = recharge.assign(x=recharge.parnme.str.extract(r"(\d+)$")[0].astype(float), y=0.0)
    for reach, places in ((_IN_SPACE, arrays.join(cells)), (_IN_TIME, months)):
        structure = pyemu.geostats.GeoStruct(variograms=pyemu.geostats.ExpVario(1.0, reach), name=f"range {reach}")
        structures[structure] = [group for _, group in places.groupby("pargp")]
    state = np.random.get_state()  # noqa: NPY002
    np.random.seed(seed)  # noqa: NPY002  pyEMU draws from NumPy's own generator
    try:
        drawn = pyemu.helpers.geostatistical_draws(case, structures, num_reals=members, verbose=False)
    finally:
        np.random.set_state(state)  # noqa: NPY002
    drawn.enforce()
    drawn.to_binary(str(control.with_name(case.pestpp_options["ies_par_en"])))
