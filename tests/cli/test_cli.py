"""The command line, as a user meets it."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from click.testing import CliRunner

import ubdask
from tests.support import exact
from tests.support.processes import command, free_port, kill_tree, ubdask_cli, ubdask_json, wait_until
from ubdask.cli.main import main
from ubdask.wording import with_error

MODELS = """
import numpy as np, ubdask
from scipy import stats
def make(forward): return ubdask.Problem(forward, stats.norm(0, 1), [1.0, 2.0])
good = make(lambda u, level: u * [1, 2] + 4.0**-level)
misshapen = make(lambda u, level: u)
broken = make(lambda u, level: np.full((len(u), 2), np.nan))
def factory(slope=1.0): return make(lambda u, level: u * [1, slope] + 4.0**-level)
number = 3
"""


@pytest.fixture
def invoke(monkeypatch):
    """In this process, which is far quicker than a new one."""
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.setattr(sys, "path", list(sys.path))
    Path("models.py").write_text(MODELS)
    return lambda line: CliRunner().invoke(main, line.split(), catch_exceptions=False)


@pytest.mark.system
def test_the_main_job_on_field_data():
    data = exact.reference_file("oude_korendijk.csv")
    words = "--set rate=788 --theta 400 --tolerance 1e-5 --seed 1 --store run.zarr".split()  # noqa: SIM905
    done = ubdask_cli("submit", "pumping", "--data", data, *words, "--json")
    result = json.loads(done.stdout, parse_constant=pytest.fail)
    assert (done.returncode, result["state"], result["warnings"]) == (0, "finished", [])
    assert abs(result["gradient"][0] - -0.0027067585) < 4 * result["gradient_se"][0] <= 4e-5
    assert result["posterior_mean"] == pytest.approx(
        [6.13702, -8.63420], abs=4 * max(result["posterior_mean_se"]) + 5e-6
    )
    assert "±" in done.stderr
    assert ubdask_json("status", "run.zarr") == result


def test_help_loads_neither_numpy_nor_dask():
    code = "from ubdask.cli.main import main; import sys; main(['--help'], standalone_mode=False); print(*sys.modules)"
    output = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    assert "submit" in output
    assert not {"numpy", "dask", "distributed"} & set(output.split())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("submit eliptic", "did you mean 'elliptic'"),
        ("submit heat --theta 1", "needs 2 values (precision, amplitude)"),
        ("submit toy --theta -1", "out of bounds"),
        ("submit toy --theta nan", "out of bounds"),
        ("submit toy --theta 1e300", "too extreme"),
        ("submit toy --theta one", "--theta must be numbers"),
        ("submit toy --data missing.csv", "missing.csv"),
        ("submit pumping --data xy.csv --set rate=1", "distance_m"),
        ("submit pumping --data xy.csv", "--set rate="),
        ("submit toy --data xy.csv", "x must be between 0 and 1"),
        ("submit elliptic --set mode=3", "did you mean 'modes'"),
        ("submit elliptic --set modes=0", "modes must be"),
        ("submit elliptic --set modes", "KEY=VALUE"),
        ("submit toy --budget soon", "90s"),
        ("submit toy --samples 0", "samples must be"),
        ("submit toy --tolerance -1", "tolerance must be"),
        ("submit toy --seed -1", "seed must be"),
        ("submit toy --steps 3", "only to a fit"),
        ("submit toy --method unbiassed", "did you mean 'unbiased'"),
        ("submit toy --option island=3", "did you mean 'island_size'"),
        ("submit toy --detach", "--scheduler"),
        ("submit toy --workers 2 --scheduler tcp://127.0.0.1:1", "only one of"),
        ("submit toy --scheduler-file missing.json", "no such scheduler file"),
        ("submit toy --workers 0 --store models.py/run.zarr", "cannot write"),
        ("submit missing.py:good", "no such model file"),
        ("submit missing.module:good", "no module named"),
        ("submit models.py:god --theta 1", "did you mean 'good'"),
        ("submit models.py:number --theta 1", "not a ubdask.Problem"),
        ("submit models.py:good", "--theta"),
        ("submit models.py:good --theta 1 --set a=1", "cannot take a"),
        ("submit models.py:misshapen --theta 1 --workers 0", "forward returned shape"),
        ("status missing.zarr", "no such store"),
        ("resume missing.zarr", "no such store"),
    ],
)
def test_bad_input_gets_one_message_and_leaves_no_store(invoke, line, cause):
    Path("xy.csv").write_text("x,y\n2,1\n")
    done = invoke(line)
    assert (done.exit_code, done.stdout, done.stderr.count("Error:")) == (2, "", 1)
    assert cause in done.stderr
    assert not list(Path().glob("ubdask-runs/*"))


@pytest.mark.system
def test_an_unreachable_scheduler_is_named():
    address = f"tcp://127.0.0.1:{free_port()}"
    done = ubdask_cli("submit", "toy", "--scheduler", address)
    assert done.returncode == 2
    assert done.stderr.startswith(f"Error: cannot reach the scheduler {address}")
    assert done.stderr.count("\n") == 1


def test_a_failed_run_exits_with_1_and_still_prints_json(invoke):
    Path("late.py").write_text(
        "from tests.support.problems import line\nproblem = line(lambda u, level: 1 / (level - 6))"
    )
    done = invoke("submit late.py:problem --theta 1 --samples 1e6 --option base_level=0 --seed 1 --workers 0 --json")
    assert (done.exit_code, json.loads(done.stdout)["state"]) == (1, "failed")
    assert all(text in done.stderr for text in ("level 6, u = [", "ZeroDivisionError", "ubdask resume"))


@pytest.mark.parametrize("name", ["models.py:good", "models:good", "models.py:factory --set slope=2"])
def test_a_users_problem_loads_by_name(invoke, name):
    result = json.loads(invoke(f"submit {name} --theta 1 --samples 50 --seed 1 --workers 0 --json").stdout)
    expected = ubdask.estimate("models.py:good", 1, samples=50, seed=1)
    assert result["gradient"] == pytest.approx(expected.gradient, rel=1e-10)


def test_summary_status_list_watch_and_resume(invoke):
    summary = invoke("submit heat --fit --theta 90,1.5 --tolerance 1e-2 --seed 1 --workers 0 --store a.zarr").stdout
    assert all(text in summary for text in ("finished", "amplitude", "statistical error", "log evidence", "a.zarr"))
    assert invoke("status a.zarr").stdout == invoke("watch a.zarr").stdout == summary
    assert [run["state"] for run in json.loads(invoke("list --json").stdout)["runs"]] == ["finished"]
    assert "nothing to cancel" in invoke("cancel a.zarr").stderr
    steps = json.loads(invoke("status a.zarr --json").stdout)["steps"]
    assert json.loads(invoke(f"resume a.zarr --steps {steps + 2} --workers 0 --json").stdout)["steps"] == steps + 2


def test_values_are_rounded_to_their_errors():
    assert with_error(-0.00270612, 4.81e-6) == "-0.0027061 ± 0.0000048"
    assert with_error(12345.678, 230.0) == "12350 ± 230"
    assert with_error(1.2345678e12, 2.3e10) == "1.235e+12 ± 2.3e+10"


@pytest.mark.parametrize(("number", "to_group"), [(signal.SIGINT, True), (signal.SIGTERM, False)])
@pytest.mark.system
def test_a_default_run_listens_on_loopback_and_a_signal_commits_it(number, to_group):
    words = command("submit", "toy", "--samples", "1e9", "--seed", 1, "--store", "a.zarr", "--json")
    process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True)
    try:
        wait_until(lambda: Path("a.zarr/segments").exists() and ubdask.open_run("a.zarr").status().samples)
        family = [psutil.Process(process.pid), *psutil.Process(process.pid).children(recursive=True)]
        listening = [c.laddr for member in family for c in member.net_connections() if c.status == "LISTEN"]
        (os.killpg if to_group else os.kill)(process.pid, number)
        output, errors = process.communicate(timeout=90)
    finally:
        kill_tree(process)
    assert len(listening) >= 4
    assert {address.ip for address in listening} == {"127.0.0.1"}
    assert (process.returncode, json.loads(output)["state"]) == (130, "interrupted")
    assert "ubdask resume" in errors
    assert "Traceback" not in errors
    kept = json.loads(output)["samples"]
    assert ubdask.resume("a.zarr", samples=kept + 9).gradient == pytest.approx(
        ubdask.estimate("toy", samples=kept + 9, seed=1).gradient, abs=1e-10
    )
