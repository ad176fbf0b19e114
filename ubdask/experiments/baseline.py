"""What the paper's Algorithm 4 costs for a given accuracy, to set other fits against."""

from typing import NamedTuple

import numpy as np

from ubdask.experiments.curves import Curve
from ubdask.experiments.lockstep import Schedule, ascend, ascent_curves
from ubdask.experiments.plans import paper_plan, realisation_seeds
from ubdask.experiments.truths import EXAMPLES

_MULTIPLES_OF_PAPERS_STEP = (0.5, 1, 2, 4)


class Reach(NamedTuple):
    """`cost` counts every solve, and `bare_cost` leaves out the pilot and the exact start.

    A `projected` cost assumes that MSE ∝ 1/cost goes on, and so that the bias of P_max = 0 never shows. The
    run itself ended at `reached_rmse`, with log MSE falling by `slope` against log cost.
    """

    cost: float
    bare_cost: float
    step_size: float
    projected: bool
    reached_rmse: float
    slope: float


def cost_to_reach(curve: Curve, mse: float, bare: bool) -> float:
    """Read from the curve, or projected from the mean of MSE × cost over its last factor of 4 in cost."""
    if curve.mse[-1] <= mse:
        return curve.cost_at(mse, bare)
    costs = curve.costs(bare)
    return max(float(np.mean((curve.mse * costs)[costs >= costs[-1] / 4]) / mse), float(costs[-1]))


def algorithm_4_cost(
    name: str, relative_rmse: float, steps: int = 2048, realisations: int = 50, seed: int = 0
) -> Reach:
    """The cost at which Algorithm 4, from θ = 1, has this RMS error relative to θ on `toy` or `elliptic`.

    It has the paper's settings (P_max = 0, one sample a step, steps α₁/k) and the best of four α₁ around the paper's.
    """
    example = EXAMPLES[name]
    schedules = [Schedule(example.step_size * multiple) for multiple in _MULTIPLES_OF_PAPERS_STEP]
    plan = paper_plan(example, example.maximiser, 0, seed)
    paths = ascend(example, plan, schedules, 1, steps, realisation_seeds(seed, realisations))
    curves, mse = (
        ascent_curves(example, paths, list(map(str, schedules)), "paper"),
        (relative_rmse * example.maximiser) ** 2,
    )
    # A curve with a diverged realisation has stopped paying, and would look cheap.
    best = min(range(len(curves)), key=lambda at: (curves[at].diverged > 0, cost_to_reach(curves[at], mse, False)))
    curve = curves[best]
    return Reach(
        cost=cost_to_reach(curve, mse, False),
        bare_cost=cost_to_reach(curve, mse, True),
        step_size=schedules[best].size,
        projected=bool(curve.mse[-1] > mse),
        reached_rmse=float(np.sqrt(curve.mse[-1]) / example.maximiser),
        slope=curve.late_slope(),
    )
