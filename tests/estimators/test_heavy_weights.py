"""What the alarms on the samples' weights can see."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support import decay
from tests.support.pilots import plan_on_a_surrogate
from ubdask.estimators.interface import Samples
from ubdask.estimators.reliability import sample_alarms
from ubdask.estimators.smc.mixture import Mixture
from ubdask.estimators.tally import Tally
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked


def tally_of(log_weights):
    zeros = np.zeros(len(log_weights))
    whole = zeros.astype(int)
    return Tally.of(Samples(whole, whole, zeros, zeros[:, None], *[zeros] * 5, log_weights), 1)


@pytest.mark.parametrize("shape", [0.3, 1.0])
def test_pareto_k_is_the_shape_of_a_pareto_tail(shape):
    found = [tally_of(shape * row).pareto_k for row in np.random.default_rng(1).exponential(size=(100, 256))]
    error = np.std(found) / 10
    assert abs(np.mean(found) - shape) < 4 * error < 0.1 * shape


def test_weights_that_hardly_differ_have_no_heavy_tail_whatever_its_shape():
    assert tally_of(np.log1p(1e-5 * np.random.default_rng(1).pareto(1.0, 256))).pareto_k < 0.01


def test_a_heavy_weight_in_the_emulators_own_integral_raises_an_alarm():
    target = Target(checked(decay.problem(forward=decay.solution, exact=True)), [2000.0])
    plan = plan_on_a_surrogate(target)
    blind = replace(plan, recipe=replace(plan.recipe, proposal=Mixture.prior(2), particles=16))

    def alarms(plan):
        tally = Tally.of(plan.run(target, 1, np.arange(48)), 1)
        return sample_alarms(plan, tally, tally.standard_error)

    assert not alarms(plan)
    assert "times the usual evidence" in alarms(blind)[0]
