"""Solvers that fail, overflow, scribble on their input or return the wrong type."""

import ast
import re

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay
from tests.support.decay import DATA, TIMES, assert_matches, assert_unbiased, problem
from tests.support.exact import Exact, grid, largest_z
from ubdask.problem.calls import outages
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

SAMPLES = {"fitted": 4000, "prior": 600}  # islands from the prior are tempered, and cost far more
LONG = pytest.mark.long
STARTS = pytest.mark.parametrize("start", ["fitted", pytest.param("prior", marks=LONG)])


def named_point(error):
    level, u = re.search(r"level (\d+), u = (\[.*?\])", str(error.value)).groups()
    return int(level), ast.literal_eval(u)


def failing(where):
    return lambda u, level: np.where(where(u[:, 1:], level), np.nan, decay.forward(u, level))


def below(rate):
    return decay.exact(ranges=[(-1, 5), (0.5, rate)]).at(40)


def test_one_nan_among_good_particles_stops_the_run_and_is_named():
    spoilt = []

    def forward(u, level):
        predicted = decay.forward(u, level)
        if level == 1 and len(u) > 7:
            predicted[7, 2] = np.nan
            spoilt.append(u[7].tolist())
        return predicted

    with pytest.raises(ubdask.SolverError, match=r"returned NaN.*on_failure") as error:
        ubdask.estimate(problem(forward=forward, on_failure="raise"), 40, seed=1)
    assert named_point(error) == (1, spoilt[-1])


def test_one_rejected_nan_leaves_the_other_particles_alone():
    z = np.random.default_rng(1).normal(size=(2, 50))
    clean = Target(checked(problem()), [40]).evaluate(z, 1)
    spoilt = problem(forward=failing(lambda rate, level: rate == clean.u[1, 7]), on_failure="reject")
    found, others = Target(checked(spoilt), [40]).evaluate(z, 1), np.arange(50) != 7
    assert found.log_weight[7] == -np.inf
    assert (found.failed == ~others).all()
    assert (found.log_weight[others] == clean.log_weight[others]).all()
    assert (found.score == np.where(others, clean.score, 0)).all()


def diverges_when_fast(u, level):
    if (u[:, 1] > 1.2).any():
        raise ArithmeticError("Newton diverged")
    return decay.forward(u, level)


def test_an_exception_shows_the_point_and_the_users_traceback():
    with pytest.raises(ubdask.SolverError, match=r"(?s)in diverges_when_fast.*Newton diverged") as error:
        ubdask.estimate(problem(forward=diverges_when_fast), 40, seed=1)
    assert named_point(error)[1][1] > 1.2
    assert "ubdask/problem" not in str(error.value)


@pytest.mark.system
def test_an_exception_on_a_worker_reads_the_same(client):
    def forward(u, level):
        if level > 3:
            raise ArithmeticError("Newton diverged")
        return u[:, :1] * np.ones(6) + 0.1 * 4.0**-level

    with pytest.raises(ubdask.SolverError, match=r"(?s)level \d, u = \[.*in forward.*Newton diverged"):
        ubdask.estimate(problem(forward=forward), 40, samples=20_000, seed=1, client=client)


@pytest.mark.system
@pytest.mark.parametrize(
    "changes",
    [
        {"forward": diverges_when_fast},
        {"forward": lambda u, level: np.where(u[:, 1:] > 1.2, np.inf, decay.forward(u, level))},
        {"forward": lambda u, level: np.ma.array(decay.forward(u, level), mask=u[:, [1] * 6] > 1.2)},
        {"forward": lambda u, level: np.nan if u[1] > 1.2 else decay.forward(u[None], level), "vectorized": False},
    ],
    ids=["exception", "infinity", "masked", "bare NaN"],
)
def test_rejected_solves_have_zero_likelihood_and_are_counted(changes):
    result = ubdask.estimate(problem(on_failure="reject", **changes), 40, samples=300, seed=1)
    assert_matches(result, below(1.2), below(2))
    assert result.failed_solves > 0
    assert any(warning.startswith(f"{result.failed_solves:,} of ") for warning in result.warnings)


@pytest.mark.system
@pytest.mark.parametrize(
    ("shift", "start"),
    [
        (-0.3, "prior"),
        (0.3, "fitted"),
        pytest.param(-0.3, "fitted", marks=LONG),
        pytest.param(0.3, "prior", marks=LONG),
    ],
)
def test_a_failing_region_that_moves_with_the_level(shift, start):
    moving = problem(forward=failing(lambda rate, level: rate > 1.2 + shift * 8.0**-level), on_failure="reject")
    result = ubdask.estimate(moving, 40, samples=SAMPLES[start], seed=1, options={"start": start, "base_level": 0})
    assert_matches(result, below(1.2), below(1.2 + shift))
    assert result.reliable


@STARTS
def test_a_region_that_fails_on_the_coarsest_level_alone(start):
    coarse = problem(forward=failing(lambda rate, level: (rate > 1.1) & (level == 0)), on_failure="reject")
    result = ubdask.estimate(coarse, 40, samples=SAMPLES[start], seed=1, options={"start": start, "base_level": 0})
    assert_matches(result, below(2), below(1.1))


@STARTS
def test_islands_in_which_every_weight_is_zero(start):
    narrow = problem(forward=failing(lambda rate, level: rate > 1.0), on_failure="reject")
    result = ubdask.estimate(narrow, 40, samples=4 * SAMPLES[start], seed=1, options={"start": start, "island_size": 4})
    assert result.failed_solves > result.samples
    assert_matches(result, below(1.0), below(2))


def test_a_solver_that_always_fails_gives_one_message(monkeypatch):
    monkeypatch.setattr(outages, "pause_after", lambda tries: 0)
    with pytest.raises(ubdask.SolverError, match="at every other point tried"):
        ubdask.estimate(problem(forward=failing(lambda rate, level: rate > 0), on_failure="reject"), 40, seed=1)


def test_derivatives_and_quantities_are_not_asked_where_the_solver_failed():
    def derivatives(u, level, precision):
        squares = ((diverges_when_fast(u, level) - DATA) ** 2).sum(axis=1, keepdims=True)
        return 3 / precision - squares / 2, np.full((len(u), 1, 1), -3 / precision**2)

    guarded = problem(
        forward=failing(lambda rate, level: rate > 1.2),
        on_failure="reject",
        derivatives=derivatives,
        quantities={"first": lambda u: diverges_when_fast(u, 0)[:, 0]},
    )
    assert_matches(ubdask.estimate(guarded, 40, seed=1), below(1.2), below(2))


def test_an_explicit_solver_that_blows_up_on_stiff_draws():
    def heun(u, level):
        step = np.exp(u) / 2 ** (level + 1)
        return 2 * (1 - step + step**2 / 2) ** np.rint(TIMES * 2 ** (level + 1))

    u, logs = grid((-2, 2))
    logs += stats.norm.logpdf(u[:, 0], 0, 3)
    answer, coarse = (
        Exact.with_gaussian_noise(u, logs, predicted, DATA).at(40)
        for predicted in (2 * np.exp(-np.exp(u) * TIMES), heun(u, 0))
    )
    stiff = problem(forward=heun, prior=stats.norm(0, 3), on_failure="reject")
    assert_matches(ubdask.estimate(stiff, 40, seed=1), answer, coarse)


def test_log_likelihoods_near_minus_a_million():
    """Six more observations, which no u can explain, each 91 away from the prediction."""
    unexplained = problem(
        forward=lambda u, level: np.pad(decay.forward(u, level), ((0, 0), (0, 6))), data=[*DATA, *[91] * 6]
    )
    result = ubdask.estimate(unexplained, 40, seed=1)
    answer, coarse = decay.exact().at(40), decay.exact(model=decay.coarsest).at(40)
    for values in (answer, coarse):
        values["log_evidence"] += 3 * np.log(40 / (2 * np.pi)) - 3 * 40 * 91**2
        values["gradient"] += 3 / 40 - 3 * 91**2
        values["hessian"] -= 3 / 40**2
    assert result.log_evidence == pytest.approx(-1e6, rel=0.01)
    assert_matches(result, answer, coarse)


def test_a_users_likelihood_near_minus_a_million():
    low = problem(
        likelihood=lambda predicted, data, precision: decay.gaussian(predicted, [precision]) - 1e6,
        parameters=["precision"],
    )
    result, answer = ubdask.estimate(low, 40, tolerance=3e-6, seed=1), decay.exact().at(40)
    assert largest_z(result, answer | {"log_evidence": answer["log_evidence"] - 1e6}) < 4
    assert largest_z(result, decay.exact(model=decay.coarsest).at(40), ["gradient"]) > 8


def scribbles(u, level):
    predicted = decay.forward(u, level)
    u[:] = 99
    return predicted


def reuses_its_buffer(u, level, buffer=np.empty((2**18, 6))):  # noqa: B008
    buffer[: len(u)] = decay.forward(u, level)
    return buffer[: len(u)]


def scribbling_likelihood(predicted, data, precision):
    predicted -= data
    data[:] = 0
    return decay.gaussian(predicted, [precision], data)


@pytest.mark.parametrize(
    "changes",
    [
        {"forward": scribbles},
        {"forward": lambda u, level: scribbles(u[None], level)[0], "vectorized": False},
        {"forward": reuses_its_buffer},
        {"forward": lambda u, level: decay.forward(u, level).tolist()},
        {"forward": lambda u, level: decay.forward(u[None], level)[0].tolist(), "vectorized": False},
        {"likelihood": scribbling_likelihood, "parameters": ["precision"]},
    ],
    ids=["changes its input", "changes its one input", "reuses its output", "lists", "one list", "likelihood"],
)
def test_untidy_functions_give_the_tidy_answer(changes):
    tidied = {
        "likelihood": lambda predicted, data, precision: decay.gaussian(predicted, [precision]),
        "parameters": ["precision"],
    }
    tidy = problem(**tidied if "likelihood" in changes else {})
    tidy, untidy = (ubdask.estimate(given, 40, samples=64, seed=1) for given in (tidy, problem(**changes)))
    for name in ("gradient", "log_evidence", "posterior_mean"):
        assert getattr(untidy, name) == pytest.approx(getattr(tidy, name), rel=1e-7)


def test_a_solver_that_returns_float32():
    single = problem(forward=lambda u, level: decay.forward(u, level).astype(np.float32))
    assert not assert_unbiased(single, [40]).warnings
