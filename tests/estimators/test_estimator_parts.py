"""Properties of the estimator's building blocks."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import ubdask
from tests.support import problems
from ubdask.estimators.codec import decode, encode
from ubdask.estimators.interface import Goal
from ubdask.estimators.laws import Law
from ubdask.estimators.outputs import Layout, normalise, pool, summarise
from ubdask.estimators.smc.islands import resample
from ubdask.estimators.smc.lattice import shifted_lattice
from ubdask.estimators.smc.mixture import Mixture, Rotation
from ubdask.estimators.streams import Streams
from ubdask.estimators.tally import Tally
from ubdask.estimators.unbiased.pilot.planning import make_plan
from ubdask.problem.problem import checked
from ubdask.problem.target import Target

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


@pytest.mark.parametrize(("step", "reach"), [(0.3, 40.0), (1.0, 40.0), (0.7, 1.5)])
def test_weighted_draws_and_moves_both_keep_the_mixture(step, reach):
    direction = np.array([[0.6], [0.0], [0.8]])
    means, scales = np.array([[-1.0], [2.0]]), np.array([[[0.3]], [[0.2]]])
    mixture = Mixture(Rotation.onto(direction), np.array([0.25, 0.75]), means, scales, reach)
    streams = Streams.from_seed(1).split(np.arange(4000))
    z, start, log_weight, _ = mixture.draw(streams, 16)
    exact_square = start.shares @ (means.ravel() ** 2 + (np.pi * scales.ravel()) ** 2 / 3)

    def z_score(points, weights):
        islands = (weights * (direction.T @ points)[0] ** 2).reshape(4000, 16).mean(axis=1)
        return abs(islands.mean() - exact_square) / stats.sem(islands)

    assert z_score(z, np.exp(log_weight)) < 4
    assert z_score(start.propose(z, step, streams.fork("move")), np.exp(log_weight)) < 4
    another = replace(start, means=means / 2, reach=40.0)
    assert z_score(another.propose(z, 1.0, streams.fork("move")), np.exp(log_weight)) > 4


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
