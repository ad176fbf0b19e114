"""Inequalities, starts outside bounds, groups, and cases of the largest size."""

import pickle
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.solvers.pest import tank
from ubdask.errors import InputError
from ubdask.problem.priors import Prior
from ubdask.problem.problem import checked

Z = np.array([[0.3, -1.0, 2.5], [0.1, 1.5, -3.0]])
PREDICTED = tank.DATA + np.array([[0.1], [-0.3], [1.5]]) * [1, 1, 1, 1, -2, 3, 1, 1]
PLAIN = [0, 1, 2, 7]


def loaded(old, new, **options):
    return checked(ubdask.load_problem(tank.write(control=tank.CONTROL.replace(old, new)), **options))


def check_likelihood(problem, excess):
    """`excess` is by how much each of the three flows breaks its inequality."""
    noise, theta = problem.noise, problem.named([2.0, 0.5])
    assert problem.names == ("weight_heads", "weight_regul")
    wanted = np.zeros(PREDICTED.shape)
    wanted[:, PLAIN] = stats.norm.logpdf(PREDICTED[:, PLAIN], tank.DATA[PLAIN], 1 / np.array([20, 20, 10, 1.5]))
    wanted[:, 3:6] = -0.5 * (2 * excess) ** 2
    np.testing.assert_allclose(noise.pointwise(PREDICTED, tank.DATA, theta), wanted)

    def total(predicted):
        return noise.log_likelihood(noise.statistic(predicted, tank.DATA), tank.DATA, theta)

    np.testing.assert_allclose(total(PREDICTED), wanted.sum(axis=1))
    slopes = [(total(PREDICTED + step) - total(PREDICTED - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    np.testing.assert_allclose(noise.slope(PREDICTED, tank.DATA, theta).T, slopes, atol=1e-5)
    np.testing.assert_allclose(noise.squares(PREDICTED, tank.DATA, theta)[:, 3:6], (2 * excess) ** 2)
    assert noise.counted(8).tolist() == (tank.WEIGHTS > 0).tolist()


@pytest.mark.parametrize(
    ("group", "sign"), [("less_than", 1), ("L_flows", 1), (">@flows", 1), ("GreaterThan", -1), ("g_", -1), ("<@", -1)]
)
def test_an_inequality_counts_only_where_it_is_broken(group, sign):
    problem = loaded("2.0 flows", f"2.0 {group}")
    check_likelihood(problem, np.maximum(sign * (PREDICTED - tank.DATA)[:, 3:6], 0))
    assert any("Inequalities: q1, q2, q3" in note for note in problem.source["notes"])
    assert len(loaded("2.0 flows", f"2.0 {group}", ignore="inequalities").names) == 3


def test_columns_give_an_inequality_one_limit_or_two():
    start, end = tank.CONTROL.index("* observation data"), tank.CONTROL.index("* model command")
    rows = [line.replace(" ", ",") for line in tank.CONTROL[start:end].splitlines()[1:]]
    limits = [",,"] * 3 + [",10.4,", ",,12.5", ",14,15", ",,"]
    tank.write()
    table = ["obsnme,obsval,weight,obgnme,greater_than,less_than", *map(str.__add__, rows, limits)]
    Path("case/obs.csv").write_text("\n".join(table))
    problem = loaded(tank.CONTROL[start:end], "* observation data external\nobs.csv\n")
    flows = PREDICTED[:, 3:6]
    check_likelihood(problem, flows - np.clip(flows, [10.4, -np.inf, 14], [np.inf, 12.5, 15]))
    assert any("residual of q3 is from its limit" in note for note in problem.source["notes"])


def test_a_start_outside_its_bounds_is_a_note():
    problem = loaded("2.0 1.0 5.0", "60.0 1.0 5.0")
    np.testing.assert_allclose(problem.prior.transform(Z)[1], stats.truncnorm.ppf(stats.norm.cdf(Z[1]), -4, 0, 5))
    assert any("initial value of s is outside" in note for note in problem.source["notes"])
    assert loaded("c fixed factor 4.0 1.0 9.0", "c log factor 4.0 4.0 4.0").unknown_names == ("k", "s")


def test_the_groups_are_the_cases_own():
    problem = loaded("5.0 all", "5.0 Storage")
    assert {name: at.tolist() for name, at in problem.unknown_groups.items()} == {"all": [0], "storage": [1]}
    groups = {name: at.tolist() for name, at in problem.observation_groups.items()}
    assert groups == {"heads": [0, 1, 2], "flows": [3, 4, 5], "future": [6], "regul": [7]}


@pytest.mark.parametrize("options", [{}, {"parcov": "m.csv"}, {"prior": {"s": stats.gamma(2)}}])
def test_a_priors_gradient_and_density_are_those_of_its_map(options):
    Path("m.csv").write_text(",s,k\ns,0.25,0.3\nk,0.3,1\n")
    prior = loaded("", "", **options).prior
    jacobians = Prior.pull_back(prior, Z, np.eye(2)[:, None])
    np.testing.assert_allclose(prior.pull_back(Z, np.eye(2)[:, None]), jacobians, rtol=1e-6, atol=1e-9)
    wanted = stats.norm.logpdf(Z).sum(axis=0) - np.log(np.linalg.det(jacobians.transpose(1, 0, 2)))
    assert np.ptp(prior.log_density(prior.transform(Z)) - wanted) < 1e-6


def wide_case(size):
    Path("in.tpl").write_text("ptf ~\n" + "".join(f"~ p{at:<12} ~\n" for at in range(size)))
    Path("out.ins").write_text("pif ~\nl1 !last!\n")
    rows = "".join(f"p{at} log factor 1 0.01 100 g{at % 7} 1 0 1\n" for at in range(size))
    Path("wide.pst").write_text(
        f"pcf\n* parameter data\n{rows}* observation data\nlast 1 1 heads\n* model command line\ntail -1 in > out\n"
        "* model input\nin.tpl in\n* model output\nout.ins out\n"
    )
    return "wide.pst"


@pytest.mark.system
def test_the_most_parameters_load_and_solve_and_one_more_is_refused():
    problem = checked(ubdask.load_problem(wide_case(100_000)))
    u = problem.prior.transform(np.ones((100_000, 1)))[:, 0]
    wanted = 10 ** stats.truncnorm.ppf(stats.norm.cdf(1), -2, 2)
    assert problem.solver.forward.function(u, 0) == pytest.approx([wanted])
    with pytest.raises(InputError, match="100,001 adjustable parameters, and the limit is 100,000"):
        ubdask.load_problem(wide_case(100_001))


def test_a_covariance_of_blocks_is_never_dense():
    size = 1000
    entries = [(row, column, 0.01 if row == column else 0.006) for row in range(size) for column in (row, row ^ 1)]
    names = "".join(f"p{at:<199}" for at in range(size)).encode()
    head = np.array([size, size, len(entries)], "<i4").tobytes()
    Path("prior.jcb").write_bytes(head + np.array(entries, "<i4,<i4,<f8").tobytes() + 2 * names)
    prior = checked(ubdask.load_problem(wide_case(size), parcov="prior.jcb")).prior
    assert len(pickle.dumps(prior)) < 300 * size
    np.testing.assert_allclose(np.log10(prior.transform(np.ones((size, 1))))[-2:, 0], [0.1, 0.06 + 0.08])
