"""Runs on a family of problems with known answers, and the crippled control that shows the family to be hard."""

from functools import partial

import numpy as np

from benchmarks.trials import WRONG, trial

CRIPPLED = {"exploration": "none"}


def trials(make, seeds, options=None, **settings):
    return [trial(partial(make, seed), seed, settings | {"options": options}) for seed in seeds]


def wrong(done):
    return [str(one) for one in done if one.reliable and one.worst > WRONG]


def assert_calibrated(done, least_reliable):
    """No reliable run is wrong, and they miss their 95% intervals no more often than one time in four."""
    trusted = [one for one in done if one.reliable]
    assert not wrong(done) and len(trusted) >= least_reliable, "\n".join(map(str, done))
    assert np.mean([np.mean(np.abs(z) <= 1.96) for one in trusted for z in one.z.values()]) >= 0.75
