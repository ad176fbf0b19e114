"""θ integrated out, against closed forms and quadrature."""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import ubdask
from benchmarks.problems import integrated
from tests.support import linear
from tests.support.commands import invoke, invoke_json
from ubdask.estimators.joint.problem import joint_problem
from ubdask.estimators.modes import multistart
from ubdask.estimators.modes.log_posterior import LogPosterior
from ubdask.estimators.solves import posterior_gradient
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked


def z_scores(known, result):
    misses, errors = known.misses(result)
    return np.abs(misses / errors)


@pytest.fixture(scope="module")
def groups(tmp_path_factory):
    known, store = integrated.groups(), tmp_path_factory.mktemp("stores") / "groups.zarr"
    return known, ubdask.integrate(known.problem, samples=300, seed=1, store=store)


def test_a_hierarchical_model_matches_where_a_fit_is_too_narrow_and_says_so(groups):
    known, result = groups
    assert result.reliable and not result.warnings and z_scores(known, result).max() < 4
    best = ubdask.fit(known.problem, tolerance=0.05, seed=1)
    assert best.posterior_sd[0] < known.summary[0, 1] / 2
    assert any("ubdask.integrate" in warning and "spread" in warning for warning in best.warnings)


def test_a_conjugate_model_matches_the_limit_and_not_its_coarsest_level():
    known = integrated.conjugate()
    result = ubdask.integrate(known.problem, samples=300, seed=1)
    assert result.reliable and z_scores(known, result).max() < 4
    assert z_scores(integrated.conjugate(level=1), result)[[1, 3, 4]].min() > 4
    assert np.abs(known.misses(result)[0][[3, 4]]).max() < 0.1 * known.summary[0, 1]


@pytest.mark.system
@pytest.mark.parametrize("name", ["heat", "pumping"])
def test_built_in_problems_match_with_a_hyperprior_of_the_runs_own(name):
    known = integrated.CASES[name]()
    result = ubdask.integrate(name, hyperprior=known.hyperprior, samples=300, seed=1)
    assert result.reliable and z_scores(known, result).max() < 4
    assert result.log_evidence_se < 0.01 and result.misfit == []


def test_a_log_density_serves_as_the_hyperprior_and_one_that_is_not_normalised_is_named():
    known = integrated.groups(hyperprior=lambda mean, spread: -(mean**2) / 18 - np.log1p(spread**2 / 4))
    result = ubdask.integrate(known.problem, samples=300, seed=1)
    assert result.reliable and z_scores(known, result).max() < 4
    assert f"total mass is {np.sqrt(18 * np.pi) * np.pi:.4g}" in result.warnings[0]


def test_theta_in_the_solver_is_integrated_like_an_unknown():
    given = {"likelihood": ubdask.GaussianNoise(linear.PRECISION), "exact": True}
    given["hyperprior"] = {"slope": stats.norm(0, linear.PRIOR_SD[1])}
    problem = ubdask.Problem(lambda u, slope: u + slope * linear.X, stats.norm(0, 2), linear.DATA, **given)
    result, truth = ubdask.integrate(problem, samples=40, seed=1), linear.posterior()
    assert abs(result.theta[0] - truth.mean[1]) < 4 * result.theta_mc_se[0] < truth.sd[1] / 5
    assert abs(result.log_evidence - linear.log_evidence()) < 4 * result.log_evidence_se < 0.1


@pytest.mark.parametrize(
    "prior",
    [
        lambda size: stats.norm([1, 2], size),
        lambda size: stats.lognorm([size, 2 * size]),
        lambda size: stats.uniform([-size, 0], 2 * size),
        lambda size: stats.gamma([size, 2]),
        lambda size: stats.norm([0, 0], min(size, 3.0)),
        lambda size: stats.multivariate_normal([0, 0], [[size, 0.5 * size**0.5], [0.5 * size**0.5, 1]]),
    ],
)
def test_the_joint_prior_is_the_users_at_each_theta_and_its_gradient_is_right(prior):
    given = {
        "parameters": ["size", "precision"],
        "hyperprior": {"size": stats.lognorm(0.5), "precision": stats.expon()},
    }
    problem = checked(
        ubdask.Problem(lambda u: u, prior, [1.0, 2.0], vjp=lambda u: (u, lambda w: w), exact=True, **given)
    )
    target, z = Target(joint_problem(problem), []), 1.5 * np.random.default_rng(1).normal(size=(4, 12))
    rows = target.unknowns(z)
    each = [problem.prior_at(problem.named(row[2:])).transform(z[:2, [at]]) for at, row in enumerate(rows.T)]
    assert rows[:2] == pytest.approx(np.hstack(each), rel=1e-8)
    steps = 1e-5 * np.eye(4)[:, :, None]
    slopes = [(target.weigh(z + step, 0).log_weight - target.weigh(z - step, 0).log_weight) / 2e-5 for step in steps]
    assert posterior_gradient(target, 0)(z) == pytest.approx(slopes - z, rel=1e-4, abs=1e-4)


@pytest.mark.parametrize(
    ("own", "given", "cause"),
    [
        (None, {}, r"none for precision.*hyperprior=\{\"precision\": stats\."),
        (lambda precision: -np.log(precision), {}, "improper.*--hyperprior 'precision="),
        (lambda precision: 0.0, {}, "improper.*goes to inf"),
        (None, {"hyperprior": {"sigma": stats.expon()}}, "'sigma', which is not a component"),
        (None, {"hyperprior": {"precision": "lognrom(1)"}}, "did you mean 'lognorm'"),
        (None, {"hyperprior": {"precision": "expon(open('x'))"}}, "distribution with numbers"),
        (None, {"hyperprior": {"precision": "gamma(-1)"}}, "valid arguments"),
        (None, {"hyperprior": {"precision": stats.poisson(3)}}, "continuous"),
        (None, {"hyperprior": lambda precision: 0.0}, "must be a dict"),
        ({"precision": stats.expon()}, {"draws": 0}, "draws must be a whole number"),
    ],
)
def test_a_refusal_says_what_to_give(own, given, cause):
    with pytest.raises(ubdask.InputError, match=cause):
        ubdask.integrate(linear.line(hyperprior=own), **given)


def test_compare_charges_nothing_for_an_integrated_theta(groups):
    known, result = groups
    found = ubdask.compare(result.store, ubdask.estimate(known.problem, samples=40, seed=1))
    assert (found.theta_method, found.theta_charge[0]) == (["integrated", "given"], 0)
    assert found.log_evidence[0] == result.log_evidence


@pytest.mark.system
def test_every_display_and_export_shows_theta_with_its_spread(groups):
    result = groups[1]
    run = ubdask.open_run(result.store)
    assert run.status() == result and "θ, integrated out" in str(result) and "gradient" not in str(result)
    assert "θ, integrated out" in run.report().read_text(encoding="utf-8")
    assert run.to_xarray().theta_interval.sel(parameter="spread", end="upper") == result.theta_interval[1][1]
    assert invoke_json("list", result.store)["runs"][0]["kind"] == "integrate"
    for name, *flags in (("all.nc",), ("all.json",), ("result.csv",), ("draws.csv", "--part", "draws")):
        assert invoke("export", result.store, "--output", name, *flags).exit_code == 0
    assert f'"theta_interval","spread upper",{result.theta_interval[1][1]}' in Path("result.csv").read_text()
    head, first = (line.split(",") for line in Path("draws.csv").read_text().splitlines()[:2])
    assert head[7:] == ['"mean"', '"spread"', '"level"', '"label"'] and float(first[8]) > 0


def test_a_command_or_a_run_file_integrates_and_a_resumed_run_is_the_same():
    flags = ["--integrate", "--hyperprior", "precision=gamma(2, scale=0.2)", "--seed", 1, "--workers", 0]
    whole = invoke_json("submit", "elliptic", *flags, "--samples", 48)
    invoke_json("submit", "elliptic", *flags, "--samples", 16, "--store", "part")
    resumed = invoke_json("resume", "part", "--samples", 48, "--workers", 0)
    assert whole["integrated"] and resumed["theta"] == pytest.approx(whole["theta"], rel=1e-12)
    Path("run.toml").write_text(
        'problem = "toy"\nintegrate = true\nsamples = 16\ndraws = 100\n[cluster]\nworkers = 0\n'
    )
    assert invoke_json("submit", "run.toml")["integrated"]
    for wrong in (["--fit"], ["--theta", 1], ["--method", "paper"]):
        assert invoke("submit", "elliptic", *flags, *wrong).exit_code == 2


@pytest.mark.system
def test_submit_integrates_on_a_cluster_with_the_same_numbers(groups, client):
    known, here = groups
    there = ubdask.submit(known.problem, integrate=True, samples=300, seed=1, client=client).result(120)
    assert there.theta == pytest.approx(here.theta, rel=1e-9)


def test_resuming_with_another_hyperprior_is_refused(groups):
    other = integrated.groups(hyperprior={"mean": stats.norm(0, 4), "spread": stats.halfcauchy(scale=2)})
    with pytest.raises(ubdask.InputError, match="the model has changed"):
        ubdask.resume(groups[1].store, other.problem, samples=400)


@pytest.mark.system
def test_more_unknowns_than_data_do_not_lead_to_the_joint_mode_which_has_no_noise():
    random, hyperprior = np.random.default_rng(0), {"precision": stats.lognorm(2, scale=100)}
    design = random.normal(size=(14, 20)) * 0.7 ** np.arange(20)
    data = random.normal(design @ random.normal(size=20), 0.1)
    problem = ubdask.Problem(lambda u: u @ design.T, stats.norm(np.zeros(20)), data, exact=True, hyperprior=hyperprior)
    axes = [np.geomspace(1, 1e6, 400)]
    answer = integrated.linear_answer(design, data, lambda precision: (0.0, 1.0, precision**-0.5), hyperprior, axes)
    known = integrated.Integrated(problem, hyperprior, *answer)
    result = ubdask.integrate(problem, samples=256, seed=1)
    assert result.reliable and z_scores(known, result).max() < 4

    log_posterior = LogPosterior(Target(joint_problem(checked(problem)), []), 0)
    top = multistart.climb(log_posterior, log_posterior.model_at(np.zeros((1, 21)))).z
    joint = optimize.minimize(lambda z: -log_posterior.look(z[None])[0][0], top[0]).x
    at_top, at_joint_mode = log_posterior.target.unknowns(np.vstack([top, joint]).T)[-1]
    assert known.summary[1, 2] < at_top < known.summary[1, 3] < at_joint_mode
