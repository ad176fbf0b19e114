"""The examples, and the code in the tutorial and the model reference, against independent answers."""

import json
import re

import cloudpickle
import numpy as np
import pytest
from scipy import stats
from scipy.special import lambertw

import ubdask
from tests.support.decay import assert_matches
from tests.support.exact import ROOT, Exact, grid
from ubdask.dashboard.charts import make_charts
from ubdask.problem.problem import checked

MCMC_OUTPUTS = ("gradient", "hessian", "posterior_mean", "posterior_sd")


def example(name):
    return ubdask.load_problem(f"{ROOT / 'examples' / name}.py:problem")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.DOTALL)


@pytest.mark.system
def test_the_ode_example_matches_quadrature_of_the_closed_form():
    problem, (u, logs) = example("ode"), grid((-0.4, 0.9), (-1.2, 2.6), points=200)
    most, half = np.exp(u[:, :1]), np.exp(u[:, 1:])
    closed_form = half * lambertw(10 / half * np.exp((10 - most * np.arange(1, 13)) / half)).real
    coarsest = np.array([checked(problem).solver.forward.function(row, 0) for row in u])
    logs += stats.norm.logpdf(u, [0, 1], 0.5).sum(axis=1)
    answer, control = (Exact.with_gaussian_noise(u, logs, p, problem.data).at(50) for p in (closed_form, coarsest))
    assert_matches(ubdask.estimate(problem, samples=400, seed=1), answer, control)


def distances_from_mcmc(result):
    """In standard errors of the difference, with the reference's mesh error counted as one more."""
    reference = json.loads((ROOT / "tests" / "fixtures" / "elliptic_2d_mcmc.json").read_text())
    assert result.theta == [reference["theta"]]
    assert example("elliptic_2d").data.sum() == pytest.approx(reference["data_sum"])
    distances = {}
    for name in MCMC_OUTPUTS:
        errors = getattr(result, f"{name}_se"), reference[f"{name}_se"], reference[f"{name}_mesh_error"]
        gap = np.ravel(getattr(result, name)) - reference[name]
        distances[name] = np.abs(gap / np.sqrt(sum(np.ravel(error) ** 2 for error in errors))).max()
    return distances


@pytest.mark.parametrize("samples", [256, pytest.param(4000, marks=pytest.mark.long)])
def test_the_2d_example_matches_a_long_mcmc_run(samples):
    pytest.importorskip("skfem")
    problem = example("elliptic_2d")
    assert max(distances_from_mcmc(ubdask.estimate(problem, samples=samples, seed=1)).values()) < 4
    coarsest = ubdask.Problem(
        checked(problem).solver.forward.function, stats.uniform([-1] * 16, 2), problem.data, max_level=0
    )
    assert max(distances_from_mcmc(ubdask.estimate(coarsest, 4, samples=64, seed=1)).values()) > 8


def test_the_2d_solver_travels_without_its_meshes_and_factorises_either_way():
    pytest.importorskip("skfem")
    solver, u = (
        checked(example("elliptic_2d")).solver.forward.function,
        np.random.default_rng(1).uniform(-1, 1, (2, 16)),
    )
    banded = solver(u, 1)
    copy = cloudpickle.loads(cloudpickle.dumps(solver))
    assert not copy.meshes
    copy(u, 1)
    copy.meshes[1].band = np.inf
    np.testing.assert_allclose(copy(u, 1), banded, rtol=1e-12)


@pytest.mark.system
def test_the_tutorial_leads_to_the_exact_maximiser():
    names = {}
    for block in blocks("tutorial.md", "python")[:5]:
        exec(block, names)
    u, logs = grid((-0.6, 0.1), (2.0, 2.45), points=80)
    logs += stats.norm.logpdf(u, [-0.5, 2], 0.5).sum(axis=1)
    rate, capacity = np.exp(u[:, :1]), np.exp(u[:, 1:])
    logistic = capacity / (1 + (capacity / 0.2 - 1) * np.exp(-rate * np.arange(1, 11)))
    coarsest = np.array([names["forward"](row, 0) for row in u])
    exact, control = (Exact.with_gaussian_noise(u, logs, p, np.array(names["measured"])) for p in (logistic, coarsest))
    assert_matches(names["result"], exact.at(10), control.at(10))
    best = names["best"]
    assert best.converged and best.misfit == [] and best.unknown_names == ["ln r", "ln K"]
    assert abs(best.theta[0] - exact.best(20)["theta"][0]) < 4 * best.theta_mc_se[0]
    assert abs(best.theta[0] - control.best(20)["theta"][0]) > 8 * best.theta_mc_se[0]


@pytest.mark.system
def test_the_tutorial_takes_a_table_with_a_gap_to_a_report_in_under_25_lines(tmp_path):
    program = blocks("tutorial.md", "python")[5]
    exec(program, {})
    run = ubdask.open_run("lynx.zarr")
    result, panels = run.status(), make_charts(run._snapshot())["fit"]
    assert len(program.splitlines()) < 25 and result.reliable and result.converged and result.misfit == []
    assert [(panel.title, len(panel.marks[-1].x)) for panel in panels[:2]] == [("hare", 16), ("lynx", 15)]
    truth = [0.55, 0.028, 0.8, 0.024, 33, 6]
    assert np.abs(np.subtract(result.posterior_mean, truth) / result.posterior_sd).max() < 3
    assert "hares in 1900" in (tmp_path / "lynx.html").read_text(encoding="utf-8")


def test_every_problem_in_the_model_reference_runs():
    names, problems = {}, []
    for block in blocks("models.md", "python"):
        exec(block, names)
        problems.append(names.pop("problem"))
    assert len(problems) > 3
    for problem in problems:
        result = ubdask.estimate(problem, checked(problem).check_theta(None), samples=8, seed=1)
        assert np.isfinite([*result.gradient, result.log_evidence]).all()
