"""PESTPP-IES's ensembles, as pyEMU writes them: as a prior, and as solves to reuse."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ubdask
from tests.solvers.pest import tank
from ubdask.errors import InputError
from ubdask.problem.priors import cautions_of
from ubdask.problem.problem import checked
from ubdask.store.reader import StoreReader

pytestmark = pytest.mark.filterwarnings("ignore")
SCALED = np.random.default_rng(0).multivariate_normal([1.2, 2.6], [[0.02, 0.012], [0.012, 0.03]], 30)
MEMBERS = pd.DataFrame({"s": SCALED[:, 1], "c": 4.0, "k2": 3 * 10 ** SCALED[:, 0], "k": 10 ** SCALED[:, 0]})
OBSERVATIONS = ["h1", "h2", "h3", "q1", "q2", "q3", "later"]


def loaded(file="prior.csv", more="", **options):
    return checked(ubdask.load_problem(tank.write(control=tank.CONTROL + f"++ies_par_en({file}) {more}\n"), **options))


def moments(problem):
    u = problem.prior.transform(np.hstack([np.zeros((2, 1)), np.eye(2)]))
    scaled = np.array([np.log10(u[0]), u[1]])
    root = scaled[:, 1:] - scaled[:, :1]
    return np.column_stack([scaled[:, 0], root @ root.T])


def said(problem):
    return " ".join([*problem.source["notes"], *cautions_of(problem.prior)])


@pytest.mark.parametrize("form", ["csv", "jcb", "bin", "older.jcb", "turned.csv"])
def test_an_ensemble_is_the_prior_in_each_format(form):
    pyemu, path = pytest.importorskip("pyemu"), f"case/prior.{form}"
    table = pd.concat([MEMBERS, pd.DataFrame([[2.0, 4.0, 30.0, 10.0]], ["BASE"], MEMBERS.columns)])
    ensemble = pyemu.ParameterEnsemble(pyemu.Pst(tank.write()), table)
    if form == "older.jcb":
        pyemu.Matrix.from_dataframe(table).to_binary(path)
    elif form == "turned.csv":
        table.T.to_csv(path)
    else:
        (ensemble.to_csv if form == "csv" else ensemble.to_binary)(path)
    problem = loaded(f"PRIOR.{form}")
    np.testing.assert_allclose(moments(problem), np.column_stack([SCALED.mean(axis=0), np.cov(SCALED.T)]), rtol=1e-6)
    assert f"30 realisations of prior.{form}, without base" in said(problem) and not cautions_of(problem.prior)
    if not form.endswith("csv"):
        Path(path).write_bytes(Path(path).read_bytes()[:-3])
        with pytest.raises(InputError, match="damaged"):
            loaded(f"prior.{form}")


def test_which_of_an_ensemble_and_a_covariance_is_the_prior():
    Path("m.csv").write_text(",k,s\nk,0.01,0\ns,0,0.0025\n")
    of_covariance, of_bounds = [[1, 0.01, 0], [2, 0, 0.0025]], moments(checked(ubdask.load_problem(tank.write())))
    missing = loaded(more="parcov(m.csv)")
    assert "prior.csv, is not there" in said(missing) and not cautions_of(missing.prior)
    np.testing.assert_allclose(moments(missing), of_covariance, atol=1e-12)
    assert "--set ensemble=FILE" in cautions_of(loaded().prior)[0]
    with pytest.raises(InputError, match="no such file"):
        loaded(ensemble="mine.csv")
    MEMBERS.to_csv("case/prior.csv")
    np.testing.assert_allclose(moments(loaded(more="parcov(m.csv)"))[:, 0], SCALED.mean(axis=0))
    np.testing.assert_allclose(moments(loaded(parcov="m.csv")), of_covariance, atol=1e-12)
    for options in ({"ensemble": "none"}, {"ignore": "ies_par_en"}):
        np.testing.assert_allclose(moments(loaded(**options)), of_bounds)
    MEMBERS[["k"]].to_csv("case/prior.csv")
    mixed = [[SCALED[:, 0].mean(), SCALED[:, 0].var(ddof=1), 0], of_covariance[1]]
    np.testing.assert_allclose(moments(loaded(more="parcov(m.csv)")), mixed, atol=1e-9)


@pytest.mark.parametrize(
    ("table", "caution"),
    [
        (MEMBERS.assign(s=2.0), "lacks or never varies s"),
        (MEMBERS.assign(c=MEMBERS.s), "fixed parameters c"),
        (MEMBERS.assign(s=[7.0, *MEMBERS.s[1:]]), "1 value beyond a bound"),
    ],
)
def test_what_an_ensemble_does_not_give_is_a_warning(table, caution):
    table.to_csv("prior.csv")
    assert [caution in each for each in cautions_of(loaded().prior)] == [True]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (MEMBERS[:2], "2 realisations, and a prior needs 3"),
        (MEMBERS.rename(columns={"k2": "k3"}), "k3, which is no parameter"),
        (MEMBERS.rename(columns={"k2": "K"}), "names k twice"),
        (MEMBERS.add_prefix("x"), "names no parameter"),
        (MEMBERS.assign(s=np.nan), "line 2: an entry must be a number"),
        (-MEMBERS, "within their bounds"),
    ],
)
def test_an_ensemble_that_is_amiss_is_refused(table, message):
    table.to_csv("prior.csv")
    with pytest.raises(InputError, match=message):
        loaded()


def test_a_result_says_where_its_prior_falls_short():
    prior = [ubdask.Ensemble(np.random.default_rng(0).standard_normal((3, 4)))]
    problem = ubdask.Problem(lambda u: u[:, :2], prior, [0.0, 0.1], exact=True, theta=1.0)
    assert any("only 2 directions" in each for each in ubdask.estimate(problem, samples=8, seed=1).warnings)


def write_run(iteration, members, digits=6, shift=0.0):
    """As PESTPP-IES leaves it. The first realisation has failed, and the others came back in another order."""
    os.makedirs("master", exist_ok=True)
    outputs = pd.DataFrame(tank.outputs(members.k.values, members.s.values)[:, :7], members.index, OBSERVATIONS)
    outputs["h2"] += shift
    for kind, table in (("par", members), ("obs", outputs[:0:-1])):
        table.to_csv(f"master/tank.{iteration}.{kind}.csv", index_label="real_name", float_format=f"%.{digits}g")


def offered(place):
    return checked(ubdask.load_problem(tank.write())).solver.forward.function._earlier_solves(place)


def smooth(u):
    return tank.outputs(*u)


def is_allowed(found, u, before, solve):
    return (np.abs(solve(u) - before) <= found.leeway(u, before, solve(u), solve)).all()


def test_a_solver_that_jumps_with_the_last_digit_is_still_known_again():
    def loosely_converged(u):
        return smooth(u) + np.random.default_rng(u.view(np.uint32)).uniform(-1e-3, 1e-3, 8)

    write_run(0, MEMBERS)
    found = offered("master")
    for u, before in zip(found.inputs, found.outputs, strict=True):
        assert [is_allowed(found, u.copy(), before + shift, loosely_converged) for shift in (0, 0.1)] == [1, 0]


@pytest.mark.parametrize("digits", [6, 20])
def test_realisations_are_paired_by_name_and_judged_by_their_digits(digits):
    write_run(0, MEMBERS[:20], digits)
    write_run(1, MEMBERS[20:].assign(c=[4.0] * 9 + [5.0]), digits)
    Path("master/tank.obs+noise.csv").write_text("not this")
    found = offered("master")
    np.testing.assert_allclose(found.inputs, MEMBERS[["k", "s"]].drop([0, 20, 29]), rtol=1e-5)
    np.testing.assert_allclose(found.outputs, tank.outputs(*found.inputs.T), atol=2e-4)
    assert "1 realisation of" in found.notes[0]
    for u, before in zip(found.inputs, found.outputs, strict=True):
        assert [is_allowed(found, u, before + shift, smooth) for shift in (0, 3e-3 if digits == 6 else 1e-4)] == [1, 0]
    assert len(offered("master/tank.0.obs.csv").inputs) == 19 and offered("case") is None
    os.remove("master/tank.0.obs.csv")
    with pytest.raises(InputError, match=r"a \.par and an \.obs file"):
        offered("master/tank.0.par.csv")


@pytest.mark.system
def test_a_run_reuses_them_unless_the_model_was_another():
    write_run(0, MEMBERS)
    result = ubdask.estimate(tank.write(), solves=60, tolerance=0.1, seed=1, reuse="master", store="run")
    assert result.posterior_mean == pytest.approx(tank.exact()[1:3], rel=5e-3)
    assert len(StoreReader("run").table("solves")["level"]) >= result.solves + 28
    write_run(0, MEMBERS, shift=0.01)
    with pytest.raises(InputError, match=r"solver was another.*h2"):
        ubdask.estimate(tank.write(), solves=60, seed=1, reuse="master/tank.0.par.csv")
