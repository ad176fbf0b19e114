"""The tests' own answers agree with the published ones, and the built-in solvers converge to the closed forms."""

import numpy as np
import pytest

import ubdask
from tests.support import exact
from ubdask.problem.problem import checked

OWN = {"toy": exact.toy, "elliptic": exact.elliptic, "heat": exact.heat, "oude_korendijk": lambda: exact.pumping(True)}


@pytest.mark.parametrize("name", OWN)
def test_quadrature_matches_published_answers(name):
    published = exact.published_answers()[name]
    for answer in [*published["at"], published["best"]]:
        own = OWN[name]().at(*answer["theta"])
        for output in exact.OUTPUTS:
            np.testing.assert_allclose(own[output], answer[output], rtol=1e-6, atol=1e-9)


def closed_form(name, u):
    x, *rest = exact.shipped(name)
    forms = {
        "toy": lambda: u * (x**2 - x) / 2,
        "elliptic": lambda: exact.elliptic_solution(u, x),
        "heat": lambda: u @ exact.heat_matrix(x).T,
        "pumping": lambda: exact.theis(u, x, rest[0], 500),
    }
    return forms[name]()


@pytest.mark.parametrize("name", ["toy", "elliptic", "heat", "pumping"])
def test_solver_converges_at_second_order(name):
    problem = ubdask.load_problem(name)
    z = 1.5 * np.random.default_rng(1).normal(size=(problem.unknowns, 40))
    u = checked(problem).prior_at({"amplitude": 1.0}).transform(z).T
    errors = [np.abs(checked(problem).solver(u, level, {}) - closed_form(name, u)).max() for level in (2, 5)]
    assert 4**3 / 2 < errors[0] / errors[1] < 4**3 * 2


def test_elliptic_with_many_observations_between_nodes(tmp_path):
    x = np.linspace(0, 1, 41)
    np.savetxt(tmp_path / "many.csv", np.column_stack([x, x]), delimiter=",", header="x,y", comments="")
    u = np.random.default_rng(2).uniform(-1, 1, (5, 5))
    solved = checked(ubdask.load_problem("elliptic", tmp_path / "many.csv", modes=5)).solver(u, 8, {})
    np.testing.assert_allclose(solved[:, 1:], exact.elliptic_solution(u, x[1:]), atol=2e-4)
