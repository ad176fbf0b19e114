"""Most of the prior predicts nothing. The control is a pilot that does not explore, and so loses the few signals."""

import numpy as np
import pytest

import ubdask
from benchmarks.problems.hidden_sources import hidden
from benchmarks.problems.known import z_scores


def misses_if_reliable(problems, **options):
    for seed, known in enumerate(problems):
        result = ubdask.estimate(known.problem, known.theta, solves=400, tolerance=0.01, seed=seed, options=options)
        if result.reliable:
            yield max(np.abs(z).max() for z in z_scores(result, known.answer).values())


@pytest.mark.system
def test_a_source_that_few_solves_have_sensed_is_found():
    problems = [hidden(seed) for seed in range(8)]
    found, control = list(misses_if_reliable(problems)), list(misses_if_reliable(problems, exploration="none"))
    assert max(found) < 4 and len(found) >= 6 > sum(miss < 4 for miss in control)
