"""Notices a quantity that calls a solver: a run evaluates it at every particle, and counts none of those solves."""

from ubdask.problem.calls.ledger import Ledger

# With less in all, the time may be that of a first call, which imports or compiles.
_LEAST_SECONDS, _LEAST_ROWS = 2.0, 32
_SLOW = (
    "quantity {name} takes as long as a slow solve, and a run evaluates it at many points that it does not count as "
    "solves. If it calls a solver, leave it out and forecast it from the finished run with `ubdask predict` or "
    "ubdask.predict, which takes few solves, counts them and removes their mesh bias"
)


def about_slow_quantities(ledger: Ledger, slow_seconds: float) -> list[str]:
    return [
        _SLOW.format(name=name)
        for name, rows in ledger.quantity_rows.items()
        if rows >= _LEAST_ROWS and ledger.quantity_seconds[name] >= max(_LEAST_SECONDS, rows * slow_seconds)
    ]
