"""PEtab's own test suite, and problems of its benchmark collection. Both are others' files."""

import numpy as np
import pandas as pd
import pytest
from scipy.linalg import expm

import ubdask
from benchmarks.published import PUBLISHED, known
from tests.support import exact
from ubdask.estimators.draws.series import find_series
from ubdask.problem.problem import checked

pytest.importorskip("petab")
pytest.importorskip("roadrunner")
yaml = pytest.importorskip("yaml")
pytestmark = pytest.mark.system
_KEYS = ["observableId", "simulationConditionId", "time"]


def solver_of(path):
    return checked(ubdask.load_problem(path)).solver.forward.function


def published(author):
    """The solver, and the tables of measurements and of simulated data."""
    folder = next(exact.reference_file("petab/collection").glob(f"{author}_*"))
    tables = [pd.read_csv(next(folder.glob(f"{kind}*")), sep="\t") for kind in ("measurement", "simulatedData")]
    return solver_of(folder / f"{folder.name}.yaml"), *tables


@pytest.mark.parametrize(
    ("suite", "case"),
    [("suite", f"{number:04}") for number in range(1, 21)]
    + [("suite2", f"{number:04}") for number in range(1, 33) if number != 19],
)
def test_the_suite_gives_its_simulations_and_log_likelihood(suite, case):
    folder = exact.reference_file(f"petab/{suite}/{case}")
    solver, listed = solver_of(folder / f"_{case}.yaml"), pd.read_csv(folder / "_simulations.tsv", sep="\t")
    np.testing.assert_allclose(solver(solver.nominal, 4)[: len(listed)], listed["simulation"], atol=1e-8)
    solution = yaml.safe_load((folder / f"_{case}_solution.yaml").read_text())
    assert solver.nominal_log_likelihood() == pytest.approx(solution["llh"], rel=1e-8, abs=1e-8)


@pytest.mark.parametrize("author", ["Armistead", "Boehm", "Brannmark", "Bruno", "Liu", "Rahman"])
def test_the_collection_gives_its_simulated_data(author):
    solver, measured, listed = published(author)
    ours = measured.assign(simulation=solver(solver.nominal, 4))
    ours, listed = (table.sort_values(_KEYS, kind="stable") for table in (ours, listed))
    assert (ours[_KEYS].to_numpy() == listed[_KEYS].to_numpy()).all()
    np.testing.assert_allclose(ours["simulation"], listed["simulation"], rtol=1e-4, atol=1e-9)


def test_perelsons_simulated_data_are_for_other_parameters_than_its_nominal_ones():
    solver, measured, listed = published("Perelson")
    clearance, death = 10**solver.nominal
    rates = np.array([[-death, 3.9e-7 * 11000, 0], [0, -clearance, 0], [480 * death, 0, -clearance]])
    virus = [(expm(rates * time) @ [15061.32075, 1.86e6, 0])[1:].sum() for time in measured["time"]]
    np.testing.assert_allclose(solver(solver.nominal, 4), virus, rtol=1e-7)
    assert not np.allclose(virus, listed["simulation"], rtol=0.4)
    np.testing.assert_allclose(solver(np.log10([1.86392495, 0.65789413]), 4), listed["simulation"], rtol=1e-6)


def test_fujitas_simulated_data_are_for_the_values_in_its_sbml_file():
    solver, _, listed = published("Fujita")
    document = pytest.importorskip("libsbml").readSBML(str(next(exact.REFERENCE.glob("petab/*/Fujita*/*.xml"))))
    own = {each.getId(): each.getValue() for each in document.getModel().getListOfParameters()}
    ours = solver(np.log10([own.get(name, 1.0) for name in solver.scales]), 4)
    # The file has no values for the observables' scales.
    for _, rows in listed.assign(ours=ours).groupby("observableId"):
        scaled = rows["ours"] * rows["simulation"].sum() / rows["ours"].sum()
        np.testing.assert_allclose(scaled, rows["simulation"], rtol=1e-4, atol=1e-9)
    assert not np.allclose(solver(solver.nominal, 4), listed["simulation"], rtol=0.1)


@pytest.mark.parametrize(("author", "panels"), [("Boehm", 3), ("Armistead", 8), ("Fujita", 18)])
def test_each_observable_and_condition_is_a_series(author, panels):
    folder = next(exact.reference_file("petab/collection").glob(f"{author}_*"))
    assert len(find_series(checked(ubdask.load_problem(folder / f"{folder.name}.yaml")).observations).names) == panels


def test_a_search_in_doubt_takes_enough_of_a_budget_to_confirm_its_mode():
    """Two in three climbs stall on this posterior's plateaus."""
    exact.reference_file("petab/collection/Bruno_JExpBot2016")
    result = ubdask.estimate(known("Bruno").problem, tolerance=0.02, solves=10_000, seed=1, options={"emulator": "off"})
    error = np.hypot(result.log_evidence_se, PUBLISHED["Bruno"].doubt)
    assert result.reliable and abs(result.log_evidence - PUBLISHED["Bruno"].log_evidence) < 4 * error < 0.1
