from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import exact
from tests.support.commands import invoke, invoke_json
from ubdask.cli.run_files import cluster_for, settings_for
from ubdask.errors import InputError
from ubdask.loading.run_file import read_run_file
from ubdask.problem.density.target import Target
from ubdask.problem.problem import checked

SOLVER = """
import numpy as np
from scipy import stats

def decay(u, level, t, gain=1.0):
    return gain * u[:, :1] * np.exp(-u[:, 1:] * t) * (1 + 4.0**-level / 100)

def my_prior():
    return [stats.norm(5, 1), stats.gamma(3)]

def laplace(predicted, data, rate):
    return (np.log(rate / 2) - rate * np.abs(predicted - data)).sum(axis=1)

def flat(rate):
    return -rate
"""
T, Y, SD = np.array([0.5, 1.0, 2.0]), np.array([3.0, 2.0, 1.0]), np.array([0.5, 1.0, 2.0])
TOP = 'forward = "solver.py:decay"\n'
DATA = '[data]\nfile = "data/counts.csv"\nobserved = "count"\ninputs = {t = "Time (s)"}\n'
PRIORS = '[[prior]]\ndistribution = "normal"\nmean = 5\nsd = 1\n'
PRIORS += '[[prior]]\ndistribution = "uniform"\nlower = 0.5\nupper = 2\n'
WHOLE = f"# Décroissance\n{TOP}theta = 4\nsamples = 40\nseed = 7\nstore = 'out/run.zarr'\n{DATA}{PRIORS}"
WHOLE += "[set]\ngain = 0.9\n[cluster]\nworkers = 0\n"


@pytest.fixture
def write():
    """Puts a run file in a folder that is not the current one."""
    Path("study/data").mkdir(parents=True)
    Path("study/solver.py").write_text(SOLVER)
    Path("study/data/counts.csv").write_text("Time (s),count,error\n0.5,3,0.5\n1,2,1\n2,1,2\n")

    def write(text):
        Path("study/run.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return "study/run.toml"

    return write


def by_hand(prior=None, gain=1.0, **more):
    def forward(u, level):
        return gain * u[:, :1] * np.exp(-u[:, 1:] * T) * (1 + 4.0**-level / 100)

    return ubdask.Problem(forward, prior or [stats.norm(5, 1), stats.uniform(0.5, 1.5)], Y, **more)


def assert_same_problem(loaded, wanted):
    assert (loaded._parameters, loaded.max_level) == (wanted._parameters, wanted.max_level)
    z, theta = np.array([[0.3, -1.0, 2.0], [0.1, 1.5, -0.7]]), [1.7] * len(wanted.names)
    ours, theirs = (
        Target(checked(problem), theta) for problem in (cloudpickle.loads(cloudpickle.dumps(loaded)), wanted)
    )
    for got, expected in zip(ours.evaluate(z, 1), theirs.evaluate(z, 1), strict=True):
        np.testing.assert_allclose(got, expected, rtol=1e-7, atol=1e-9)
    assert (ours.cost(3), ours.hyperprior()[0].tolist()) == (theirs.cost(3), theirs.hyperprior()[0].tolist())


def test_a_vjp_and_a_timeout_for_each_level(write):
    with open("study/solver.py", "a") as file:
        file.write("def adjoint(u, level, t, gain=1.0):\n    return decay(u, level, t, gain), lambda w: gain * u\n")
    top = f'{TOP}vjp = "solver.py:adjoint"\nsolve_timeout = [5, 20]\n'
    problem, u = checked(ubdask.load_problem(write(top + DATA + PRIORS), gain=2)), np.ones((1, 2))
    predicted, pullback = problem.solver.linearise(problem.vjp, u, 0, {"precision": 1.0})
    assert np.array_equal(predicted, problem.solver(u, 0, {"precision": 1.0}))
    assert np.array_equal(pullback(predicted), 2 * u)
    assert [problem.solver.timeout(level) for level in range(3)] == [5, 20, 20]
    assert checked(ubdask.load_problem(write('problem = "toy"\nsolve_timeout = 9'))).solver.timeout == 9


@pytest.mark.parametrize(
    ("table", "noise"),
    [
        ('kind = "lognormal"', lambda: ubdask.LogNormalNoise()),
        ('kind = "proportional"\nadditive = 0.1', lambda: ubdask.ProportionalNoise(0.1)),
        ('kind = "correlated"\nalong = "Time (s)"', lambda: ubdask.CorrelatedNoise(along=T)),
        (
            'kind = "correlated"\nalong = "Time (s)"\nwhite = "white"\ndegrees = 4\npower = 0.2\noffset = "offset"',
            lambda: ubdask.BoxCoxNoise(
                ubdask.CorrelatedNoise(along=T, white="white", degrees=4), power=0.2, offset="offset"
            ),
        ),
        ("power = 0\nlower = 1", lambda: ubdask.CensoredNoise(ubdask.BoxCoxNoise(), lower=1)),
        ("lower = 1", lambda: ubdask.CensoredNoise(lower=1)),
    ],
)
def test_named_priors_rows_with_gaps_and_more_kinds_of_noise(write, table, noise):
    Path("study/data/counts.csv").write_text("Time (s),count\n0.5,3\n0.7,\n1,2\n2,1\n")
    priors = PRIORS.replace("mean =", 'name = "start"\nmean =')
    loaded = ubdask.load_problem(write(f'{TOP}{DATA}missing = "skip"\n{priors}[noise]\n{table}'))
    assert_same_problem(loaded, by_hand(likelihood=noise()))
    assert checked(loaded).unknown_names == ("start", "u1")


def test_an_exact_model_need_not_take_a_level(write):
    Path("study/solver.py").write_text("def decay(u, t):\n    return u[:, :1] * t\n")
    assert ubdask.load_problem(write(f"exact = true\n{TOP}{DATA}{PRIORS}")).max_level == 0


def test_a_run_from_a_file_equals_the_python_call_and_resumes_from_anywhere(write, monkeypatch, tmp_path):
    first = invoke_json("submit", write(WHOLE), "--set", "gain=1.1")
    assert first["store"] == str(tmp_path / "study/out/run.zarr") and first["problem"] == "run"
    monkeypatch.chdir("study/data")
    resumed = invoke("resume", first["store"], "--samples", 80)
    assert resumed.exit_code == 0 and "Dashboard" not in resumed.stderr  # the file's cluster, which is none
    for got, samples in ((first, 40), (invoke_json("status", first["store"]), 80)):
        wanted = ubdask.estimate(by_hand(gain=1.1), 4, samples=samples, seed=7)
        assert (got["samples"], got["gradient"]) == (samples, pytest.approx(wanted.gradient, rel=1e-9))

    Path("../run.toml").write_text(WHOLE.replace("mean = 5", "mean = 6"))
    refused = invoke("resume", first["store"], "--samples", 90)
    assert refused.exit_code == 2 and "the prior" in refused.stderr


def test_flags_override_the_file(write):
    Path("other.csv").write_text("Time (s),count\n0.5,3\n1,2\n2,1\n")
    Path("study/data/counts.csv").unlink()
    file = write("fit = true\nsteps = 3\n" + WHOLE.replace("workers = 0", "scheduler_file = 'absent.json'"))
    flags = ["--no-fit", "--theta", 2, "--samples", 16, "--seed", 0, "--workers", 0, "--data", "other.csv"]
    result = invoke_json("submit", file, *flags, "--store", "here.zarr")
    assert (result["theta"], result["samples"], result["seed"], "steps" in result) == ([2], 16, 0, False)
    assert result["store"] == str(Path("here.zarr").absolute())


def test_a_flag_keeps_the_rest_of_the_file(write):
    file = write(
        'problem = "toy"\ntolerance = 0.1\noptions = {island_size = 8, base_level = 1}\n'
        '[cluster]\nscheduler-file = "s.json"\ntls_cert = "me.pem"\n'
    )
    merged = settings_for(file, {"budget": "1m", "tolerance": None, "options": {"base_level": 2}})
    assert merged == {"budget": "1m", "tolerance": 0.1, "options": {"island_size": 8, "base_level": 2}}
    assert settings_for(file, {"method": "paper", "options": {}})["options"] == {}
    cluster = cluster_for(file, {"scheduler": "there", "workers": None})
    assert cluster == {"scheduler": "there", "tls_cert": str(Path("study/me.pem").absolute())}


def test_the_example_fits_a_built_in_problem():
    result = invoke_json("submit", exact.ROOT / "examples/pumping.toml", "--workers", 0)
    best = exact.pumping().best(400)["theta"][0]
    assert result["converged"] and abs(result["theta"][0] - best) < 4 * result["theta_mc_se"][0] < abs(400 - best)


def test_a_named_problem_takes_the_files_data_options_and_theta(write):
    Path("study/p.csv").write_text("x,y\n0.5,20\n")
    problem = ubdask.load_problem(write('problem = "elliptic"\ndata = "p.csv"\ntheta.precision = 3\nset.modes = 5\n'))
    assert (problem.unknowns, problem.data.tolist(), checked(problem).default_theta.tolist()) == (5, [20], [3])
    Path("study/mine.py").write_text("import ubdask\nproblem = ubdask.load_problem('heat')\n")
    assert ubdask.load_problem(write('problem = "mine.py:problem"')).unknowns == 16


@pytest.mark.parametrize(
    ("text", "arguments"),
    [
        (TOP + DATA + "sd = 'error'\n" + PRIORS, {"likelihood": ubdask.GaussianNoise(covariance=SD**2)}),
        (TOP + "noise = {kind = 'Student-t', degrees = 3}\n" + DATA + PRIORS, {"likelihood": ubdask.StudentNoise(3)}),
        (TOP + "noise.kind = 'poisson'\n" + DATA + PRIORS, {"likelihood": ubdask.PoissonNoise()}),
        (TOP + "max_level = 3\ncost_growth = 4\n" + DATA + PRIORS, {"max_level": 3, "cost": lambda level: 4**level}),
        (
            TOP + "prior = {distribution = 'gamma', a = 2, scale = 'size', count = 2}\n" + DATA
            + "[parameters]\nprecision = [0, inf]\nsize = [0.1, 10]\n",
            {
                "prior": lambda size: [stats.gamma(2, scale=size)] * 2,
                "parameters": {"precision": (0, None), "size": (0.1, 10)},
            },
        ),
        (
            TOP + "prior = 'solver.py:my_prior'\nnoise = 'solver.py:laplace'\nhyperprior = 'solver.py:flat'\n"
            "parameters = ['rate']\n" + DATA,
            {
                "prior": [stats.norm(5, 1), stats.gamma(3)],
                "likelihood": lambda p, data, rate: stats.laplace(scale=1 / rate).logpdf(p - data).sum(axis=1),
                "hyperprior": lambda rate: -rate,
                "parameters": ["rate"],
            },
        ),
    ],
    ids=["sd", "student", "poisson", "levels", "prior of theta", "parts in python"],
)  # fmt: skip
def test_parts_make_the_problem_that_python_would(write, text, arguments):
    assert_same_problem(ubdask.load_problem(write(text)), by_hand(**arguments))


@pytest.mark.parametrize(
    "saved",
    [
        WHOLE.encode("utf-8-sig"),
        WHOLE.replace("\n", "\r\n").encode("utf-16"),
        WHOLE.replace("\n", "\r").encode("cp1252"),
        WHOLE.replace('"data/counts.csv"', r"'data\counts.csv'"),
        WHOLE.replace("samples = 40", "Samples = 4e1").replace("[data]", "[Data]"),
        WHOLE.replace('"count"', '" count "').replace('"solver.py:decay"', '"solver.py: decay"'),
        WHOLE.replace(" = ", "\xa0=\xa0"),
        WHOLE.replace("samples = 40", 'samples = "40"').replace("theta = 4", "theta = '4.0'"),
    ],
    ids=["bom", "utf-16", "code page", "backslash", "case", "padding", "no-break spaces", "quoted numbers"],
)
def test_files_as_people_save_them(write, saved):
    clean = read_run_file(write(WHOLE))
    assert read_run_file(write(saved)) == clean and clean.settings["samples"] == 40


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("samples", "sampels", "unknown key 'sampels' at the top level .did you mean 'samples'"),
        ("[cluster]", "[clutser]", "did you mean 'cluster'"),
        ("workers", "wrokers", r"in \[cluster\] .did you mean 'workers'"),
        ("observed", "observe", "did you mean 'observed'"),
        ("upper", "uper", "in prior 2 .*did you mean 'upper'"),
        ('distribution = "normal"', 'distrbution = "normal"', "in place of 'distrbution'"),
        ('"normal"', '"normall"', "did you mean 'normal'"),
        ("gain =", "gian =", "no argument 'gian' .did you mean 'gain'"),
        ("workers = 0", "workers = 0\ntolerance = 1e-3", "belongs at the top of the file"),
        ("gain = 0.9", "tolerance = 1e-3", r"is in \[set\], and belongs at the top"),
        ("seed = 7", "scheduler = 'x'", r"belongs in \[cluster\]"),
        ("seed = 7", "seed = 7\nSeed = 8", "given twice"),
        ("seed = 7", "seed = 7\nseed = 8", "line 6.*given twice"),
        ("seed = 7", "seed = true", "must be a whole number"),
        ("seed = 7", "fit = 'no'", "must be true or false"),
        ("seed = 7", "fit = True", "line 5.*Write true or false"),
        ("seed = 7", "budget = 10m", "Text goes in quotes"),
        ("seed = 7", "problem = 'toy'", "exactly one way"),
        ("seed = 7", "noise.kind = 'poison'", "did you mean 'poisson'"),
        ("seed = 7", "noise = {kind = 'poisson', power = 0}", "only continuous noise"),
        ("seed = 7", "noise.degrees = 3", "gaussian noise has no degrees"),
        ("theta = 4", "theta = 0,4", "decimals with a point"),
        ("theta = 4", "theta = -4", "out of bounds"),
        ("theta = 4", "theta = nan", "must be a number"),
        ('"count"', "“count”", "straight quotes"),
        ("data/counts", r"data\counts", "with / in place"),
        ("data/counts", r"data\new", "control character"),
        ("lower = 0.5\nupper = 2", "loc = 0.5\nscale = 2", "unknown key 'loc'"),
        ("upper = 2", "upper = 0.1", "lower below upper"),
        ("sd = 1", "", "sd is missing in prior 1"),
        ("sd = 1", "sd = 'width'", "not in parameters"),
        ("sd = 1", "sd = 1\ncount = 1e12", "count in prior 1"),
        (PRIORS, "", "needs a prior"),
        ('observed = "count"', "", "give observed ="),
        ('inputs = {t = "Time (s)"}', "", r"argument 't'.*inputs in \[data\]"),
        (":decay", "", "file.py:name"),
        (TOP, "problem = 'toy'\n", "brings its own"),
        (TOP, "problem = 'run.toml'\n", "another run file"),
    ],
)
def test_mistakes_name_the_file_and_the_cause(write, old, new, message):
    assert old in WHOLE
    with pytest.raises(InputError, match=rf"run\.toml.*{message}"):
        ubdask.load_problem(write(WHOLE.replace(old, new, 1)))


def test_a_quoted_option_is_a_number_where_the_model_expects_one(write):
    assert_same_problem(ubdask.load_problem(write(WHOLE.replace("0.9", '"0.9"'))), by_hand(gain=0.9))
    assert ubdask.load_problem(write('problem = "elliptic"\nset.modes = "5"')).unknowns == 5
    quoted = ubdask.load_problem(write('problem = "pumping"\nset.rate = "250"'))
    assert_same_problem(quoted, ubdask.load_problem("pumping", rate=250))


def test_text_is_kept_as_typed_or_comes_with_a_warning(write):
    text = WHOLE.replace("seed = 7", 'name = "20\xa0°C"')
    assert read_run_file(write(text)).content["name"] == "20\xa0°C"
    with pytest.warns(UserWarning, match="not UTF-8"):
        read_run_file(write(text.encode("cp850")))


def test_a_bad_file_exits_with_one_line_and_leaves_no_store(write):
    done = invoke("submit", write(WHOLE.replace("samples", "sampels")))
    assert (done.exit_code, done.stdout, done.stderr.count("\n")) == (2, "", 1) and not Path("study/out").exists()


def test_an_ode_with_a_table_of_doses(write):
    with open("study/solver.py", "a") as file:
        file.write("\ndef rates(t, y, u):\n    return [-u[1] * y[0]]\n")
    Path("study/data/doses.csv").write_text("hour,mg\n0,5\n0.75,2\n")
    ode = '[ode]\nrhs = "solver.py:rates"\ntimes = "Time (s)"\nstart = 0\ninitial = [0]\nobserve = 0\n'
    doses = '[[ode.doses]]\nfile = "data/doses.csv"\ntime = "hour"\namount = "mg"\n'
    text = ode + doses + DATA.replace('inputs = {t = "Time (s)"}\n', "") + PRIORS
    predicted = checked(ubdask.load_problem(write(text))).solver(np.array([[5.0, 0.8]]), 2, {"precision": 1.0})
    assert predicted[0] == pytest.approx(5 * np.exp(-0.8 * T) + 2 * np.exp(-0.8 * (T - 0.75)) * (T > 0.75), rel=1e-6)
    with pytest.raises(InputError, match=r"\[\[ode.doses\]\] needs time and amount"):
        ubdask.load_problem(write(text.replace('amount = "mg"\n', "")))
