"""A check of a dear solver keeps to its limits, says how far it is, and keeps what it has found."""

import json
import signal
import subprocess
from pathlib import Path

import pytest

from tests.checks.test_check import problem_of, trapezoid
from tests.support.commands import invoke
from tests.support.processes import command, kill_tree, wait_until
from ubdask.checks.checker import check_problem
from ubdask.problem.problem import checked


class Dear:
    """Each solve takes a minute, by a clock of its own."""

    def __init__(self):
        self.solves = 0

    def __call__(self, u, level):
        self.solves += 1
        return trapezoid(u, level)

    def check(self, **more):
        return check_problem(checked(problem_of(self, vectorized=False)), clock=lambda: 60.0 * self.solves, **more)


@pytest.mark.parametrize("solves", [1, 12, 300])
def test_a_check_keeps_to_its_solves(solves):
    report = (solver := Dear()).check(solves=solves)
    assert report["solves"] == solver.solves <= solves


def test_the_first_solve_gives_the_nominal_likelihood():
    solver = Dear()
    solver.nominal, solver.nominal_log_likelihood = [0.0], lambda: -3.5
    assert solver.check(solves=1)["nominal_log_likelihood"] == -3.5


def test_no_solve_starts_after_the_budget_and_the_findings_are_kept():
    heard = []
    report = (solver := Dear()).check(budget="12m", announce=heard.append)
    assert (solver.solves, report["stopped"], report["reliable"]) == (12, "budget", None)
    assert report["checks"]["determinism"]["status"] == "ok" and report["checks"]["sampling"]["status"] == "skipped"
    assert {so_far["solves"] for so_far in heard} == set(range(12))


def test_an_unfinished_check_is_never_called_ready():
    done = invoke("check", "toy", "--solves", 20)
    assert done.exit_code == 0 and "Unfinished" in done.stdout and "higher --solves" in done.stdout
    assert "Ready" not in done.stdout


@pytest.mark.parametrize("flags", [("--solves", 0), ("--solves", 1.5), ("--budget", "soon")])
def test_a_bad_limit_is_refused(flags):
    refused = invoke("check", "toy", *flags)
    assert refused.exit_code == 2 and f"{flags[0][2:]} must be" in refused.stderr


@pytest.mark.system
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_check_that_is_stopped_in_a_solve_prints_what_it_has(tmp_path, number):
    Path("model.py").write_text(
        "import pathlib, time, ubdask\nfrom scipy import stats\ncalls = []\n"
        "def forward(u, level):\n"
        "    calls.append(level)\n"
        "    if len(calls) == 12:\n"
        f"        pathlib.Path({str(tmp_path / 'stuck')!r}).touch()\n"
        "        time.sleep(600)\n"
        "    return u + 4.0**-level\n"
        "problem = ubdask.Problem(forward, stats.norm(), [0.4], vectorized=False)\n"
    )
    words = command("check", "model.py:problem", "--budget", "1h", "--json")
    process = subprocess.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True)
    try:
        wait_until(lambda: Path("stuck").exists() or process.poll() is not None)
        process.send_signal(number)
        out, progress = process.communicate(timeout=120)
    finally:
        kill_tree(process)
    report = json.loads(out)
    assert (process.returncode, report["stopped"], report["checks"]["shapes"]["status"]) == (130, "interrupt", "ok")
    assert "Checking convergence; 9 solves" in progress
