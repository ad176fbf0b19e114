"""A result's `by_mesh`: how far off it would have been on each fixed mesh, and what a finest mesh still leaves."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from ubdask.arrays import Floats, Json, plain
from ubdask.estimators.levels.richardson import FIRST_ORDER, SLOWEST_FALL
from ubdask.estimators.outputs import Layout
from ubdask.problem.parameters import Parameter

# Of one level's change to the one before, at fourth order. A smaller one is taken to be chance.
_FASTEST = 1 / 16


@dataclass(frozen=True)
class MeshErrors:
    """For each of `levels`, `shifts` has a row of shifts and a row of their errors. `kept` is the last level's own.

    A row has the gradient and the log evidence; then, in all but older plans, the Hessian and the means in their sds.
    """

    levels: tuple[int, ...]
    shifts: Floats
    kept: Floats | None = None

    def rows(self, parameters: int) -> list[Json]:
        def named(row: Floats, kind: str, end: str = "") -> Json:
            hessian, means = np.split(row[parameters + 1 :], [parameters**2])
            found = {f"gradient_{kind}{end}": row[:parameters], f"log_evidence_{kind}{end}": row[parameters]}
            found |= {f"mean_{kind}_sds{end}": means} if len(means) else {}
            found |= {f"hessian_{kind}": hessian.reshape(parameters, parameters)} if len(means) and not end else {}
            return {key: plain(value) for key, value in found.items()}

        rows = [
            {"level": level, **named(shift, "shift"), **named(error, "shift", "_se")}
            for level, (shift, error) in zip(self.levels, self.shifts, strict=True)
        ]
        return rows if self.kept is None else [*rows[:-1], rows[-1] | named(self.kept, "kept")]


def _kept(rows: Mapping[int, Floats], means: slice, finest: int) -> Floats | None:
    """Richardson's extrapolation: a polynomial in the error of the mesh, through the last two or three levels."""
    levels = [level for level in range(max(rows) - 2, max(rows) + 1) if level in rows]
    values = np.array([rows[level] for level in levels])
    steps = np.linalg.norm(np.diff(values[:, means], axis=0), axis=1)
    if len(levels) < 2 or levels[-1] - levels[0] >= len(levels) or not steps[0]:
        return None
    if (ratio := max(steps[1] / steps[0], _FASTEST) if len(steps) > 1 else FIRST_ORDER) > SLOWEST_FALL:
        return None
    polynomial = np.linalg.solve(np.vander(ratio ** (np.array(levels) - finest), increasing=True), values)
    return polynomial[1:].sum(axis=0)


def mesh_errors(
    layout: Layout,
    outputs: Mapping[int, Floats],
    answer: Floats,
    errors: Mapping[int, Floats] | None = None,
    finest: int | None = None,
    sd_errors: Floats | float = 0.0,
) -> MeshErrors | None:
    """Compare the outputs on fixed levels with the run's own. None if fewer than two levels are known.

    Parameters
    ----------
    layout : Layout
        The order of the outputs.
    outputs : mapping of int to array
        The outputs of each level's own posterior.
    answer : array
        Those of the limit, or of the finest level if there is one.
    errors : mapping of int to array, optional
        The standard errors of each level's outputs less the answer. Zero by default.
    finest : int, optional
        The problem's `max_level`, whose own error is then extrapolated.
    sd_errors : array, optional
        The relative errors of the answer's sds, in which the means' shifts are given.
    """
    if len(outputs) < 2:
        return None
    sds = np.sqrt(np.where(answer[layout.variance] > 0, answer[layout.variance], np.inf))

    def row(values: Floats) -> Floats:
        return np.r_[
            values[layout.gradient], values[layout.log_evidence], values[layout.hessian], values[layout.mean] / sds
        ]

    rows, none = {level: row(outputs[level] - answer) for level in sorted(outputs)}, 0 * answer
    shifts = {level: [shift, row(errors[level] if errors else none)] for level, shift in rows.items()}
    means = slice(-layout.unknowns, None)
    for shift, error in shifts.values():
        error[means] = np.hypot(error[means], shift[means] * sd_errors)
    kept = None if finest is None else _kept(rows, means, finest)
    if finest is not None:
        shifts[finest] = [row(none), row(none)]
    return MeshErrors(tuple(shifts), np.array(list(shifts.values())), kept)


def _theta_shift(
    parameters: Sequence[Parameter], theta: Floats, covariance: Floats, gradient: Floats, hessian: Floats
) -> Floats | None:
    """A Newton step in the unconstrained coordinates, with the logarithmic mean of the two meshes' curvatures.

    That is exact for a Gaussian precision or sd, however far it moves. None if the other mesh shows no maximum.
    """
    free = np.array([parameter.unconstrain(value) for parameter, value in zip(parameters, theta, strict=True)])
    _, slopes, bends = np.array([parameter.constrain(at) for parameter, at in zip(parameters, free, strict=True)]).T
    moving = np.flatnonzero(np.diag(covariance) > 0)
    among, outer = np.ix_(moving, moving), np.outer(slopes, slopes)
    try:
        curvature = np.linalg.inv((covariance / outer)[among])
        changes, axes = linalg.eigh(-(hessian * outer + np.diag(gradient * bends))[among], curvature)
    except (np.linalg.LinAlgError, ValueError):
        return None
    if (changes <= -1).any():
        return None
    free[moving] += axes @ (axes.T @ (gradient * slopes)[moving] / special.exprel(np.log1p(changes)))
    # Beyond this, the maps back overflow.
    moved = [parameter.constrain(at)[0] for parameter, at in zip(parameters, np.clip(free, -700, 700), strict=True)]
    return np.array(moved) - theta


def with_theta_shifts(
    rows: list[Json], parameters: Sequence[Parameter], theta: Sequence[float], covariance: Floats
) -> list[Json]:
    """The rows of `by_mesh`, with how far the best θ would have been from `theta`, whose covariance is given."""

    def moved(row: Json, kind: str, nudge: Floats | float = 0.0) -> Floats:
        gradient = np.array(row[f"gradient_{kind}"], dtype=float)
        hessian = np.array(row.get(f"hessian_{kind}", 0 * covariance), dtype=float)
        shift = _theta_shift(parameters, np.array(theta), covariance, gradient + nudge, hessian)
        return np.full(len(theta), np.nan) if shift is None else shift

    def added(row: Json) -> dict[str, Floats]:
        shift, nudges = moved(row, "shift"), np.diag(np.array(row["gradient_shift_se"], dtype=float))
        error = np.sum([np.abs(moved(row, "shift", nudge) - shift) for nudge in nudges], axis=0)
        kept = {"theta_kept": moved(row, "kept")} if "gradient_kept" in row else {}
        return {"theta_shift": shift, "theta_shift_se": error, **kept}

    return [row | {key: plain(value) for key, value in added(row).items()} for row in rows]
