"""Bad input to `Problem` gets one message that names the cause."""

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay
from tests.support.decay import DATA, problem
from ubdask import GaussianField, GaussianNoise, InputError, PoissonNoise, SolverError, StudentNoise
from ubdask.problem.density.target import Target
from ubdask.problem.problem import MAX_UNKNOWNS, checked
from ubdask.tables.columns import MAX_OBSERVATIONS

SCALED_FIELD = GaussianField((0, 1), 0.3, 2, sd="amplitude")

REFUSED_AT_ONCE = [
    ({"forward": 3}, "forward must be a function"),
    ({"forward": lambda u: u}, r"must take the arguments \(u, level\)"),
    ({"forward": lambda level, u: u}, "'level' in the place of 'u'"),
    ({"forward": lambda u, precision: u}, "'precision' in the place of 'level'"),
    ({"forward": lambda u, level, rate: u}, "'rate', which is not a component of θ"),
    ({"likelihood": lambda data, predicted, s: 0, "parameters": ["s"]}, "'data' in the place of 'predicted'"),
    ({"likelihood": GaussianNoise(4.0), "hyperprior": lambda: 0}, "has no θ"),
    ({"likelihood": GaussianNoise(4.0), "theta": 1}, "has no θ"),
    ({"exact": True, "max_level": 2}, "not both"),
    ({"missing": "drop"}, "missing must be"),
    ({"units": {"T": "m"}}, "neither an unknown nor a quantity"),
    ({"fields": {"a": np.sum}}, "pairs"),
    ({"prior": {"a": stats.norm()}, "quantities": {"a": lambda u: u[:, 0]}}, "both an unknown and a quantity"),
    ({"prior": {"a": stats.norm([0, 1]), "a[1]": stats.norm()}}, "two unknowns are named"),
    ({"likelihood": GaussianNoise}, "with the brackets"),
    ({"likelihood": GaussianNoise(["a", "b"])}, "describes 2 observations, and the data have 6"),
    ({"likelihood": GaussianNoise(covariance=np.eye(5))}, "describes 5 observations"),
    ({"likelihood": PoissonNoise()}, "must be counts; observation 1 is 1.42"),
    ({"parameters": ["precision", "spare"]}, "no function of the problem takes 'spare'"),
    ({"parameters": ["sigma"]}, "the noise needs 'precision'"),
    ({"parameters": {"precision": (None, None)}}, "to be positive"),
    ({"parameters": {"precision": (2, 1)}}, "must be below its upper bound"),
    ({"parameters": {"precision": 1.0}}, "must be a pair"),
    ({"parameters": {"precision", "rate"}}, "must be a list of names"),
    ({"parameters": 2}, "must be a list of names"),
    ({"prior": []}, "the prior is empty"),
    ({"prior": stats.norm}, "frozen SciPy"),
    ({"prior": {1: stats.norm()}}, "must be text"),
    ({"prior": stats.norm(0, -1)}, "invalid arguments"),
    ({"prior": stats.uniform(0, np.inf)}, "invalid arguments"),
    ({"prior": stats.gamma(np.ones((2, 2)))}, r"shape \(2, 2\)"),
    ({"prior": stats.multivariate_normal([0, 0], np.ones((2, 2)), allow_singular=True)}, "positive definite"),
    ({"prior": SCALED_FIELD, "parameters": ["precision"]}, "the prior needs 'amplitude'"),
    ({"prior": lambda: SCALED_FIELD}, "must take 'amplitude'"),
    ({"prior": [stats.norm()] * (MAX_UNKNOWNS + 1)}, "100,001 unknowns, and the limit is 100,000"),
    ({"prior": [stats.norm(np.zeros(MAX_UNKNOWNS)), stats.norm()]}, "100,001 unknowns"),
    ({"data": np.zeros(MAX_OBSERVATIONS + 1)}, "1,000,001 observations, and the limit is 1,000,000"),
    ({"data": []}, "no observations"),
    ({"data": [np.nan], "missing": "skip"}, "every value is missing"),
    ({"data": [1.0, None]}, "observation 2 of the data is nan.*missing=.skip"),
    ({"data": np.ma.array(DATA, mask=DATA < 0)}, "observation 6"),
    ({"data": "data.csv"}, "array of numbers"),
    ({"quantities": [np.sum]}, "must be a dict"),
    ({"quantities": {"q": lambda u, precision: u}}, "not of θ"),
    ({"cost": [1, 2]}, "cost must be a function"),
    ({"max_level": 1.5}, "whole number"),
    ({"on_failure": "skip"}, "on_failure must be"),
    ({"theta": -1}, "out of bounds"),
    ({"theta": [1, 2]}, "needs 1 value"),
    ({"theta": {"precison": 1}}, "must name exactly precision"),
]

REFUSED_ON_FIRST_USE = [
    ({"forward": lambda u, level: None}, "real numbers, not None"),
    ({"forward": lambda u, level: decay.forward(u, level) + 0j}, "real numbers"),
    ({"forward": lambda u, level: decay.forward(u, level).T}, r"returned shape \(6, \d+\)"),
    ({"forward": lambda u, level: np.ones(6)}, "vectorized=False"),
    ({"forward": lambda u, level: np.ones(4), "vectorized": False}, r"at level 0, u = \[.*stops early"),
    ({"likelihood": lambda predicted, data, s: 0.0, "parameters": ["s"]}, "one log-likelihood for each row"),
    ({"quantities": {"q": lambda u: u}}, "quantity q returned shape"),
    ({"derivatives": lambda u, level: (u, u)}, "a gradient of shape"),
    ({"cost": lambda level: level}, r"cost\(0\) must be a positive number"),
    ({"hyperprior": lambda precision: -np.inf}, "log hyperprior is -inf"),
    ({"prior": lambda precision: [stats.norm()] * (2 if precision == 1 else 3)}, "must not depend on θ"),
]


@pytest.mark.parametrize(("changes", "message"), REFUSED_AT_ONCE)
def test_refused_at_once(changes, message):
    with pytest.raises(InputError, match=message):
        problem(**changes)


@pytest.mark.parametrize(("changes", "message"), REFUSED_ON_FIRST_USE)
def test_refused_on_first_use(changes, message):
    with pytest.raises(InputError, match=message):
        ubdask.estimate(problem(**changes), 1, samples=2, seed=1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: GaussianNoise(None), "a name or a positive number"),
        (lambda: GaussianNoise([1, -1]), "a name or a positive number"),
        (lambda: StudentNoise(0), "a name or a positive number"),
        (lambda: GaussianNoise(covariance=[1, 0]), "positive variances"),
        (lambda: GaussianNoise(covariance=[[1, 2], [2, 1]]), "positive definite"),
        (lambda: GaussianNoise(covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: GaussianNoise(covariance="big"), "array of numbers"),
        (lambda: GaussianNoise(["a", "b"], np.eye(2)), "one precision"),
        (lambda: GaussianNoise(["a", "b"], np.ones(3)), "different numbers"),
    ],
)
def test_bad_noise(make, message):
    with pytest.raises(InputError, match=message):
        make()


def test_a_one_at_a_time_solver_that_is_given_rows_gets_the_hint():
    def forward(u, level):
        start, rate = u.tolist()
        return start * np.exp(-rate * decay.TIMES)

    with pytest.raises(SolverError, match="pass vectorized=False"):
        ubdask.estimate(problem(forward=forward), 40, seed=1)


@pytest.mark.system
def test_a_problem_at_both_limits_is_evaluated_in_pieces():
    sizes, precisions = [], np.linspace(1, 2, MAX_OBSERVATIONS)

    def forward(u, level, shift):
        sizes.append(len(u))
        return np.repeat(u[:, :1], MAX_OBSERVATIONS, axis=1) + shift

    prior, data = [stats.norm()] * MAX_UNKNOWNS, np.zeros(MAX_OBSERVATIONS)
    largest = ubdask.Problem(forward, prior, data, likelihood=GaussianNoise(precisions), parameters=["shift"])
    found = Target(checked(largest), [0.5]).weigh(np.ones((MAX_UNKNOWNS, 2)), 0).log_weight
    assert found == pytest.approx(stats.norm.logpdf(1.5, 0, precisions**-0.5).sum())
    assert sizes == [1, 1]
