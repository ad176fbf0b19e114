"""The Python reference is made from the docstrings, so each lists its parameters, in NumPy's style."""

import inspect
import re

import pytest

import ubdask

_CALLABLES = {name: getattr(ubdask, name) for name in ubdask.__all__ if not name.endswith(("Error", "__"))}
_METHODS = {
    f"{kind.__name__}.{name}": method
    for kind in (ubdask.Result, ubdask.Run, ubdask.Forecast, ubdask.GaussianField)
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_")
}
# Users are given these, and never make them.
_GIVEN = (ubdask.Result, ubdask.Run, ubdask.Forecast)


def unlisted(thing):
    """An entry is a line of names, with a type or not, above an indented line."""
    text = inspect.getdoc(thing) or ""
    if inspect.isclass(thing):
        text += "\n" + inspect.cleandoc(thing.__init__.__doc__ or "")
    entries = re.findall(r"(?m)^([\w*\\, ]+?)(?: : .*)?\n +\S", text.partition("Parameters\n----------\n")[2])
    names = set(inspect.signature(thing.__init__ if inspect.isclass(thing) else thing).parameters) - {"self"}
    return {name for name in names if not name.startswith("_")} - set(re.findall(r"\w+", " ".join(entries)))


@pytest.mark.parametrize("name", _CALLABLES | _METHODS)
def test_every_parameter_is_described(name):
    thing = (_CALLABLES | _METHODS)[name]
    assert inspect.getdoc(thing)
    assert thing in _GIVEN or not unlisted(thing)


def test_a_parameter_that_is_only_mentioned_is_caught():
    def function(a, b, c):
        """Takes c.

        Parameters
        ----------
        a, b : float
            Not c.
        """

    assert unlisted(function) == {"c"}
