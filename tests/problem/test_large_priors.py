"""Priors of up to 100,000 unknowns, and those given as an ensemble."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats

import ubdask
from ubdask.errors import InputError
from ubdask.problem.calls.crash_record import CrashRecord
from ubdask.problem.priors import MAX_UNKNOWNS, Prior, as_prior, cautions_of
from ubdask.problem.problem import checked

SIZE = 100_000
RISING = np.linspace(1, 2, SIZE)


def normals(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def problem_of(prior):
    return checked(ubdask.Problem(lambda u: u[:, :2], prior, [0.0, 1.0], exact=True))


@pytest.mark.parametrize(
    ("make", "last"),
    [
        (lambda: stats.norm(RISING, 3), stats.norm(2, 3)),
        (lambda: stats.truncnorm(-RISING, 1, 5), stats.truncnorm(-2, 1, 5)),
        (lambda: [stats.lognorm(0.5), stats.loguniform(1, 9)] * (SIZE // 2), stats.loguniform(1, 9)),
        (lambda: {"k": stats.lognorm(RISING[1:]), "s": stats.gamma(2)}, stats.gamma(2)),
        (lambda: ubdask.Ensemble(np.outer([1, 2, 3], RISING)), stats.norm(4, 2)),
    ],
)
def test_the_most_unknowns_take_memory_in_proportion(make, last):
    prior, z = problem_of(make()).prior, np.tile([-1.5, 0.5], (SIZE, 1))
    tracemalloc.start()
    u, slopes = prior.transform(z), prior.pull_back(z, np.ones((2, SIZE)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 20 * z.nbytes and slopes.shape == (2, SIZE)
    # An ensemble's direction may point either way.
    wanted = last.ppf(stats.norm.cdf(z[-1] if u[-1, 0] < u[-1, 1] else -z[-1]))
    np.testing.assert_allclose(u[-1], wanted)


def test_too_many_are_refused_before_the_rest_is_looked_at():
    with pytest.raises(InputError, match="200,000 unknowns or more, and the limit is 100,000"):
        problem_of({"a": stats.norm(RISING), "b": stats.norm(RISING), "c": "never read"})


def test_a_long_list_of_several_families_is_each_in_its_place():
    items = [
        each
        for n in range(1, 16)
        for each in (stats.norm(n, 2), stats.gamma(n, scale=3), stats.truncnorm(-1, n, loc=n), stats.uniform(0, n))
    ]
    items += [stats.beta(2, b=n) for n in range(1, 9)] + [stats.randint(0, 4), stats.norm(7)]
    prior, z = problem_of({f"p{at}": item for at, item in enumerate(items)}).prior, normals(len(items), 3)
    wanted = np.array([item.ppf(stats.norm.cdf(row)) for item, row in zip(items, z, strict=True)])
    np.testing.assert_allclose(prior.transform(z), wanted)
    np.testing.assert_allclose(prior.support().T, [item.support() for item in items])
    alone = sum(as_prior(item).log_density(row[None]) for item, row in zip(items, wanted, strict=True))
    np.testing.assert_allclose(prior.log_density(wanted), alone)
    with pytest.raises(InputError, match=r"invalid arguments: \[3, -1\]"):
        problem_of([*items[:66], stats.norm(3, -1)])


def test_a_crash_can_be_placed_with_the_most_unknowns(tmp_path):
    record = CrashRecord(tmp_path / "record")
    record.enter(1.0, 0.0, 0.0, 0, np.arange(MAX_UNKNOWNS)[None])
    assert record.read().first[-1] == MAX_UNKNOWNS - 1


@pytest.mark.parametrize("count", [4, 40])
@pytest.mark.parametrize("log", [False, True])
def test_an_ensemble_has_its_members_mean_and_covariance(count, log):
    scaled = normals(count, 6) @ normals(6, 6) / 3 + np.arange(6)
    prior, back = ubdask.Ensemble(np.exp(scaled) if log else scaled, log=log), np.log if log else np.array
    centre = back(prior.transform(np.zeros((6, 1))))
    root = back(prior.transform(np.eye(6))) - centre
    np.testing.assert_allclose(centre[:, 0], scaled.mean(axis=0))
    np.testing.assert_allclose(root @ root.T, np.cov(scaled.T), atol=1e-12)
    assert ["only 3 directions" in each for each in cautions_of(prior)] == ([True] if count == 4 else [])
    assert prior.has_density == (count == 40)
    if prior.has_density:
        u = prior.transform(normals(6, 5))
        wanted = stats.multivariate_normal(centre[:, 0], np.cov(scaled.T)).logpdf(back(u).T) - log * back(u).sum(axis=0)
        assert np.ptp(prior.log_density(u) - wanted) < 1e-8


def test_members_that_were_held_at_their_bounds_are_not_narrowed_again():
    members = np.clip(normals(2000, 4) * [1, 1, 0.2, 1] + [0, 1, 0, 0], [-2, 0, -2, 0], [2, np.inf, 2, 1])
    prior = ubdask.Ensemble(members[:, :3], lower=[-2, 0, -2], upper=[2, np.inf, 2])
    u, sds = prior.transform(np.random.default_rng(1).standard_normal((3, 40_000))), members.std(axis=0)[:3]
    assert (u >= prior.support()[0][:, None]).all() and (u <= prior.support()[1][:, None]).all()
    assert (np.abs(u.mean(axis=1) - members.mean(axis=0)[:3]) < 4 * sds / 200).all()
    assert (np.abs(u.std(axis=1) - sds) < 4 * sds / 200).all() and not cautions_of(prior)
    assert sds[0] - stats.truncnorm.std(-2 / sds[0], 2 / sds[0], scale=sds[0]) > 8 * sds[0] / 200
    assert "crowds the bounds of 1 of" in cautions_of(ubdask.Ensemble(members[:, 3:], lower=0, upper=1))[0]


@pytest.mark.parametrize("count", [4, 40])
def test_an_ensembles_gradient_is_that_of_its_map(count):
    members = np.clip(np.exp(normals(count, 5)), 0.2, 4)
    prior = ubdask.Ensemble(members, log=[True, False, True, True, False], lower=0.2, upper=4)
    z, gradient = normals(5, 3), normals(2, 3, 5)
    np.testing.assert_allclose(prior.pull_back(z, gradient), Prior.pull_back(prior, z, gradient), atol=1e-7)


@pytest.mark.parametrize(
    ("members", "options", "message"),
    [
        ([1, 2, 3], {}, r"not shape \(3,\)"),
        ([[1, 2], [3, 4]], {}, "3 or more members"),
        ([["a"], ["b"], ["c"]], {}, "table of numbers"),
        ([[1, 2], [2, np.nan], [3, 1]], {}, "column 1 .* not finite"),
        ([[1, 2], [2, 2], [3, 2]], {}, "column 1 .* same in every member"),
        ([[1], [0], [3]], {"log": True}, "no logarithm"),
        ([[1], [2], [3]], {"upper": 2.5}, "outside its bounds"),
        ([[1], [2], [3]], {"lower": [0, 0]}, "lower must be one value"),
    ],
)
def test_an_ensemble_that_is_amiss_is_refused(members, options, message):
    with pytest.raises(InputError, match=message):
        ubdask.Ensemble(members, **options)
