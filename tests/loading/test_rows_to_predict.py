"""Rows of a data file that have inputs and no observation."""

from pathlib import Path

import numpy as np
import pytest

import ubdask
from ubdask import InputError
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

RUN_FILE = """
forward = "model.py:line"
exact = true
quantities = { later = "predicted[3]" }
data = { file = "y.csv", inputs = ["t"], sd = "error", missing = "%s" }
[[prior]]
distribution = "norm"
"""


def load(rows="1,2,0.5\n2,NA,\n3,5,1\n10,,\n", missing="predict"):
    Path("model.py").write_text("def line(u, t):\n    return u * t\n")
    Path("y.csv").write_text(f"t,y,error\n{rows}")
    Path("run.toml").write_text(RUN_FILE % missing)
    return ubdask.load_problem("run.toml")


def test_the_model_gets_every_row_and_the_likelihood_the_observed_ones():
    found = Target(checked(load()), [1.0]).evaluate(np.array([[1.5]]), 0)
    assert found.quantities.tolist() == [[15.0]]
    assert found.log_weight[0] == pytest.approx(-0.5 * (1 + 0.25) - np.log(0.5 * 2 * np.pi))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "1,2,1\n,3,1\n"}, "data row 2 has no t, .* lacks its y"),
        ({"rows": "1,2,1\n2,3,\n"}, "data row 2 has no error"),
        ({"rows": "1,,1\n2,NA,1\n"}, "every row has a missing value"),
        ({"missing": "skip"}, '"predict" keeps them'),
        ({"missing": "forecast"}, '"refuse", "skip" or "predict"'),
    ],
)
def test_what_cannot_be_predicted_is_refused(options, message):
    with pytest.raises(InputError, match=message):
        load(**options)


def test_a_built_in_problem_predicts_too():
    Path("y.csv").write_text("x,y\n0.25,1\n0.5,\n0.75,2\n")
    problem = ubdask.load_problem("toy", "y.csv", missing="predict")
    assert problem.data.tolist() == [1, 2] and checked(problem).noise.counted(3).tolist() == [True, False, True]
