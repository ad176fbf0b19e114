"""ES-MDA, the ensemble smoother with multiple data assimilation, from iterative_ensemble_smoother."""

import numpy as np

from benchmarks.problems.many_unknowns.case import FORECASTS, Case
from ubdask.arrays import Floats


def smooth(case: Case, solves: int, rounds: int, seed: int) -> tuple[Floats, Floats, Floats, Floats]:
    """The forecasts' means and sds, and the unknowns'.

    It moves the prior's standard normals, as ERT does, with the library's defaults and no localisation.

    The last round's forecasts are updated beside the unknowns, so that every round's solves are assimilated.
    """
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(seed)
    z = random.standard_normal((solves // rounds, case.size))
    smoother = ESMDA(np.full(len(case.data), case.noise**2), case.data, alpha=rounds, seed=random)
    for _ in range(rounds):
        observed, forecasts = np.split(case.forward(case.from_normals(z)), [-FORECASTS], axis=1)
        smoother.prepare_assimilation(Y=observed.T)
        z, forecasts = np.split(smoother.assimilate_batch(X=np.hstack([z, forecasts]).T).T, [-FORECASTS], axis=1)
    u = case.from_normals(z)
    return forecasts.mean(axis=0), forecasts.std(axis=0, ddof=1), u.mean(axis=0), u.std(axis=0, ddof=1)
