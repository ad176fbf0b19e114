"""An ordinary differential equation as a problem's `forward`, from its right-hand side alone."""

import inspect
from collections.abc import Callable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ubdask.arrays import Floats
from ubdask.errors import InputError, SolverError
from ubdask.problem.calls.solver import name_point
from ubdask.solvers import ode_steps

# Each level doubles the steps, until rounding leaves nothing to gain.
_FIRST_TOLERANCE, _LAST_TOLERANCE = 1e-4, 1e-12
_MOST_STEPS, _LAST_LEVEL = 20_000, 6
_NUMBERS_AT_ONCE = 2**16


class ODE:
    """The solution of `y' = rhs(t, y, u)` at `times`, with shape (times, states), to a tolerance of 1e-4 / 32**level.

    The functions given here work on many solves at once: `t`, and each `y[i]` and `u[j]`, is an array with an entry
    for each. So write them as for one solve, with NumPy's functions. Further arguments name components of θ.

    rhs: `rhs(t, y, u)` gives a list with the rate of change of each state.
    times: when the data were taken, in any order.
    initial: the states at `start`, or `initial(u)` giving them.
    start: the time of `initial`. It may be left out if `times` begin at 0.
    observe: the number of the state that is measured, a list of such, or `observe(y, u)`. By default all are.
    stiff: True for an implicit method.
    """

    def __init__(
        self,
        rhs: Callable[..., Any],
        times: ArrayLike,
        initial: ArrayLike | Callable[..., Any],
        *,
        start: float | None = None,
        observe: int | Sequence[int] | Callable[..., Any] | None = None,
        stiff: bool = False,
    ):
        given = _numbers(times, "times")
        if start is None and given.min() != 0:
            raise InputError(f"the times begin at {given.min():g}, so give start=, the time of the initial state")
        begin = _numbers(0.0 if start is None else start, "start")
        if len(begin) > 1 or given.min() < begin[0]:
            raise InputError(f"start must be one number, no later than the first time, {given.min():g}")
        self._times, places = np.unique(np.concatenate([begin, given]), return_inverse=True)
        self._places, self._stiff = places[1:], bool(stiff)
        self._rhs = _Part(rhs, "rhs", ("t", "y", "u"))
        self._initial = _Part(initial, "initial", ("u",)) if callable(initial) else _numbers(initial, "initial")
        self._observe = _Part(observe, "observe", ("y", "u")) if callable(observe) else _indices(observe)

    @property
    def __signature__(self) -> inspect.Signature:
        parts = [part for part in (self._rhs, self._initial, self._observe) if isinstance(part, _Part)]
        leading = [inspect.Parameter(name, inspect.Parameter.POSITIONAL_OR_KEYWORD) for name in ("u", "level")]
        further = {argument.name: argument for part in parts for argument in part.further}
        return inspect.Signature([*leading, *further.values()])

    def __call__(self, u: ArrayLike, level: int, **theta: Any) -> Floats:
        """The outputs for one point, or for each row of an array of points."""
        points = np.asarray(u, dtype=float)
        rows = np.atleast_2d(points)
        # A trial step may overflow, and is then refused.
        with np.errstate(all="ignore"):
            initial = self._initial_states(rows.T, theta)
            count = max(1, _NUMBERS_AT_ONCE // len(initial) ** (1 + self._stiff))
            parts = [slice(first, first + count) for first in range(0, max(len(rows), 1), count)]
            found = np.concatenate([self._solve(initial[:, part], rows[part], int(level), theta) for part in parts])
        return found if points.ndim > 1 else found[0]

    def _initial_states(self, u: Floats, theta: dict[str, Any]) -> Floats:
        if isinstance(self._initial, _Part):
            return self._initial(theta, u)
        return np.repeat(self._initial[:, None], u.shape[1], axis=1)

    def _solve(self, initial: Floats, rows: Floats, level: int, theta: dict[str, Any]) -> Floats:
        def slope(t: Floats, y: Floats, u: Floats) -> Floats:
            rates = self._rhs(theta, t, y, u)
            if len(rates) != len(y):
                raise InputError(f"rhs gives {len(rates)} rates of change, and the initial state has {len(y)} entries")
            return rates

        u, method = np.ascontiguousarray(rows.T), ode_steps.implicit if self._stiff else ode_steps.explicit
        halvings = min(level, _LAST_LEVEL)
        tolerance = max(_FIRST_TOLERANCE * 2.0 ** (-ode_steps.ORDER * halvings), _LAST_TOLERANCE)
        most = _MOST_STEPS * 2**halvings + 4 * len(self._times)
        try:
            states = ode_steps.integrate(method, slope, initial, u, self._times, tolerance, most)[:, self._places]
        except ode_steps.TooManySteps as stuck:  # the equation has a solution there, so this is never rejected
            advice = "narrow the prior" if self._stiff else "if it is stiff, pass stiff=True"
            raise SolverError(
                f"the ODE had only reached t = {stuck.t:.6g} after {most:,} steps at "
                f"{name_point(rows[stuck.column], level)}: {advice}"
            ) from None
        seen = self._observed(states, u, theta).T
        return seen[..., 0] if seen.shape[-1] == 1 else seen

    def _observed(self, states: Floats, u: Floats, theta: dict[str, Any]) -> Floats:
        if isinstance(self._observe, _Part):
            seen = self._observe(theta, states.reshape(len(states), -1), np.tile(u, states.shape[1]))
            return np.where(np.isfinite(states).all(axis=0), seen.reshape(len(seen), *states.shape[1:]), np.nan)
        if self._observe is not None and not all(-len(states) <= index < len(states) for index in self._observe):
            raise InputError(f"observe is {self._observe}, and the states are numbered from 0 to {len(states) - 1}")
        return states if self._observe is None else states[self._observe]


class _Part:
    """One of the user's functions. It gets the components of θ that it names, and gives an array of rows."""

    def __init__(self, function: Any, role: str, leading: tuple[str, ...]):
        self._function, self._role = function, role
        try:
            signature = inspect.signature(function)
            taken = signature.bind_partial(*leading).arguments
        except ValueError:  # compiled functions may have none
            signature, taken = inspect.Signature(), {}
        except TypeError:
            raise InputError(f"{role} must be a function of ({', '.join(leading)})") from None
        if any(name != meant and name in leading for name, meant in zip(taken, leading, strict=False)):
            raise InputError(f"{role} must take ({', '.join(leading)}) in that order, not ({', '.join(taken)})")
        self.further = [
            argument.replace(kind=argument.KEYWORD_ONLY)
            for name, argument in signature.parameters.items()
            if name not in taken and argument.kind in (argument.POSITIONAL_OR_KEYWORD, argument.KEYWORD_ONLY)
        ]

    def __call__(self, theta: dict[str, Any], *arrays: Floats) -> Floats:
        named = {argument.name: theta[argument.name] for argument in self.further if argument.name in theta}
        # Copies, since some write to their input.
        try:
            given, count = self._function(*(array.copy() for array in arrays), **named), arrays[-1].shape[1]
        except (IndexError, ValueError) as error:
            error.add_note(f"Here u has {len(arrays[-1])} unknowns. Write u[j], not u[:, j], which is a single solve.")
            raise
        entries = given if isinstance(given, list | tuple) or np.ndim(given) > 1 else [given]
        rows = np.empty((len(entries), count))
        try:
            for row, entry in zip(rows, entries, strict=True):
                if entry is None or np.iscomplexobj(entry):
                    raise TypeError
                row[:] = entry
        except (TypeError, ValueError):
            raise InputError(
                f"{self._role} must return a list whose entries are real numbers, or arrays shaped like u[0], "
                f"not {given!r:.80}"
            ) from None
        return rows


def _numbers(given: Any, name: str) -> Floats:
    try:
        numbers = np.atleast_1d(np.array(given, dtype=float))
        if numbers.ndim == 1 and numbers.size and np.isfinite(numbers).all() and np.asarray(given).dtype.kind in "iuf":
            return numbers
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be a finite number or a flat list of them, not {given!r:.80}")


def _indices(observe: Any) -> list[int] | None:
    if observe is None:
        return None
    listed = np.atleast_1d(observe).tolist()
    if not listed or not all(isinstance(index, Integral) and not isinstance(index, bool) for index in listed):
        raise InputError(f"observe must be a state's number, a list of them or a function, not {observe!r:.80}")
    return listed
