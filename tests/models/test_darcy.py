"""The solver of `darcy` and the membrane against scikit-fem, a series, differences and a published value."""

import pickle
import tracemalloc

import numpy as np
import pytest

import ubdask
from tests.support.exact import ROOT, columns, reference_file, shipped
from ubdask.models import darcy, darcy_solver, darcy_stiffness
from ubdask.problem.problem import checked

X, Y = np.array([[0.0, 0.03, 0.31, 0.5, 0.77, 0.99, 0.4], [0.2, 0.95, 0.12, 0.5, 0.64, 0.02, 1.0]])


def solver(modes=64):
    return darcy_solver.PressureSolver(darcy.expansion(modes), X, Y)


def draws(*shape):
    return np.random.default_rng(1).standard_normal(shape)


def by_scikit_fem(log_a, cells, x, y):
    skfem = pytest.importorskip("skfem")
    edges = np.linspace(0, 1, cells + 1)
    basis = skfem.Basis(skfem.MeshQuad.init_tensor(edges, edges), skfem.ElementQuad1())
    a = np.exp(log_a(*basis.mesh.p[:, basis.mesh.t].mean(axis=1)))[:, None]
    matrix = skfem.BilinearForm(lambda p, v, w: a * (p.grad * v.grad).sum(axis=0)).assemble(basis)
    load = skfem.LinearForm(lambda v, w: 10 * v).assemble(basis)
    return basis.probes(np.array([x, y])) @ skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))


@pytest.mark.parametrize("level", [0, 2, 4])
def test_the_pressures_are_those_of_scikit_fem(level):
    weights, series = draws(8, 8), darcy.expansion(64)

    def log_a(x, y):
        def c(i, s):
            return np.sqrt(2) * np.cos(i * np.pi * s) if i else 1.0

        return sum(weights[i, j] * 0.5 / (1 + (i * i + j * j) / 4) * c(i, x) * c(j, y) for i, j in np.ndindex(8, 8))

    u = weights[series.i, series.j][None]
    np.testing.assert_allclose(solver()(u, level)[0], by_scikit_fem(log_a, 8 * 2**level, X, Y), atol=1e-11)
    np.testing.assert_allclose(darcy.log_permeability(series, u, (X, Y))[0], log_a(X, Y))


def test_a_uniform_medium_converges_to_the_fourier_series_at_second_order():
    k = np.arange(1, 2000, 2)
    terms = 160 / np.pi**4 / np.outer(k, k) / np.add.outer(k**2, k**2)
    centre = np.sin(np.pi * k / 2) @ terms @ np.sin(np.pi * k / 2)
    errors = np.array([solver()(np.zeros((1, 64)), level)[0, 3] - centre for level in range(6)])
    np.testing.assert_allclose(errors[:-1] / errors[1:], 4, rtol=0.02)


@pytest.mark.parametrize(("level", "modes", "rows"), [(0, 64, 400), (1, 640, 40), (3, 5, 2), (4, 64, 1)])
def test_the_pullback_is_the_transposed_jacobian_each_time_it_is_called(level, modes, rows):
    solve, (u, direction) = solver(modes), draws(2, rows, modes)
    slopes = (solve(u + 1e-4 * direction, level) - solve(u - 1e-4 * direction, level)) / 2e-4
    predicted, pullback = solve.with_pullback(u, level)
    np.testing.assert_array_equal(predicted, solve(u, level))
    for w in (*draws(2, rows, len(X)), np.zeros((rows, len(X)))):
        np.testing.assert_allclose((pullback(w) * direction).sum(axis=1), (w * slopes).sum(axis=1), 1e-6, 1e-7)


def test_a_row_does_not_depend_on_its_batch():
    u = draws(70, 64)
    np.testing.assert_allclose(solver()(u, 1), [solver()(row[None], 1)[0] for row in u], rtol=1e-12)


def test_a_pullback_with_no_room_for_its_factors_solves_again(monkeypatch):
    u, w = draws(60, 64), draws(60, len(X))
    wanted = solver().with_pullback(u, 2)[1](w)
    monkeypatch.setattr(darcy_solver, "_KEPT_NUMBERS", 2**18)
    tracemalloc.start()
    pullback = solver().with_pullback(u, 2)[1]
    u[:] = 0
    found, peak = pullback(w), tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(found, wanted)
    assert peak < 0.4 * 60 * 8 * darcy_stiffness.numbers_held(32)


@pytest.mark.parametrize("wild", [np.nan, 1e4, -1e4])
def test_a_coefficient_out_of_range_is_an_error_and_spoils_no_other_row(wild):
    u = draws(3, 64)
    u[1, 0] = wild
    with pytest.raises(np.linalg.LinAlgError, match="not positive and finite"):
        solver()(u, 0)


def test_more_modes_extend_the_same_field():
    u = draws(2, 64)
    np.testing.assert_allclose(solver(640)(np.pad(u, ((0, 0), (0, 576))), 1), solver()(u, 1), rtol=1e-12)


def test_the_built_in_and_its_options(tmp_path):
    problem = checked(darcy.build())
    assert (problem.unknowns, problem.names, problem.level_cost(2)) == (64, ("precision", "amplitude"), 64)
    np.testing.assert_array_equal(problem.data, shipped("darcy")[2])
    assert problem.vjp is not None
    assert checked(darcy.build(adjoint=False)).vjp is None
    (tmp_path / "outside.csv").write_text("x,y,pressure\n0.5,0.5,1\n0.5,1.5,1\n")
    for options, message in [
        ({"modes": 0}, "modes must be"),
        ({"adjoint": "maybe"}, "adjoint must be"),
        ({"data": tmp_path / "outside.csv"}, "y must be between 0 and 1, and data row 2"),
    ]:
        with pytest.raises(ubdask.InputError, match=message):
            darcy.build(**options)


def test_the_solver_travels_without_its_meshes():
    solve = solver()
    before, predicted = len(pickle.dumps(solve)), solve(draws(1, 64), 2)
    assert len(pickle.dumps(solve)) == before
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(solve))(draws(1, 64), 2), predicted)


def test_the_membrane_is_the_published_benchmark():
    path = reference_file("membrane.csv")
    problem = checked(ubdask.load_problem(f"{ROOT}/examples/membrane.py:build", data=path))
    solve, (x, y, deflection) = problem.solver.forward.function, columns(path)
    # The log-likelihood of a = 1, from the tests of the authors' program.
    assert -200 * ((solve(np.zeros((1, 64)), 2) - deflection) ** 2).sum() == pytest.approx(-228.510844004, abs=1e-6)
    u = 2 * draws(1, 64)
    wanted = by_scikit_fem(lambda x, y: u[0, (8 * x).astype(int) + 8 * (8 * y).astype(int)], 32, x, y)
    np.testing.assert_allclose(solve(u, 2)[0], wanted, rtol=1e-10)
    np.testing.assert_allclose([q({}, u)[0] for q, _ in problem.quantities.values()], np.exp(u[0]))
