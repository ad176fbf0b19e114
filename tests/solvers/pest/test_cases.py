"""A control file is a problem: what it means, and what is refused."""

import re
import tempfile
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.solvers.pest import tank
from tests.support.commands import invoke
from ubdask.errors import InputError, SolverError
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked
from ubdask.solvers.executable.digits import too_few_digits

Z = np.array([[0.3, -1.0, 2.5], [0.1, 1.5, -3.0]])


@pytest.fixture(autouse=True)
def keeps_folders_here(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))


def forward_of(name, **options):
    return checked(ubdask.load_problem(name, **options)).solver.forward.function


def drawn(name, z=Z, **options):
    return checked(ubdask.load_problem(name, **options)).prior.transform(z)


def test_a_case_has_its_own_names_prior_and_weights():
    problem = ubdask.load_problem(tank.write())
    assert (problem.unknown_names, list(checked(problem).quantities)) == (("k", "s"), ["later", "k2"])
    assert problem.names == ("weight_heads", "weight_flows", "weight_regul")
    assert checked(problem).default_theta.tolist() == [1, 1, 1]
    theta = np.array([0.5, 2.0, 1.5])
    found = Target(checked(problem), theta).evaluate(Z, 0)
    cube = stats.norm.cdf(Z)
    k, s = 10 ** stats.truncnorm.ppf(cube[0], -2, 2, 1, 1), stats.truncnorm.ppf(cube[1], -1, 3, 2, 1)
    np.testing.assert_allclose(found.u, [k, s])
    predicted, used = tank.outputs(k, s), tank.WEIGHTS > 0
    np.testing.assert_allclose(found.quantities, [predicted[:, 6], 3 * k])

    def terms(theta):
        return stats.norm.logpdf(tank.DATA[used], predicted[:, used], 1 / (tank.WEIGHTS * theta[tank.GROUPS])[used])

    np.testing.assert_allclose(found.log_weight, terms(theta).sum(axis=1), rtol=1e-7)
    slopes = [(terms(theta + step) - terms(theta - step)).sum(axis=1) / 2e-5 for step in 1e-5 * np.eye(3)]
    np.testing.assert_allclose(found.score, slopes, rtol=1e-6)
    pointwise = checked(problem).noise.pointwise(predicted, tank.DATA, checked(problem).named(theta))
    np.testing.assert_allclose(pointwise, np.insert(terms(theta), 6, 0.0, axis=1))


def test_a_case_from_windows_in_capitals():
    control = tank.CONTROL.upper().replace(
        "AWK -F TANK.AWK TANK.IN > TANK.OUT", r"awk -f .\tank.awk TANK.IN > tank.out"
    )
    control = control.replace("TANK.TPL", r".\TANK.TPL")
    texts = (text.upper().replace("\n", "\r\n") for text in (tank.TEMPLATE, tank.INSTRUCTIONS))
    forward = forward_of(tank.write("case", control.replace("\n", "\r\n"), *texts))
    np.testing.assert_allclose(forward([12, 2.5], 0), tank.outputs(12, 2.5), atol=1e-9)


def test_an_old_output_is_never_read():
    name = tank.write()
    for stale in ("tank.out", "TANK.OUT"):
        Path("case", stale).write_text("HEADS\n" + "  1   1.0000000000\n" * 3 + "flows = 1, 2 and 3\nlater 4\n")
    with pytest.raises(SolverError, match=r"wrote no tank\.out"):
        forward_of(name, command="true")([12, 2.5], 0)


def test_groups_may_be_held_or_pooled():
    name = tank.write()
    assert ubdask.load_problem(name, hold="regul,HEADS").names == ("weight_flows",)
    assert ubdask.load_problem(name, pool=True).names == ("weight", "weight_prior_information")
    assert ubdask.load_problem(name, hold=["regul", "heads", "flows"]).names == ()


def test_a_run_file_lists_levels_and_gives_priors():
    tank.write("coarse", tank.CONTROL.replace("c fixed factor 4.0", "c fixed factor 4.5"))
    tank.write("fine")
    Path("run.toml").write_text(
        'problem = ["coarse/tank.pst", "fine/tank.pst"]\ncost_growth = 9\non_failure = "reject"\n'
        '[[prior]]\nname = "S"\ndistribution = "normal"\nmean = 7\nsd = 2\n'
        '[hyperprior]\nweight_heads = {distribution = "lognorm", s = 1}\n'
    )
    problem = checked(ubdask.load_problem("run.toml"))
    assert (problem.max_level, problem.level_cost(1), problem.solver.on_failure) == (1, 9, "reject")
    assert list(problem.hyperprior_marginals) == ["weight_heads"]
    np.testing.assert_allclose(problem.prior.transform(Z), [drawn("fine/tank.pst")[0], 7 + 2 * Z[1]])
    coarse, fine = (problem.solver.forward.function([12, 2.5], level) for level in (0, 1))
    np.testing.assert_allclose(coarse - fine, [0, 0, 0, 1, 1, 1, 0, 0], atol=1e-9)
    tank.write("coarse", tank.CONTROL.replace("h2 4.95", "h2 4.96"))
    with pytest.raises(InputError, match="differ in observation h2"):
        ubdask.load_problem("run.toml")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("restart estimation", "restart pareto", "the mode pareto is not supported.*ignore=pareto"),
        ("++lambdas(0.1,1)", "* predictions\n-1", r"section \* predictions.* is not supported"),
        ("++lambdas(0.1,1)", "++ies_obs_en(noise.csv)", "the option ies_obs_en is not supported"),
        ("++lambdas(0.1,1)", "++da_weight_cycle_table(w.csv)", "the option da_weight_cycle_table is not supported"),
        ("++lambdas(0.1,1)", "++parcv(prior.cov)", "the option parcv is not supported"),
        ("++lambdas(0.1,1)", "++obscov(noise.cov)", "the option obscov is not supported"),
        ("\nheads\n", "\nheads heads.cov\n", r"covariance matrix heads\.cov"),
        ("lambdas(0.1,1)", "ies_enforce_bounds(false)", "lets parameters leave their bounds"),
        ("lambdas(0.1,1)", "IES_ENFORCE_BOUNDS(0)", "lets parameters leave their bounds"),
        ("lambdas(0.1,1)", "da_enforce_bounds(false)", "lets parameters leave their bounds"),
        ("lambdas(0.1,1)", "ies_drop_conflicts(True)", "leaves out the observations"),
        ("lambdas(0.1,1)", "ies_drop_conflicts(1)", "leaves out the observations"),
        ("lambdas(0.1,1)", "tie_by_group(true)", "ties the parameters"),
        ("lambdas(0.1,1)", "forecasts(absent.txt)", "no observation.*nor a file"),
        ("-0.5 3.0 1", "-0 .5 3.0 1", "line 20: 11 entries"),
        ("h2 4.95", "h2 4 .95", "line 30: 5 entries"),
        ("c fixed factor 4.0 1.0 9.0 all 2.0 1.0 1", "c = 2 * k", "secondary parameter"),
        ("4 7 1 1 4", "4 8 1 1 4", "line 4: NOBS is 8, and the observation data has 7"),
        ("h2 4.95", "h2 4,95", "line 30: OBSVAL must be a number"),
        ("h2 4.95", "h1 4.95", "h1 is listed twice"),
        ("h2 4.95", "h4 4.95", "h2 is no observation"),
        ("4.95 10.0", "4.95 -10.0", "weight of h2"),
        ("10.0 0.1 1000.0", "10.0 0 1000.0", "lower bound must be positive"),
        ("2.0 1.0 5.0", "2.0 5.0 1.0", "lower bound of s, 5, must be below"),
        ("k2 k\n", "k2 c\n", "tied to c"),
        ("log(k)", "k", "log-transformed"),
        ("tank.ins tank.out", "tank.ins C:\\runs\\tank.out", "would share"),
        ("~c  ~", "~d  ~", "'d' is no parameter"),
        ("~s            ~", "2", "no template has a field for s"),
        ("~k            ~", "~k~", "3 characters wide"),
        ("l1 t6 !later!", "", "no instruction reads later"),
        ("l1 t6", "l1 x6", "'x6' is no instruction"),
        ("l1 t6", "t6", "must begin with a line advance"),
    ],
)
def test_what_is_wrong_or_not_supported_is_refused_by_name(old, new, message):
    texts = [text.replace(old, new) for text in (tank.CONTROL, tank.TEMPLATE, tank.INSTRUCTIONS)]
    with pytest.raises(InputError, match=message) as refusal:
        ubdask.load_problem(tank.write("case", *texts))
    if advice := re.search(r"--set '?ignore=([^']+)", str(refusal.value)):
        assert advice[1] in checked(ubdask.load_problem("case/tank.pst", ignore=advice[1])).source["notes"][-1]


def test_the_advice_to_ignore_keeps_what_is_ignored_already():
    name = tank.write(control=tank.CONTROL + "++ies_drop_conflicts(true) obscov(noise.cov)\n")
    with pytest.raises(InputError, match=r"--set ignore=ies_drop_conflicts,obscov$"):
        ubdask.load_problem(name, ignore="ies_drop_conflicts")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("lambdas(0.1,1)", "rand_seed(1)"),
        ("++lambdas(0.1,1)", "* svd assist\nbase.pst\nbase.jco\n1 0 1 1 1"),
        ("++lambdas(0.1,1)", "* predictive analysis\n-1"),
        ("lambdas(0.1,1)", "opt_risk(0.9) mou_generator(de) sqp_num_reals(20) da_num_reals(9) max_run_fail(1)"),
        ("lambdas(0.1,1)", "ies_restart_obs_en(a.csv) ies_use_empirical_prior(true) dpoint(point)"),
        ("lambdas(0.1,1)", "base_jacobian_filename(tank.jcb)"),
        ("lambdas(0.1,1)", "forgive_unknown_args(true)"),
        ("lambdas(0.1,1)", "ies_enforce_bounds(true) ies_drop_conflicts(0) tie_by_group(0)"),
        ("10.0 heads", "10.0 heads the farm's well, depth = 12 m"),
        ("-0.5 3.0 1", "-0.5 3.0 1 storage = S"),
        ("awk -f tank.awk tank.in > tank.out", f'"awk -f tank.awk {" " * 300} tank.in > tank.out"'),
    ],
)
def test_what_does_not_change_the_problem_is_passed_over(old, new):
    plain = checked(ubdask.load_problem(tank.write("plain")))
    other = checked(ubdask.load_problem(tank.write(control=tank.CONTROL.replace(old, new))))
    assert other.names == plain.names
    ours, theirs = (Target(each, [1, 2, 3]).evaluate(Z, 0).log_weight for each in (plain, other))
    assert ours.tolist() == theirs.tolist()


def test_forecasts_may_be_listed_in_a_file():
    name = tank.write(control=tank.CONTROL + "++forecasts(Wanted.txt)\n")
    Path("case/Wanted.txt").write_text("# to report\nQ1, h2\n\nq3\n")
    assert list(checked(ubdask.load_problem(name)).quantities) == ["q1", "h2", "q3", "later", "k2"]
    Path("mine.txt").write_text("h1\n")
    assert list(checked(ubdask.load_problem(name, forecasts="mine.txt")).quantities) == ["h1", "later", "k2"]


@pytest.mark.parametrize(
    ("old", "new", "warning"),
    [
        ("", "", None),
        ("%15.10f", "%15.2f", None),
        ("%15.10f", "%15.1f", "group = heads in steps of 0.1, and its noise is 0.1"),
        ("~s            ~", "~s  ~", None),
        ("~s            ~", "~s~", "s reaches the program in steps of 0.2"),
    ],
)
def test_too_few_digits_are_named(old, new, warning):
    instructions = tank.INSTRUCTIONS.replace("(h3)10:12", "(h3)10:18")
    name = tank.write(
        "case", tank.CONTROL, tank.TEMPLATE.replace(old, new), instructions, tank.PROGRAM.replace(old, new)
    )
    problem = checked(ubdask.load_problem(name))
    draws = np.random.default_rng(1).normal([12, 2], [2, 0.1], (100, 2))
    problem.solver.forward.function([[100, 4], *draws[:4]], 0)
    warnings = too_few_digits(problem, problem.named([1, 1, 1]), draws, 0)
    assert [warning in each for each in warnings] == ([True] if warning else [])


@pytest.mark.system
@pytest.mark.parametrize("integrate", [False, True])
def test_a_result_names_too_few_digits(integrate):
    instructions, program = tank.INSTRUCTIONS.replace("10:12", "10:18"), tank.PROGRAM.replace("%15.10f", "%15.1f")
    given = {"hold": "flows,regul", "hyperprior": {"weight_heads": stats.lognorm(0.1)}}
    problem = ubdask.load_problem(tank.write(instructions=instructions, program=program), **given)
    result = (ubdask.integrate if integrate else ubdask.estimate)(problem, solves=150, seed=1)
    assert any("group = heads in steps of 0.1" in warning for warning in result.warnings)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore")
def test_a_run_is_right_and_states_its_prior_and_pyemu_reads_its_exports():
    result = ubdask.estimate(tank.write(), solves=120, tolerance=0.1, seed=1, store="run")
    log_evidence, k, s, later, log_k = tank.exact()
    assert result.reliable and not any("digits" in warning for warning in result.warnings)
    found = [result.log_evidence, *result.posterior_mean, result.quantities["later"]]
    assert found == pytest.approx([log_evidence, k, s, later], rel=1e-3)
    assert invoke("report", "run", "-o", "run.html").exit_code == 0
    assert "Its sd is a quarter of the bounds" in Path("run.html").read_text()

    pyemu = pytest.importorskip("pyemu")
    assert invoke("export", "run", "-o", "best.par").exit_code == 0
    assert invoke("export", "run", "-o", "draws.csv", "--part", "ensemble").exit_code == 0
    best = pyemu.pst_utils.read_parfile("best.par")
    assert best.parval1.to_dict() == pytest.approx({"k": 10**log_k, "k2": 3 * 10**log_k, "s": s, "c": 4}, rel=0.015)
    assert (best.scale["s"], best.offset["s"]) == (-0.5, 3)
    draws = pyemu.ParameterEnsemble.from_csv(pyemu.Pst("case/tank.pst"), "draws.csv")
    assert draws.mean().to_dict() == pytest.approx({"k": k, "k2": 3 * k, "s": s, "c": 4}, rel=0.015)


@pytest.mark.system
@pytest.mark.filterwarnings("ignore")
def test_exports_keep_names_as_text_and_forecasts_out_of_the_likelihood():
    control = tank.CONTROL.replace("c fixed", "+1+1 fixed").replace("k2", "k;-2").replace("later 0.0", "later 1e30")
    template = tank.TEMPLATE.replace("~c  ~", "~+1+1~").replace("k2", "k;-2")
    result = ubdask.estimate(tank.write("case", control, template), solves=120, tolerance=0.1, seed=1, store="run")
    assert invoke("export", "run", "-o", "draws.csv", "--part", "ensemble").exit_code == 0
    assert Path("draws.csv").read_text().splitlines()[0] == '''"real_name","k","k;-2","s","'+1+1"'''

    tree = result.to_arviz()
    for group in ("log_likelihood", "observed_data", "posterior_predictive"):
        assert tree[group].observation.values.tolist() == ["h1", "h2", "h3", "q1", "q2", "q3", "p1"]
    k, s = (tree["posterior"][name].values[0] for name in "ks")
    np.testing.assert_allclose(tree["predictions"].value.values[0, :, 0], tank.outputs(k, s)[:, 6], rtol=1e-3)
    arviz = pytest.importorskip("arviz")
    assert np.isfinite(arviz.loo(arviz.from_datatree(tree), pointwise=True).pareto_k).all()
    assert np.isfinite(arviz.loo_pit(arviz.from_datatree(tree), y="value")).all()


def test_other_runs_have_no_files_for_pest():
    ubdask.estimate("toy", samples=4, seed=1, store="toy.zarr")
    done = invoke("export", "toy.zarr", "-o", "toy.par")
    assert done.exit_code == 2 and "only the run of a PEST case" in done.stderr and not Path("toy.par").exists()
