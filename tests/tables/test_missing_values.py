"""Rows with a gap are refused with the way out, or left out on request."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

import ubdask
from tests.support import exact
from ubdask import InputError
from ubdask.problem.problem import checked
from ubdask.tables.columns import read_columns


def write(kind, gap):
    rows = [[0.25, 25], [0.5, gap], [0.75, 30]]
    if kind == "npy":
        np.save("data.npy", np.array(rows, dtype=float))
    elif kind == "xlsx":
        book = openpyxl.Workbook()
        for row in [["x", "y"], *rows]:
            book.active.append(row)
        book.save("data.xlsx")
    else:
        Path("data.csv").write_text("".join(f"{x},{y}\n" for x, y in [["x", "y"], *rows]))
    return f"data.{kind}"


@pytest.mark.parametrize(
    ("kind", "gap"), [*(("csv", gap) for gap in ("", "NaN", "NA", "#N/A", "-")), ("xlsx", None), ("npy", np.nan)]
)
def test_a_gap_is_refused_or_skipped(kind, gap, caplog):
    path = write(kind, gap)
    with pytest.raises(InputError, match='missing="skip"'):
        read_columns(path, ["x", "y"])
    assert ubdask.load_problem("elliptic", path, missing="skip").data.tolist() == [25, 30]
    assert read_columns(path, ["x", "y"], "skip")["x"].tolist() == [0.25, 0.75] and "left out 1 row" in caplog.text


@pytest.mark.parametrize(("kind", "fault"), [("csv", "inf"), ("csv", "2o"), ("csv", "1e999"), ("npy", np.inf)])
def test_a_fault_is_no_gap(kind, fault):
    with pytest.raises(InputError, match="number"):
        read_columns(write(kind, fault), ["x", "y"], "skip")


def test_a_pumping_test_may_start_at_time_0():
    table = np.vstack([[25, 0, 0], [80, 0, 0.01], exact.shipped("pumping").T])
    np.savetxt("well.csv", table, delimiter=",", header="distance_m,time_min,drawdown_m", comments="")
    problem = checked(ubdask.load_problem("pumping", "well.csv", rate=500))
    predicted = problem.solver(np.log([[350, 4e-4]]), 1, {})[0]
    assert problem.data.tolist() == table[1:, 2].tolist() and predicted[0] == 0 < predicted[1]
