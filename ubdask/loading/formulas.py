"""A quantity that a run file gives as arithmetic, such as `log(2) / rate`."""

import ast
import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np

from ubdask.arrays import Floats
from ubdask.errors import InputError
from ubdask.problem.calls.signatures import signature_of
from ubdask.wording import suggestion

_FUNCTIONS = {name: getattr(np, name) for name in ("abs", "sqrt", "exp", "log", "log10", "sin", "cos", "tan")}
_OPERATORS = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.UAdd, ast.USub, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_NODES = (
    ast.Expression,
    ast.BinOp,
    ast.UnaryOp,
    ast.Compare,
    ast.Call,
    ast.Subscript,
    ast.Name,
    ast.Load,
    ast.Constant,
)


def numbered(places: Mapping[str, range]) -> dict[str, int]:
    """A name for each unknown. Those of a prior of several end in _0, _1, and so on."""
    return {
        name if len(rows) == 1 else f"{name}_{number}": row
        for name, rows in places.items()
        for number, row in enumerate(rows)
    }


class Formula:
    """`places` has the positions in `u` of each named prior."""

    def __init__(self, name: str, text: str, places: Mapping[str, range]):
        self._name, self._text = name, text
        self._places: dict[str, Any] = {key: list(rows) for key, rows in places.items()}
        self._places |= numbered(places)
        try:
            nodes = list(ast.walk(ast.parse(text, mode="eval")))
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise self._refusal("is not arithmetic") from None
        known = [*self._places, "u", "predicted", "pi", *_FUNCTIONS]
        for node in nodes:
            if isinstance(node, ast.BitXor):
                raise self._refusal("has ^, and a power is written **")
            if not isinstance(node, _NODES + _OPERATORS) or not isinstance(
                getattr(node, "value", 0), int | float | ast.AST
            ):
                raise self._refusal(f"may have only numbers, names, + - * / ** < > and {', '.join(_FUNCTIONS)}")
            if isinstance(node, ast.Name) and node.id not in known:
                raise self._refusal(f"has {node.id}, which is no prior's name{suggestion(node.id, known)}")
            if isinstance(node, ast.Compare) and node is not nodes[1]:  # NumPy's True + True is True
                raise self._refusal("may compare only its two sides, as in k > 5")
            if isinstance(node, ast.Call) and len(node.args) != 1:  # NumPy would write to a second
                raise self._refusal("must give each function one argument")
        self._predicts = any(isinstance(node, ast.Name) and node.id == "predicted" for node in nodes)

    def _refusal(self, fault: str) -> InputError:
        return InputError(f"the quantity {self._name}, {self._text!r:.120}, {fault}")

    @property
    def __signature__(self) -> inspect.Signature:
        return signature_of(("u", "predicted") if self._predicts else ("u",), ())

    def __call__(self, u: Floats, predicted: Floats | None = None) -> Floats:
        names = {"pi": np.pi, "u": u.T, "predicted": np.transpose([] if predicted is None else predicted)}
        names |= {name: u.T[rows] for name, rows in self._places.items()}
        return np.asarray(eval(self._text, {"__builtins__": {}, **_FUNCTIONS}, names), dtype=float)

    def try_out(self, unknowns: int, observations: int, skips_rows: bool = False) -> None:
        rows = 2
        try:
            with np.errstate(all="ignore"):
                shape = self(np.ones((rows, unknowns)), np.broadcast_to(1.0, (rows, observations))).shape
        except (ArithmeticError, LookupError, TypeError, ValueError) as error:
            is_past_the_rows = skips_rows and self._predicts and isinstance(error, IndexError)
            hint = '. missing = "skip" leaves out the rows with gaps, and "predict" keeps them' * is_past_the_rows
            raise self._refusal(f"cannot be worked out: {error}{hint}") from None
        if shape != (rows,):
            raise self._refusal("must be one number that depends on the unknowns. Pick one of several as k[0]")
