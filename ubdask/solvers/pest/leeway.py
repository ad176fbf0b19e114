"""How far a solve may be from PESTPP-IES's record of it, given that neither its files nor a template hold every digit.

An iterative solver may answer a change in a parameter's last digit with a jump as large as its tolerance. So the effect
of those digits is measured, by solving at points that differ only in them.
"""

from collections.abc import Callable

import numpy as np

from ubdask.arrays import Floats

_FEWEST_DIGITS, _MOST_DIGITS, _ROWS_FOR_DIGITS = 4, 15, 32
# Of a value: PEST gives a model single precision unless it is told otherwise.
_LEAST_NUDGE = 1e-7
# So many times the largest move that was measured is allowed, up to this share of an output's sd over the ensemble.
_MOST_NUDGES, _MARGIN, _MOST_SHARE = 3, 4.0, 0.5


class Leeway:
    """`inputs` and `outputs` have a row for each realisation. `field_steps` are the templates' last digits."""

    def __init__(self, inputs: Floats, outputs: Floats, field_steps: Floats):
        self._steps = np.maximum(_last_digits(inputs), field_steps)
        self._ends = inputs.min(axis=0), inputs.max(axis=0)
        self._printing, self._spreads = 2 * _last_digits(outputs), outputs.std(axis=0)

    def __call__(self, u: Floats, before: Floats, now: Floats, solve: Callable[[Floats], Floats]) -> Floats:
        """What each output is allowed. It solves only while `now` seems too far from `before`."""
        allowed, generator = self._printing, np.random.default_rng(0)
        steps, varies = np.maximum(self._steps, _LEAST_NUDGE * np.abs(u)), self._spreads > 0
        for _ in range(_MOST_NUDGES):
            if (np.abs(now - before) <= allowed).all():
                break
            nudged = np.clip(u + steps * generator.choice([-1.0, 1.0], len(u)), *self._ends)
            moves = np.nan_to_num(np.abs(solve(nudged) - now) - self._printing, posinf=0.0)
            # One share for all outputs, since among thousands some will have stayed put by chance.
            share = (moves[varies] / self._spreads[varies]).max(initial=0.0)
            allowed = np.maximum(allowed, 2 * self._printing + min(_MARGIN * share, _MOST_SHARE) * self._spreads)
        return allowed


def _last_digits(values: Floats) -> Floats:
    """Each column's, at its largest value. The numbers show it, even in a binary file."""
    sizes = np.abs(values[:_ROWS_FOR_DIGITS])
    leading = sizes / 10.0 ** np.floor(np.log10(np.where(sizes > 0, sizes, 1.0)))
    digits = np.full(values.shape[1], _MOST_DIGITS)
    for count in range(_MOST_DIGITS - 1, _FEWEST_DIGITS - 1, -1):
        digits[(np.abs(np.round(leading, count - 1) - leading) < 1e-14).all(axis=0)] = count
    largest = np.abs(values).max(axis=0)
    return (largest > 0) * 10.0 ** (np.floor(np.log10(np.where(largest > 0, largest, 1.0))) + 1 - digits)
