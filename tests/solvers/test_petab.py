"""PEtab problems that are written here, against closed forms."""

import json

import numpy as np
import pytest
from click.testing import CliRunner
from scipy import special, stats

import ubdask
from tests.support import exact
from ubdask.cli.main import main
from ubdask.errors import InputError
from ubdask.estimators.joint.hyperprior import hyperprior_of
from ubdask.estimators.joint.rows import ByRow
from ubdask.problem.problem import checked

pytest.importorskip("petab")
pytest.importorskip("roadrunner")
from tests.support.petab_files import PARAMETERS_1, sbml, write

pytestmark = pytest.mark.system

TIMES, DATA = np.array([0.5, 1, 2, 4]), np.array([1.6, 1.1, 0.7, 0.2])
PARAMETERS_2 = "parameterId|lowerBound|upperBound|nominalValue|estimate|priorDistribution|priorParameters"
OBSERVABLES = "observableId|observableFormula|noiseFormula"
MEASUREMENTS = "observableId|simulationConditionId|time|measurement"


def decay(folder, **changed):
    """x' = −k x from 2, with a noise of its own size."""
    given = {
        "model": sbml({"x": "-k * x"}, {"x": 2}, {"k": 1}),
        "parameter": f"{PARAMETERS_1}\nk|log10|0.01|10|0.5|1\nsd|log10|0.001|10|0.1|1",
        "condition": "conditionId\nc",
        "observable": f"{OBSERVABLES}\no|x|sd",
        "measurement": MEASUREMENTS + "".join(f"\no|c|{t}|{y}" for t, y in zip(TIMES, DATA, strict=True)),
    }
    return write(folder, **given | changed)


def solver_of(path):
    return checked(ubdask.load_problem(path)).solver.forward.function


def test_what_only_the_noise_reads_is_theta(tmp_path):
    table = f"{PARAMETERS_1}\nk|log10|0.01|10|0.5|1\nsd|log10|0.001|10|0.1|1\ngain|lin|0|2|1|1"
    path = decay(tmp_path, parameter=table, observable=f"{OBSERVABLES}\no|gain * x|gain * sd")
    problem = ubdask.load_problem(path)
    assert list(problem.names) == ["sd"] and problem.unknowns == 2
    assert not ubdask.load_problem(path, noise="nominal").names


@pytest.mark.parametrize(
    ("noise", "transformation", "distribution", "density"),
    [
        ("sd", "lin", "normal", lambda x: stats.norm(x, 0.1).logpdf(DATA)),
        ("sd", "lin", "laplace", lambda x: stats.laplace(x, 0.1).logpdf(DATA)),
        ("sd", "log", "normal", lambda x: stats.lognorm(0.1, scale=x).logpdf(DATA)),
        ("sd", "log10", "laplace", lambda x: stats.loglaplace(1 / (0.1 * np.log(10)), scale=x).logpdf(DATA)),
        ("sqrt(sd^2 + (0.2 * x)^2)", "lin", "normal", lambda x: stats.norm(x, np.hypot(0.1, 0.2 * x)).logpdf(DATA)),
        ("sd * k + time", "lin", "normal", lambda x: stats.norm(x, 0.05 + TIMES).logpdf(DATA)),
    ],
)
def test_each_kind_of_noise(tmp_path, noise, transformation, distribution, density):
    table = f"{OBSERVABLES}|observableTransformation|noiseDistribution\no|x|{noise}|{transformation}|{distribution}"
    found = solver_of(decay(tmp_path, observable=table)).nominal_log_likelihood()
    assert found == pytest.approx(density(2 * np.exp(-0.5 * TIMES)).sum(), abs=1e-7)


@pytest.mark.parametrize(
    ("kind", "arguments", "below"),
    [
        ("uniform", "0.1;5", stats.uniform(0.1, 4.9).cdf),
        ("normal", "0.3;0.5", stats.norm(0.3, 0.5).cdf),
        ("laplace", "0.3;0.5", stats.laplace(0.3, 0.5).cdf),
        ("logNormal", "0.3;2", lambda k: stats.norm(0.3, 2).cdf(np.log(k))),
        ("logLaplace", "0.3;2", lambda k: stats.laplace(0.3, 2).cdf(np.log(k))),
        ("parameterScaleUniform", "-1;0", lambda k: stats.uniform(-1, 1).cdf(np.log10(k))),
        ("parameterScaleNormal", "0.3;2", lambda k: stats.norm(0.3, 2).cdf(np.log10(k))),
        ("parameterScaleLaplace", "0.3;2", lambda k: stats.laplace(0.3, 2).cdf(np.log10(k))),
    ],
)
def test_each_prior_is_cut_off_at_the_bounds(tmp_path, kind, arguments, below):
    table = f"{PARAMETERS_1}|objectivePriorType|objectivePriorParameters\nk|log10|0.01|10|0.5|1|{kind}|{arguments}"
    problem = checked(ubdask.load_problem(decay(tmp_path, parameter=table, observable=f"{OBSERVABLES}\no|x|0.1")))
    z = np.array([[-2.0, 0.0, 1.5]])
    k = 10 ** problem.prior.transform(z)
    np.testing.assert_allclose((below(k) - below(0.01)) / (below(10) - below(0.01)), special.ndtr(z), rtol=1e-8)


def _of_log(law, base=np.e):
    return lambda sd: law.cdf(np.log(sd) / np.log(base))


@pytest.mark.parametrize(
    ("version", "cells", "below"),
    [
        (1, "log10|parameterScaleNormal|-1;0.5", _of_log(stats.norm(-1, 0.5), 10)),
        (1, "log|parameterScaleNormal|-1;0.5", _of_log(stats.norm(-1, 0.5))),
        (1, "lin|parameterScaleNormal|1;0.5", stats.norm(1, 0.5).cdf),
        (1, "log10|parameterScaleLaplace|-1;0.5", _of_log(stats.laplace(-1, 0.5), 10)),
        (1, "log|parameterScaleLaplace|-1;0.5", _of_log(stats.laplace(-1, 0.5))),
        (1, "log10|parameterScaleUniform|-2;0", _of_log(stats.uniform(-2, 2), 10)),
        (1, "log10||", np.log),
        (1, "lin||", lambda sd: sd),
        (1, "log10|uniform|0.05;2", stats.uniform(0.05, 1.95).cdf),
        (1, "log10|normal|1;0.5", stats.norm(1, 0.5).cdf),
        (1, "log|laplace|1;0.5", stats.laplace(1, 0.5).cdf),
        (1, "log10|logNormal|-1;0.5", _of_log(stats.norm(-1, 0.5))),
        (1, "lin|logLaplace|-1;0.5", _of_log(stats.laplace(-1, 0.5))),
        (2, "log-normal|-1;0.5", _of_log(stats.norm(-1, 0.5))),
        (2, "log-uniform|0.01;2", _of_log(stats.uniform(np.log(0.01), np.log(200)))),
        (2, "gamma|3;0.2", stats.gamma(3, scale=0.2).cdf),
        (2, "|", lambda sd: sd),
    ],
)
@pytest.mark.parametrize("partner", [False, True])
def test_each_prior_of_theta_when_it_is_integrated_out(tmp_path, version, cells, below, partner):
    """Beside a `partner` with a prior of its own, which must not change it."""
    if version == 1:
        header = "parameterId|lowerBound|upperBound|nominalValue|estimate|parameterScale"
        header, cells = f"{header}|objectivePriorType|objectivePriorParameters", (cells, "lin||", "log10|normal|1;1")
    else:
        header, cells = PARAMETERS_2, (cells, "|", "normal|1;1")
    starts = ("sd|0.001|10|0.1", "k|0.01|10|0.5", "more|0.001|10|0.1")[: 2 + partner]
    rows = [f"{start}|{'1' if version == 1 else 'true'}|{end}" for start, end in zip(starts, cells, strict=False)]
    noise = f"{OBSERVABLES}\no|x|sd" + " + more" * partner
    path = (decay, format_2)[version - 1](tmp_path, parameter="\n".join([header, *rows]), observable=noise)
    hyperprior = hyperprior_of(checked(ubdask.load_problem(path)))
    z = np.array([[-2.0, 0.0, 1.5]] * (1 + partner))
    shares = (below(hyperprior.transform(z)[0]) - below(0.001)) / (below(10) - below(0.001))
    np.testing.assert_allclose(shares, special.ndtr(z[0]), rtol=1e-8)


def test_a_theta_with_no_prior_and_no_bound_is_not_integrated_out(tmp_path):
    problem = ubdask.load_problem(decay(tmp_path, parameter=f"{PARAMETERS_1}\nk|lin|0|9|0.5|1\nsd|lin|0|inf|0.1|1"))
    with pytest.raises(InputError, match="there is none for sd"):
        ubdask.integrate(problem)


def on_a_log_scale(folder):
    """With the log density of the data and the unknown at each of some values of log10 sd, and those values."""
    table = f"{PARAMETERS_1}|objectivePriorType|objectivePriorParameters\nk|log10|0.1|1|0.5|1||"
    problem = ubdask.load_problem(
        decay(folder, parameter=f"{table}\nsd|log10|0.001|10|0.1|1|parameterScaleNormal|-1;0.5")
    )
    (u, logs), marks = exact.grid((-1, 0), points=600), np.linspace(-3, 1, 801)
    fits = stats.norm.logpdf(DATA, 2 * np.exp(-(10**u) * TIMES), 10 ** marks[:, None, None]).sum(axis=-1)
    return problem, special.logsumexp(logs + fits, axis=1) + stats.norm(-1, 0.5).logpdf(marks), marks


def test_the_evidence_with_a_prior_of_theta_on_its_log_scale(tmp_path):
    problem, logs, marks = on_a_log_scale(tmp_path)
    result = ubdask.integrate(problem, tolerance=0.02, seed=1)
    unstretched = 10**marks / np.trapezoid(10**marks * stats.norm(-1, 0.5).pdf(marks), marks)
    right, wrong = (np.log(np.trapezoid(np.exp(logs) * factor, marks)) for factor in (1, unstretched))
    assert result.reliable
    assert abs(result.log_evidence - right) < 4 * result.log_evidence_se < abs(result.log_evidence - wrong)


def test_a_fit_has_petabs_objective_and_reports_the_density_of_theta_itself(tmp_path):
    problem, logs, marks = on_a_log_scale(tmp_path)
    result = ubdask.fit(problem, tolerance=0.02, seed=1)
    best = np.log10(result.theta[0])
    assert abs(best - marks[logs.argmax()]) < 0.02 < abs(best - marks[(logs - marks * np.log(10)).argmax()])
    density = stats.norm(-1, 0.5).logpdf(best) - np.log(10**best * np.log(10))
    assert result.log_hyperprior == pytest.approx(density, abs=0.01)


@pytest.mark.parametrize("noise", ["sd", "sd + 0.1 * x", "sd * k"])
def test_the_noise_takes_a_theta_for_each_row_at_once(tmp_path, noise):
    """Row by row, integrating θ out takes many times as long as the solves."""
    problem = checked(ubdask.load_problem(decay(tmp_path, observable=f"{OBSERVABLES}\no|x|{noise}")))
    thetas = {"sd": np.linspace(0.1, 1, 7)}
    predicted = problem.solver.forward.function(np.linspace(-1, 0, 7)[:, None], 0)
    likelihood = ByRow(lambda theta, rows: problem.noise.log_likelihood(rows, problem.data, theta), thetas, predicted)
    assert likelihood.is_vectorised


def test_pre_equilibration_and_a_steady_state(tmp_path):
    path = decay(
        tmp_path,
        model=sbml({"x": "supply - k * x"}, {"x": 0}, {"k": 1, "supply": 0}),
        condition="conditionId|supply\nrest|1\nfed|3",
        measurement=f"{MEASUREMENTS}|preequilibrationConditionId\no|fed|0|1|rest\no|fed|2|1|rest\no|fed|inf|1|rest",
    )
    np.testing.assert_allclose(solver_of(path)(np.log10([0.5]), 2), [2, 6 - 4 / np.e, 6], rtol=1e-7)


def test_a_model_with_no_steady_state_fails_that_solve(tmp_path):
    model = sbml({"x": "(k - 1) * x"}, {"x": 1}, {"k": 1})
    found = solver_of(decay(tmp_path, model=model, measurement=f"{MEASUREMENTS}\no|c|inf|1"))([[-1.0], [0.5]], 0)
    assert found[0] == pytest.approx(0, abs=1e-7) and np.isnan(found[1])


def test_an_event_that_depends_on_the_state(tmp_path):
    model = sbml({"x": "-k * x"}, {"x": 2}, {"k": 1}, events=[("x < 1", {"x": "2"})])
    np.testing.assert_allclose(solver_of(decay(tmp_path, model=model))([0.0], 2), 2 / np.exp(TIMES % np.log(2)), 1e-6)


_DAILY = "rem(time, 24) > 5 && rem(time, 24) < 5.01"


@pytest.mark.parametrize(
    ("rate", "more"),
    [
        ("piecewise(k, time > 99, 0)", {}),
        ("piecewise(100 * k, 31.4 < time < 31.41, 0)", {}),
        ("piecewise(100 * k, time > 31.4 + k && time < 31.41 + k, 0)", {}),
        (f"piecewise(25 * k, {_DAILY}, 0)", {}),
        (
            "25 * k * on(hour, 5)",
            {
                "rules": {"hour": "time - 24 * floor(time / 24)"},
                "functions": {"on": "lambda(t, at, piecewise(1, t > at && t < at + 0.01, 0))"},
            },
        ),
        ("100 * k / sqrt(pi) * exp(-1e4 * (time - 31.4)^2)", {}),
        ("0", {"events": [(_DAILY, {"x": "x + k / 4"})]}),
        ("0", {"events": [("sin(2 * pi * time / 25 - 1) > 0.9", {"x": "x + k / 4"})]}),
        ("0", {"events": [("time >= 100", {"x": "k"})]}),
    ],
)
def test_no_pulse_in_time_is_stepped_over(tmp_path, rate, more):
    """Each adds k in all."""
    model = sbml({"x": rate}, {"x": 0}, {"k": 1}, **more)
    solver = solver_of(decay(tmp_path, model=model, measurement=f"{MEASUREMENTS}\no|c|100|1"))
    for level, tolerance in (0, 1e-4), (4, 1e-8):
        np.testing.assert_allclose(solver(np.log10([[1], [3]]), level), [[1], [3]], rtol=tolerance)


def test_pulses_after_pre_equilibration(tmp_path):
    path = decay(
        tmp_path,
        model=sbml({"x": f"k * (1 - x) + piecewise(dose, {_DAILY}, 0)"}, {"x": 0}, {"k": 1, "dose": 0}),
        condition="conditionId|dose\nrest|0\nfed|100",
        measurement=f"{MEASUREMENTS}|preequilibrationConditionId\no|fed|30|1|rest",
    )
    left = -100 * np.expm1(-0.01) * np.exp(-np.array([0.99, 24.99])).sum()
    assert solver_of(path)([0.0], 2)[0] == pytest.approx(1 + left, rel=1e-7)


def test_levels_tighten_the_tolerance_and_a_solve_forgets_the_last(tmp_path):
    solver = solver_of(decay(tmp_path))
    first = solver([0.0], 0)
    errors = [abs(solver([0.0], level) / (2 * np.exp(-TIMES)) - 1).max() for level in (0, 2, 4)]
    assert errors[0] > 30 * errors[1] > 900 * errors[2]
    assert (solver([[0.7], [0.0]], 0)[1] == first).all()


def format_2(folder, **changed):
    given = {
        "model": sbml({"x": f"-k * x + piecewise(100, {_DAILY}, 0)"}, {"x": 2}, {"k": 1}),
        "parameter": f"{PARAMETERS_2}\nk|0.01|10|0.5|true|log-uniform|0.01;10",
        "condition": "conditionId|targetId|targetValue\nfill|x|4\ndose|x|x + 1",
        "experiment": "experimentId|time|conditionId\ne|1|fill\ne|3|dose",
        "observable": "observableId|observableFormula|noiseFormula|noiseDistribution\no|x|0.1|log-normal",
        "measurement": "observableId|experimentId|time|measurement\no|e|2|2\no|e|3|2\no|e|6|1",
    }
    return write(folder, version=2, **given | changed)


def test_format_2_has_periods(tmp_path):
    solver = solver_of(format_2(tmp_path))
    late = (4 / np.e + 1) * np.exp(-1.5) - 200 * np.expm1(-0.005) * np.exp(-0.495)
    predicted = np.array([4 * np.exp(-0.5), 4 / np.e + 1, late])
    np.testing.assert_allclose(solver(np.log10([0.5]), 3), predicted, rtol=1e-7)
    assert solver.nominal_log_likelihood() == pytest.approx(stats.lognorm(0.1, scale=predicted).logpdf([2, 2, 1]).sum())


@pytest.mark.parametrize(
    ("kind", "arguments", "law"),
    [
        ("uniform", "0.1;5", stats.uniform(0.1, 4.9)),
        ("normal", "1;2", stats.norm(1, 2)),
        ("laplace", "1;2", stats.laplace(1, 2)),
        ("cauchy", "1;2", stats.cauchy(1, 2)),
        ("chisquare", "3", stats.chi2(3)),
        ("exponential", "2", stats.expon(scale=2)),
        ("gamma", "3;2", stats.gamma(3, scale=2)),
        ("rayleigh", "2", stats.rayleigh(scale=2)),
        ("log-uniform", "0.1;5", stats.loguniform(0.1, 5)),
        ("log-normal", "1;2", stats.lognorm(2, scale=np.e)),
        ("log-laplace", "1;2", stats.loglaplace(0.5, scale=np.e)),
    ],
)
def test_the_priors_of_format_2(tmp_path, kind, arguments, law):
    path = format_2(tmp_path, parameter=f"{PARAMETERS_2}\nk|0.01|10|0.5|true|{kind}|{arguments}")
    z = np.array([[-2.0, 0.0, 1.5]])
    u = checked(ubdask.load_problem(path)).prior.transform(z)
    below = law.cdf(10**u if kind.startswith("log") else u) - law.cdf(0.01)
    np.testing.assert_allclose(below / (law.cdf(10) - law.cdf(0.01)), special.ndtr(z), rtol=1e-8)


@pytest.mark.parametrize(
    ("changed", "message"),
    [
        ({"config": {"format_version": 3}}, "format 3 is not supported"),
        ({"config": {"extensions": {"sciml": {"version": "0.1"}}}}, "extensions are not supported.*sciml"),
        ({"config": {"parameter_file": "absent.tsv"}}, "absent.tsv, which is no file"),
        ({"model": sbml({"x": "-k * delay(x, 1)"}, {"x": 2}, {"k": 1})}, r"uses delay\(\)"),
        ({"model": "<sbml"}, "SBML|model.xml"),
        ({"observable": f"{OBSERVABLES}\no|y|sd"}, r"\by\b"),
        ({"measurement": f"{MEASUREMENTS}\no|d|1|1"}, "condition"),
        ({"measurement": f"{MEASUREMENTS}|measurement\no|c|1|1|2"}, "'measurement' twice"),
        ({"observable": f"{OBSERVABLES}|Observable Transformation\no|x|sd|log"}, "spells observableTransformation"),
        ({"parameter": f"{PARAMETERS_1}\nk|lin|0|inf|1|1\nsd|lin|0|1|0.1|1"}, "needs a prior"),
    ],
)
def test_what_cannot_be_used_is_refused_by_name(tmp_path, changed, message):
    with pytest.raises(InputError, match=message):
        ubdask.load_problem(decay(tmp_path, **changed))


def test_a_misspelt_optional_column_of_format_2_is_refused(tmp_path):
    with pytest.raises(InputError, match="spells noiseDistribution"):
        ubdask.load_problem(format_2(tmp_path, observable=f"{OBSERVABLES}|NoiseDistribution\no|x|0.1|log-normal"))


@pytest.mark.parametrize(
    ("make", "kind"),
    [(make, kind) for make in (decay, format_2) for kind in ("parameter", "observable", "measurement")]
    + [(format_2, "condition"), (format_2, "experiment")],
)
@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda text: text.replace("\t", ";"), "has semicolons between its columns, and PEtab needs tabs"),
        (lambda text: text.replace("\t", ","), "has commas between its columns"),
        (lambda text: f"Results, May\t\t\n{text}", "'Results, May', does not name the column .* title"),
    ],
)
def test_a_table_in_another_layout_is_refused_with_the_cause(tmp_path, make, kind, spoil, message):
    path, table = make(tmp_path), tmp_path / f"{kind}.tsv"
    table.write_text(spoil(table.read_text()))
    with pytest.raises(InputError, match=f"{kind}.tsv.* {message}"):
        ubdask.load_problem(path)


def test_a_spreadsheets_empty_rows_are_no_rows(tmp_path):
    tables = {"measurement": f"{MEASUREMENTS}\no|c|1|3\n|||\no|c|2|4", "observable": f"{OBSERVABLES}\n||\no|x|sd"}
    assert ubdask.load_problem(decay(tmp_path, **tables)).data.tolist() == [3, 4]


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize("place", ["observable", "noise", "condition", "placeholder"])
def test_no_formula_is_run_as_python(tmp_path, place, version):
    mark = tmp_path / "mark"
    code = f"__import__('pathlib').Path('{mark}').touch()"
    changed = {
        "observable": {"observable": f"{OBSERVABLES}\no|{code}|1"},
        "noise": {"observable": f"{OBSERVABLES}\no|x|{code}"},
        "condition": {
            "condition": [f"conditionId|x\nc|{code}", f"conditionId|targetId|targetValue\nfill|x|{code}"][version - 1]
        },
        "placeholder": {
            "observable": f"{OBSERVABLES}|noisePlaceholders\no|x|noiseParameter1_o|noiseParameter1_o",
            "measurement": f"{MEASUREMENTS}|experimentId|noiseParameters\no|c|2|1|e|{code}",
        },
    }[place]
    with pytest.raises(InputError, match="__import__"):
        ubdask.load_problem((decay if version == 1 else format_2)(tmp_path, **changed))
    assert not mark.exists()


def test_a_pysb_model_is_refused_before_it_is_run(tmp_path):
    (tmp_path / "model.py").write_text(f"open({str(tmp_path / 'mark')!r}, 'w')")
    path = format_2(tmp_path, config={"model_files": {"m": {"location": "model.py", "language": "pysb"}}})
    with pytest.raises(InputError, match="pysb are not supported"):
        ubdask.load_problem(path)
    assert not (tmp_path / "mark").exists()


def test_the_commands_take_the_yaml_file(tmp_path):
    def command(*words):
        done = CliRunner().invoke(main, [*map(str, words)])
        assert done.exit_code == 0, done.output
        return done.stdout

    def log_evidence(sd):
        u, logs = exact.grid((-2, 1), points=600)
        return special.logsumexp(logs - np.log(3) + stats.norm.logpdf(DATA, 2 * np.exp(-(10**u) * TIMES), sd).sum(1))

    path, store = decay(tmp_path), tmp_path / "run.zarr"
    checked = json.loads(command("check", path, "--json", "--solves", 2000, "--seed", 1))
    assert checked["nominal_log_likelihood"] == pytest.approx(stats.norm.logpdf(DATA, 2 / np.exp(TIMES / 2), 0.1).sum())
    command("submit", path, "--samples", 50, "--workers", 0, "--seed", 1, "--store", store)
    result = json.loads(command("resume", store, "--samples", 256, "--workers", 0, "--json"))
    misses = [abs(result["log_evidence"] - log_evidence(sd)) / result["log_evidence_se"] for sd in (0.1, 0.11)]
    assert result["reliable"] and misses[0] < 4 < misses[1]
