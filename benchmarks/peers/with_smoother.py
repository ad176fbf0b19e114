"""ES-MDA from iterative_ensemble_smoother. `KIND UNKNOWNS SEED SOLVES ROUNDS` prints one run's moments as JSON."""

import json
import sys

import numpy as np

from benchmarks.problems.many_unknowns import KINDS, Case
from benchmarks.problems.many_unknowns.case import FORECASTS


def smooth(case: Case, solves: int, rounds: int) -> dict[str, list[float]]:
    """It moves the prior's standard normals, as ERT does, with the library's defaults and no localisation.

    The last round's forecasts are updated beside the unknowns, so that every round's solves are assimilated.
    """
    from iterative_ensemble_smoother import ESMDA

    random = np.random.default_rng(case.seed)
    z = random.standard_normal((solves // rounds, case.size))
    smoother = ESMDA(np.full(len(case.data), case.noise**2), case.data, alpha=rounds, seed=random)
    for _ in range(rounds):
        observed, forecasts = np.split(case.forward(case.from_normals(z)), [-FORECASTS], axis=1)
        smoother.prepare_assimilation(Y=observed.T)
        z, forecasts = np.split(smoother.assimilate_batch(X=np.hstack([z, forecasts]).T).T, [-FORECASTS], axis=1)
    found = {}
    for prefix, members in (("forecast_", forecasts), ("", case.from_normals(z))):
        found |= {f"{prefix}mean": members.mean(axis=0).tolist(), f"{prefix}sd": members.std(axis=0, ddof=1).tolist()}
    return found


if __name__ == "__main__":
    unknowns, seed, solves, rounds = map(int, sys.argv[2:])
    print(json.dumps(smooth(KINDS[sys.argv[1]](unknowns, seed), solves, rounds)))
