"""The number of draws, ArviZ's groups, the evidence as a curve, and angles."""

import numpy as np
import pytest
import xarray
from scipy import optimize, special, stats

import ubdask
from tests.support import linear
from tests.support.commands import invoke
from tests.support.linear import DATA, DESIGN, PRECISION, line
from ubdask.dashboard.charts import make_charts


@pytest.fixture(scope="module")
def drawn():
    return ubdask.estimate(line(error=0.05), PRECISION, samples=40, draws=4000, seed=1)


@pytest.mark.system
def test_draws_are_as_many_as_asked_or_the_result_says_why_not(drawn):
    assert drawn.draws["effective"] >= 4000 and not any("asked for" in each for each in drawn.warnings)
    short = ubdask.estimate(line(), PRECISION, solves=30_000, draws=50_000, seed=1)
    assert short.solves <= 30_000 and any("short of the 50,000 asked for" in each for each in short.warnings)


def exact_loo():
    others = [np.arange(len(DATA)) != at for at in range(len(DATA))]
    whole = linear.log_evidence()
    return np.array([whole - linear.log_evidence(DESIGN[kept], data=DATA[kept]) for kept in others])


def test_the_pointwise_log_likelihoods_and_the_log_prior_are_those_of_each_draw(drawn):
    tree = drawn.to_arviz()
    u = np.column_stack([tree["posterior"][name].values[0] for name in ("offset", "slope")])
    pointwise = tree["log_likelihood"].y.values[0]
    assert pointwise == pytest.approx(stats.norm.logpdf(DATA, u @ DESIGN.T, PRECISION**-0.5), abs=1e-3)
    assert np.ptp(tree["log_prior"].unknowns.values[0] - stats.norm.logpdf(u, 0, linear.PRIOR_SD).sum(axis=1)) < 1e-9
    assert np.log(len(u)) - special.logsumexp(-pointwise, axis=0) == pytest.approx(exact_loo(), abs=0.05)


@pytest.mark.system
def test_arviz_cross_validates_the_tree(drawn):
    arviz = pytest.importorskip("arviz")
    found = arviz.loo(arviz.from_datatree(drawn.to_arviz()))
    assert found.elpd_loo == pytest.approx(exact_loo().sum(), abs=0.1) and found.p_loo > 1


@pytest.mark.system
def test_arviz_finds_each_datums_place_in_what_the_others_predict(drawn):
    arviz = pytest.importorskip("arviz")
    covariance = (DESIGN * linear.PRIOR_SD) @ (DESIGN * linear.PRIOR_SD).T + np.eye(len(DATA)) / PRECISION
    inverse = np.linalg.inv(covariance)
    exact = stats.norm.cdf(inverse @ DATA / np.sqrt(np.diag(inverse)))
    tree = arviz.from_datatree(drawn.to_arviz())
    weights = special.softmax(-tree.log_likelihood.y.values[0], axis=0)
    # Draws repeat, so they are worth half their number.
    errors = np.sqrt(2 * exact * (1 - exact) * (weights**2).sum(axis=0))
    unweighted = (tree.posterior_predictive.y.values[0] <= DATA).mean(axis=0)
    assert np.abs((arviz.loo_pit(tree, y="y") - exact) / errors).max() < 4 < np.abs((unweighted - exact) / errors).max()


@pytest.mark.system
@pytest.mark.parametrize("along", ["sample", "step", "time"])
def test_an_exported_tree_inherits_nothing_and_keeps_the_users_names(along):
    prior = {name: stats.norm() for name in ("end", "noise", "k[1]", "k[2]", "time", "parameter")}
    data = xarray.DataArray([0.1, 0.5, -0.2, 0.3, 0.9, 0.4], {along: np.arange(6.0)})
    problem = ubdask.Problem(lambda u: u, prior, data, exact=True)
    ubdask.fit(problem, 4, tolerance=0.1, seed=1, store="run")
    assert invoke("export", "run", "--output", "run.nc").exit_code == 0
    with xarray.open_datatree("run.nc") as tree:
        posterior = tree["posterior"].to_dataset()
        assert list(posterior.data_vars) == ["end", "noise", "k", "time", "parameter"]
        assert posterior.k_dim_0.values.tolist() == [1, 2]
        assert len(posterior.to_dataframe()) == 2 * posterior.sizes["draw"]
        assert tree["observed_data"].y.values.tolist() == data.values.tolist()
        assert tree["unknown"].values.tolist() == list(prior)


def test_a_fits_evidence_curve_and_interval_match_and_show_the_skew():
    best = ubdask.fit(line(error=0.05), PRECISION, tolerance=0.003, seed=1, store="fit")
    top = optimize.minimize_scalar(lambda precision: -linear.log_evidence(precision=precision), (5, 30))
    height = np.vectorize(lambda precision: linear.log_evidence(precision=precision) + top.fun)
    curve = best.evidence_curve["precision"]
    assert (np.abs(curve["log_ratio"] - height(curve["theta"])) < 4 * np.array(curve["log_ratio_se"]) + 0.02).all()
    ends = [optimize.brentq(lambda at: height(at) + 1.9207, top.x, far) for far in (1, 100)]
    assert best.theta_interval[0] == pytest.approx(ends, rel=0.03)
    assert best.theta[0] - 1.96 * best.theta_se[0] != pytest.approx(ends[0], rel=0.3)
    assert not any("integrate" in warning for warning in best.warnings)
    rows = make_charts(ubdask.open_run("fit")._snapshot())
    assert rows["evidence"][0].marks[1].y == curve["log_ratio"] and rows["progress"][0].marks[-1].y == best.theta


def wave(**more):
    t = np.linspace(0, 3, 30)
    data = 2 * np.sin(2 * np.pi * t + 0.02) + 0.5 * np.random.default_rng(1).normal(size=30)
    phases = np.linspace(-1, 1, 2001)
    weights = special.softmax(-2 * ((2 * np.sin(2 * np.pi * t + phases[:, None]) - data) ** 2).sum(axis=1))
    prior = {"phase": stats.uniform(0, 2 * np.pi)}
    problem = ubdask.Problem(lambda u: 2 * np.sin(2 * np.pi * t + u), prior, data, exact=True, **more)
    return ubdask.estimate(problem, 4, samples=40, seed=1), np.interp([0.025, 0.975], weights.cumsum(), phases)


def test_an_angle_is_summarised_on_the_circle_and_one_not_declared_gets_a_hint():
    result, ends = wave(periodic="phase")
    assert ends[0] < 0 < ends[1] and result.misfit == []
    assert (np.abs(result.posterior_interval[0] - ends) < 4 * np.array(result.posterior_interval_se[0])).all()
    assert np.abs(result.to_arviz()["posterior"].phase).max() < 0.5
    assert not any("periodic" in warning for warning in result.warnings)
    assert any("periodic=['phase']" in warning for warning in wave()[0].warnings)
