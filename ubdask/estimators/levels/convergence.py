"""What the solves on finer levels say of the limit: how fast the steps shrink, and what extrapolation may miss."""

from typing import NamedTuple

import numpy as np

from ubdask.arrays import Floats
from ubdask.estimators.archive import Solves
from ubdask.estimators.levels.richardson import FIRST_ORDER, jump_shares
from ubdask.estimators.outputs import Layout, normalise, summarise
from ubdask.estimators.pilot_moments import PilotMoments
from ubdask.estimators.solves import solving_by
from ubdask.estimators.surrogates.process.emulator import Emulator
from ubdask.estimators.surrogates.process.training import Trained
from ubdask.problem.density.target import Target

# Levels converge steadily if extrapolation misses less than this share of each of the last few steps.
_STEADY_MISS, _RECENT = 0.25, 4
# Two steps alone cannot test their own ratio, so this share of the second is in doubt.
_UNTESTED_SHARE = 0.1
# A solver that refines its tolerance, as an ODE's does, falls by more than this at each level. No mesh does.
_FAST_FALL = 25.0
# Uneven steps are taken to shrink no faster than this, and no slower than a first-order solver's.
_FASTEST_UNEVEN = 0.35
# In units of the noise: smaller steps are rounding.
_NEGLIGIBLE = 1e-7
_NOT_SHRINKING = 0.8
# A level is useless if the step from it varies over the prior by this share of what the solver itself does.
_USELESS = 0.5


class Extrapolation(NamedTuple):
    """`error` is how far each output may be off for the levels beyond the top, and shrinks by `decay` a level."""

    error: Floats
    decay: float
    is_steady: bool = True
    stalls: bool = False
    stands_still: bool = False


def outputs_with(model: Target, emulator: Emulator, z: Floats, shift: Floats | float) -> Floats:
    """From equally weighted draws `z` of `model`, the outputs if `shift` were added to its predictions."""
    moved = solving_by(
        model, lambda u, level, theta: emulator.scale.shifted(model.solve(u, 0, theta), shift + np.zeros(1))
    )
    found, drawn_by = moved.evaluate(z, 0), np.nan_to_num(model.weigh(z, 0).log_weight, neginf=0.0)
    weights, log_evidence = normalise((found.log_weight - drawn_by)[None])
    return summarise(found, weights, log_evidence)[0]


def _effect(model: Target, emulator: Emulator, z: Floats, moments: PilotMoments, shifts: list[Floats]) -> Floats:
    """The largest on each output. One output's can be small by chance, so each has at least the usual one."""
    layout, plain = Layout.of(model.problem), outputs_with(model, emulator, z, 0.0)
    changes = np.nan_to_num([np.abs(outputs_with(model, emulator, z, shift) - plain) for shift in shifts], nan=1e100)
    largest, scales = np.minimum(changes.max(axis=0), 1e100), moments.all_scales(layout)
    usual = np.sqrt(np.mean((largest / moments.scales)[np.isfinite(moments.scales)] ** 2))
    return np.maximum(largest, usual * scales / 2)


def extrapolate(model: Target, trained: Trained, z: Floats, moments: PilotMoments) -> Extrapolation:
    """From the last steps, or from an earlier jump if that leaves more."""
    found, sizes = _from_last_steps(model, trained, z, moments), np.linalg.norm(trained.step_means, axis=-1)
    if trained.emulator.top == trained.emulator.finest or len(trained.steps) < 2:
        return found
    shares = jump_shares(sizes) * (sizes[1:] > _NEGLIGIBLE)
    if not (shifts := [share * miss for share, miss in zip(shares, trained.misses[1:], strict=True) if share]):
        return found
    hidden, evidence = _effect(model, trained.emulator, z, moments, shifts), Layout.of(model.problem).log_evidence
    if hidden[evidence] > found.error[evidence]:
        found = found._replace(decay=FIRST_ORDER, is_steady=False)
    return found._replace(error=np.maximum(found.error, hidden))


def _from_last_steps(model: Target, trained: Trained, z: Floats, moments: PilotMoments) -> Extrapolation:
    emulator, steps = trained.emulator, trained.step_means
    sizes, misses = np.linalg.norm(steps, axis=-1), np.linalg.norm(trained.misses, axis=-1)
    if emulator.top == emulator.finest or not steps:
        return Extrapolation(np.zeros_like(moments.typical), FIRST_ORDER)
    if sizes[-_RECENT:].max() < _NEGLIGIBLE:
        return Extrapolation(np.zeros_like(moments.typical), FIRST_ORDER, stands_still=not sizes.any())
    recent = slice(max(1, len(steps) - _RECENT), None)
    if emulator.ratio and (misses[recent] <= _STEADY_MISS * sizes[recent]).all():
        shifts = [trained.misses[-1], *([_UNTESTED_SHARE * steps[-1]] if len(steps) == 2 else [])]
        # Misses that shrink more slowly than the steps are an error of lower order, which will take over.
        slower = min(misses[-1] / (misses[-2] + 1e-300), FIRST_ORDER) if len(steps) > 2 else 0.0
        tail = max(emulator.ratio, slower / (1 - slower)) / (1 - emulator.ratio)
        error = _effect(model, emulator, z, moments, [tail * shift for shift in shifts])
        return Extrapolation(error, float(max(emulator.ratio, slower)))
    if len(steps) > 2 and sizes[-1] and (_FAST_FALL * sizes[-2:] < sizes[-3:-1]).all():
        return Extrapolation(_effect(model, emulator, z, moments, steps[-1:]), 1 / _FAST_FALL)
    onward = np.maximum.accumulate(sizes[::-1])[::-1][-_RECENT - 1 :]
    observed = (onward[-1] / onward[0]) ** (1 / max(len(onward) - 1, 1))
    decay = float(np.clip(np.sqrt(FIRST_ORDER * observed), _FASTEST_UNEVEN, FIRST_ORDER))
    unforeseen = trained.misses[1:] if emulator.ratio and len(steps) > 2 else steps
    shifts = [each * decay**back for back, each in enumerate(unforeseen[::-1][:_RECENT])]
    error = _effect(model, emulator, z, moments, shifts)
    return Extrapolation(error, decay, is_steady=False, stalls=len(steps) >= _RECENT and observed > _NOT_SHRINKING)


def is_too_coarse(solved: Solves, level: int) -> bool:
    """Whether the next level solves where this one mostly fails, or tells a wholly different story."""
    coarse = dict(zip(solved.keys(), solved.outputs, strict=True))
    finer = solved.select((solved.level == level + 1) & solved.succeeded)
    pairs = [
        (coarse[level, key], row)
        for (_, key), row in zip(finer.keys(), finer.outputs, strict=True)
        if (level, key) in coarse
    ]
    if len(pairs) < 3:
        return False
    below, above = np.clip(pairs, -1e100, 1e100).transpose(1, 0, 2)
    if (usable := np.isfinite(below).all(axis=1)).mean() < 0.5:
        return True
    steps, values = (np.diff(rows[usable], axis=0) for rows in (above - below, above))
    return bool(np.median(np.linalg.norm(steps, axis=1) / (np.linalg.norm(values, axis=1) + 1e-300)) > _USELESS)
