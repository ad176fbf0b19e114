"""Properties of the estimator's building blocks."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ubdask
from tests.support import exact, problems
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.interface import Goal
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, normalise, pool, summarise
from ubdask.estimators.planning.stages import make_plan
from ubdask.estimators.proposals.pool import Pool
from ubdask.estimators.smc.conditional import Conditional
from ubdask.estimators.smc.islands import COST, Recipe, resample, run_islands
from ubdask.estimators.smc.lattice import shifted_lattice
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.smc.moves import Guide, move
from ubdask.estimators.smc.rotation import Rotation
from ubdask.estimators.smc.shapes import Shapes, curve_terms
from ubdask.estimators.streams import Streams
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

seeds = st.integers(0, 2**63 - 1)


def test_streams_are_uniform_and_unrelated():
    draws = Streams.from_seed(0).split(np.arange(20_000)).uniform(2, 2)
    columns = [draws[0, :, 0], draws[0, :, 1], draws[1, :, 0], np.roll(draws[0, :, 0], 1)]
    assert all(stats.kstest(column, "uniform").pvalue > 1e-3 for column in columns)
    assert np.abs(np.corrcoef(columns) - np.eye(4)).max() < 4 / np.sqrt(20_000)


@given(seeds, st.integers(1, 70), st.integers(1, 24))
def test_every_lattice_coordinate_is_evenly_spread(seed, count, dimensions):
    points = np.sort(shifted_lattice(Streams.from_seed(seed), dimensions, count)[:, 0], axis=1)
    assert ((points > 0) & (points < 1)).all()
    np.testing.assert_allclose(np.diff(points, axis=1), 1 / count, atol=1e-12)


@pytest.mark.parametrize("law", [Law.geometric(1.5).after_zero(0.1), Law.heavy(1.0)])
def test_laws_draw_their_probabilities_and_have_no_reachable_cap(law):
    counts = np.bincount(law.draw((np.arange(100_000) + 0.5) / 100_000))
    np.testing.assert_allclose(counts / 100_000, law.probabilities[: len(counts)], atol=2e-5)
    assert law.survival[-1] < 2.0**-51


@given(seeds, st.lists(st.floats(0, 1), min_size=2, max_size=30).filter(lambda weights: sum(weights) > 0.01))
def test_resampling_gives_each_particle_its_share(seed, weights):
    weights = np.array(weights) / sum(weights)
    offspring = np.bincount(resample(weights[None], Streams.from_seed(seed)), minlength=len(weights))
    assert offspring.sum() == len(weights)
    assert (np.abs(offspring - len(weights) * weights) < 1 + 1e-9).all()
    assert not offspring[weights == 0].any()


@given(seeds)
def test_pooling_two_islands_equals_one_island_of_all_their_particles(seed):
    target = Target(checked(ubdask.load_problem("heat")), [0.1, 1.0])
    found = target.evaluate(Streams.from_seed(seed).normal(16, 12)[:, 0], 0)
    halves, whole = (summarise(found, *normalise(found.log_weight.reshape(rows, -1))) for rows in (2, 1))
    np.testing.assert_allclose(pool(Layout.of(target.problem), *halves), whole[0], rtol=1e-9, atol=1e-9)


def random_shapes(seed, count, size):
    generator = np.random.default_rng(seed)
    scales, spreads = 0.3 * np.eye(size) + 0.05 * generator.normal(size=(2, count, size, size))
    curves = 0.3 * generator.normal(size=(count, curve_terms(size)[2].sum()))
    stretches = np.triu(0.3 * generator.normal(size=(count, size, size)), 1)
    return Shapes(
        *(generator.normal(size=(count, size)), scales, 0.2 * np.ones((count, size))), 3 * spreads, curves, stretches
    )


@given(seeds, st.integers(2, 5))
def test_a_bent_component_inverts_and_knows_its_jacobian(seed, size):
    shapes, standard = random_shapes(seed, 1, size), np.random.default_rng(seed).normal(size=(1, size, 1))
    y = shapes.place(standard)[0]
    back, log_jacobian = shapes.standardise(y + 1e-7 * np.eye(size, size + 1, 1))
    np.testing.assert_allclose(back[..., :1], standard, atol=1e-8)
    measured = np.linalg.slogdet((back[0, :, 1:] - back[0, :, :1]) / 1e-7)[1]
    assert measured == pytest.approx(log_jacobian[0, 0], abs=1e-3)


def bent_mixture(count, reach=40.0):
    directions = np.array([[0.6, 0.0], [0.0, 1.0], [0.8, 0.0]])
    shares = np.append(np.full(count, 0.7 / count), 0.3)
    return Mixture(Rotation.onto(directions), shares, random_shapes(1, count, 2), 0.5, reach)


def errors_from_the_prior(z, log_weight):
    """How many standard errors the weighted mass and moments are from a standard normal's."""
    islands = (np.exp(log_weight) * np.vstack([np.ones(z.shape[1]), z, z**2])).reshape(7, 4000, -1).mean(axis=2)
    return np.abs(islands.mean(axis=1) - [1, 0, 0, 0, 1, 1, 1]) / stats.sem(islands, axis=1)


@pytest.mark.parametrize(("count", "reach"), [(2, 40.0), (2, 1.5), (30, 40.0)])
def test_a_mixtures_draws_are_properly_weighted(count, reach):
    z, start, log_weight, ratio = bent_mixture(count, reach).draw(Streams.from_seed(1).split(np.arange(4000)), 16)
    assert errors_from_the_prior(z, log_weight + ratio).max() < 4
    shifted = replace(start, shapes=replace(start.shapes, offsets=-2 * start.shapes.offsets))
    assert errors_from_the_prior(z, log_weight + shifted.log_prior_ratio(z)).max() > 4


@pytest.mark.parametrize(
    ("step", "reach", "guide"),
    [(0.3, 40.0, None), (1.0, 40.0, None), (0.7, 1.5, None), (0.4, 40.0, Guide(lambda z: 1 - 3 * z, 1.0, 3))],
    ids=["short", "fresh draws", "with roulette", "a wrong gradient"],
)
def test_moves_keep_their_target(step, reach, guide):
    start, streams = bent_mixture(2, reach), Streams.from_seed(1).split(np.arange(4000))

    def moved(log_ratio_at):
        z = streams.normal(3, 4).reshape(3, -1)
        for number in range(6):
            z, _, accepted = move(z, log_ratio_at(z), log_ratio_at, start, step, streams.fork(number), guide)
        assert accepted > 0.1
        return errors_from_the_prior(z, np.zeros(z.shape[1]) + 1e-9 * z[0]).max()

    assert moved(start.log_prior_ratio) < 4 < moved(lambda z: start.log_prior_ratio(z) + z[1])


@pytest.fixture(scope="module")
def planned():
    target = Target(checked(problems.four_modes()[0]), [100.0])
    return target, make_plan(target, Streams.from_seed(1), Goal(options={"start": "prior", "island_size": 8}))


def test_a_sample_is_the_same_whole_or_as_a_tree_of_parts(planned):
    target, plan = planned
    draws = plan.draw(target, 1, np.arange(20_000))
    index = int(np.flatnonzero((draws.depth == 4) & (draws.level > plan.base_level))[0])
    parts = [plan.run_part(target, 1, index, 3, part) for part in range(8)]
    merged = [plan.merge_parts(target, 1, index, parts[at : at + 4]) for at in (0, 4)]
    whole = plan.run(target, 1, np.array([index]))
    for joined, expected in zip(plan.join_parts(target, 1, index, merged), whole, strict=True):
        np.testing.assert_allclose(joined, expected, rtol=1e-10, atol=1e-10)
    assert whole.cost == draws.cost[index]


def test_a_stored_plan_gives_the_same_samples(planned):
    target, plan = planned
    again = decode(type(plan), json.loads(json.dumps(encode(plan), allow_nan=False)))
    np.testing.assert_array_equal(again.run(target, 1, np.arange(30)).values, plan.run(target, 1, np.arange(30)).values)


def test_a_pilots_draws_are_stored_as_strict_json_though_some_solves_failed():
    awkward = np.array([-np.inf, 0.1, np.nan, np.inf])
    pool = replace(Pool.empty(Mixture.prior(2), 1.0), log_likelihood=awkward, log_counts=(-np.inf,), missed=np.inf)
    again = decode(Pool, json.loads(json.dumps(encode(pool), allow_nan=False)))
    np.testing.assert_array_equal(again.log_likelihood, awkward)
    assert again.log_counts == (-np.inf,) and again.missed == np.inf


def test_tallies_merge_to_the_plain_statistics(planned):
    target, plan = planned
    samples = plan.run(target, 1, np.arange(90))
    tally = Tally.of(samples.select(slice(7, None)), 1).after(Tally.of(samples.select(slice(7)), 1))
    np.testing.assert_allclose(tally.mean, samples.values.mean(axis=0))
    np.testing.assert_allclose(tally.standard_error, stats.sem(samples.values))
    np.testing.assert_array_equal(tally.by_level[:, 0], np.bincount(samples.level))


def test_the_counted_cost_is_what_the_solver_was_asked_for():
    asked = []
    problem = problems.line(lambda u, level: asked.append(len(u) * 2**level))
    assert ubdask.estimate(problem, 1.0, samples=300, seed=1).cost == sum(asked)


@pytest.mark.parametrize(
    "prior", [stats.norm(1, 2), stats.uniform(0, 1.5), stats.lognorm(0.5)], ids=["normal", "uniform", "log-normal"]
)
def test_linear_unknowns_drawn_given_the_others_are_properly_weighted(prior):
    times = np.array([0.0, 1.0, 2.0])
    data, model = np.array([1.3, 0.6, 0.2]), lambda u: u[:, :1] * np.exp(-u[:, 1:] * times)
    target = Target(checked(ubdask.Problem(model, [prior, stats.uniform(0.5, 0.6)], data, exact=True)), [50.0])
    u, logs = exact.grid((max(prior.support()[0], -1), min(prior.support()[1], 4)), (0.5, 1.1))
    truth = exact.Exact.with_gaussian_noise(u, logs + prior.logpdf(u[:, 0]) - np.log(0.6), model(u), data)
    recipe = Recipe(Mixture.prior(2), (), 8, conditional=Conditional((0,), 0, np.full(3, 50**0.5)))
    islands = run_islands(target, recipe, (0,), Streams.from_seed(1).split(np.arange(2000)))
    evidences = np.exp(islands.values[:, 0, 2] - truth.posterior([50.0])[0])
    assert abs(evidences.mean() - 1) < 4 * stats.sem(evidences) < 0.03
    assert islands.counts[0, COST] == recipe.cost(target, (0,)) == 24
