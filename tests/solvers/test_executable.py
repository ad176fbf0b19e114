"""Real programs: shell scripts, and the example's in C."""

import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import psutil
import pytest
from scipy import stats

import ubdask
from tests.support import exact
from tests.support.processes import is_gone, ubdask_json, wait_until
from ubdask.checks.checker import check_problem
from ubdask.errors import InputError, SolverError, UbdaskError
from ubdask.problem.problem import checked
from ubdask.solvers.executable import Executable
from ubdask.solvers.executable.numerals import Unreadable
from ubdask.solvers.executable.outputs import Output
from ubdask.solvers.executable.templates import Template

POINTS = np.array([[1.0, 1 / 3], [-1.0, 2.0], [1e-300, 5.0]])
IF_NEGATIVE = 'case "$1" in -*) {};; esac; echo "$1" "$2"'


@pytest.fixture(autouse=True)
def keeps_folders_here(monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr("ubdask.problem.calls.outages._FIRST_PAUSE", 0.0)


def script(text, **more):
    return Executable(["sh", "-c", text, "sh", "{{u[0]}}", "{{u[1]}}"], **more)


def solve(model, points=POINTS, **more):
    problem = ubdask.Problem(model, [stats.norm()] * 2, [0, 0], **more)
    return checked(problem).solver(points, 0, {"precision": 1.0})


def read(text, **where):
    return [each.value for each in Output.of(where).in_text(text).numerals]


def kept_folder(error):
    return Path(re.search(r"kept as (\S+) on", str(error))[1])


def test_templates_files_and_outputs():
    Path("model").mkdir()
    Path("model/in.tpl").write_bytes(
        b"\xef\xbb\xbf{{ depth }} {{u[1]:.1f}}\r\n{{cells}} {{x}} {{rate}} # {caf\xe9}\r\n"
    )
    Path("model/mesh.txt").write_text("7\n")
    model = Executable(
        ["sh", "-c", "LC_ALL=C sed 's/#.*//' > out.txt; cat mesh.txt; cp deck/in $0", Path("seen").absolute()],
        templates={"deck/in": "in.tpl"},
        stdin="deck/in",
        files=["mesh.txt"],
        outputs=["out.txt", None],
        unknowns=["depth", "width"],
        values={"x": np.array([0.5, 1.5])},
        levels=[{"cells": 8}, {"cells": 16}],
        folder="model",
    )
    assert model([1 / 3, 2.26], 1, rate=9.0).tolist() == [1 / 3, 2.3, 16, 0.5, 1.5, 9, 7]
    assert Path("seen").read_bytes() == b"0.3333333333333333 2.3\r\n16 0.5 1.5 9.0 # {caf\xe9}\r\n"
    problem = checked(ubdask.Problem(model, [stats.norm()] * 2, [0] * 7, parameters=["precision", "rate"]))
    assert (problem.solver.forward.reads, problem.max_level, problem.solver.vectorized) == (("rate",), 1, False)
    assert not list(Path().glob("ubdask-*"))


def test_no_shell_reads_a_value():
    model = Executable(["printf", "%s\n", "{{u}}", "{{note}}"], values={"note": "#; echo 5 $(echo 6)"})
    assert model([1, 2], 0).tolist() == [1, 2]


@pytest.mark.parametrize(
    ("where", "numbers"),
    [
        ({"after": "head", "rows": 2}, [1, 150, 2, -2e-120]),
        ({"after": "STEP", "skip": 1, "rows": 3, "column": 2}, [150, -2e-120, np.nan]),
        ({"pattern": r"flux *= *(\S+)"}, [0.5, 0.25]),
    ],
)
def test_numbers_are_found_in_a_report(where, numbers):
    report = (
        "STEP 1\nt head\n1 9\nflux = .5\nSTEP 2\r\nt head\n1, 1.5D+02\n\n# note\n2\t-2.0-120\n3 ****\nflux=0.25 m\n"
    )
    np.testing.assert_equal(read(report, **where), numbers)
    with pytest.raises(Unreadable, match="'STEP' in line 1"):
        read(report)


def test_errors_on_standard_output_are_quoted():
    with pytest.raises(SolverError, match=r"standard output.*\nERROR REPORT") as caught:
        solve(script(IF_NEGATIVE.format("echo ERROR REPORT; exit 2")), on_failure="raise")
    assert "standard error" not in str(caught.value)


def test_a_solve_runs_in_a_copy_of_its_own_grid_alone_and_a_function_reads_a_binary_file():
    for cells in (6, 18):
        Path(f"grid{cells}").mkdir()
        np.full(1, float(cells)).tofile(f"grid{cells}/given.bin")
    model = script(
        "cp given.bin heads.bin; ls .. | wc -l",
        levels=[6, 18],
        directory="grid{{level}}",
        outputs=[{"file": "heads.bin", "read": np.fromfile}, None],
    )
    assert [model([0, 0], level).tolist() for level in (0, 1)] == [[6, 1], [18, 1]]


@pytest.mark.parametrize("line", ["2;79,5", "2  79,5", "2 1,066.5"])
def test_a_comma_inside_a_number_is_not_taken_for_a_separator(line):
    assert read('"2",79.5,3', column=2) == [79.5]
    with pytest.raises(Unreadable, match="comma inside a number"):
        read(line, column=2)


@pytest.mark.parametrize(("fault", "message"), [("exit 3", "exit status 3"), ("echo nan 1; exit", "not finite")])
def test_a_failed_solve_keeps_its_folder_or_is_rejected(fault, message):
    model = script(IF_NEGATIVE.format(f"echo partial > log; echo no convergence >&2; {fault}"))
    with pytest.raises(SolverError, match=rf"(?s)level 0, u = \[-1.0, 2.0\].*{message}.*no convergence") as caught:
        solve(model, on_failure="raise")
    assert (kept_folder(caught.value) / "log").read_text() == "partial\n"
    assert (kept_folder(caught.value) / "ubdask-stderr.txt").read_text() == "no convergence\n"
    solved = solve(model, np.tile(POINTS, (4, 1)), on_failure="reject")
    assert np.array_equal(solved[:3], [POINTS[0], [np.nan] * 2, POINTS[2]], equal_nan=True)
    assert len(list(Path().glob("ubdask-failed-*"))) <= 8


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: script(IF_NEGATIVE.format("kill -9 $$")), "SIGKILL .* never rejected"),
        (lambda: script(IF_NEGATIVE.format("echo error; exit")), "has 'error' in line 1"),
        (lambda: script(IF_NEGATIVE.format("echo 1; exit")), r"returned shape \(1,\)"),
        (lambda: script("true", outputs="stale", files=["stale"]), "it wrote no stale"),
        (lambda: script(f"mkdir {Path.cwd()}/licence || exit 1; echo 1 2"), "solver itself is out of order"),
        (lambda: Executable(["./absent", "{{u}}"]), "cannot run the program absent"),
    ],
)
def test_what_says_nothing_about_the_point_is_never_rejected(model, message):
    Path("stale").write_text("1 2")
    with pytest.raises(UbdaskError, match=message):
        solve(model(), on_failure="reject")


def test_a_timeout_ends_the_program_and_its_children_and_keeps_its_folder():
    model = script("sleep 1000 & echo $! > child; wait")
    with pytest.raises(UbdaskError, match=r"solve_timeout of 1 s at level 0, u = \[1.0, ") as caught:
        solve(model, on_failure="reject", solve_timeout=1)
    for pid in (kept_folder(caught.value) / "child").read_text().split():
        wait_until(lambda pid=pid: is_gone(int(pid)))
    assert not [child for child in psutil.Process().children() if "sleep 1000" in " ".join(child.cmdline())]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Executable("solver {{u}} > out.txt"), "no shell"),
        (lambda: Executable([]), "command must be"),
        (lambda: Executable("solver in.txt"), "a field for the unknowns"),
        (lambda: Executable("solver", templates={"in": "absent.tpl"}), "absent.tpl"),
        (lambda: Executable("solver {{u}}", files=["absent"]), "no such file or folder"),
        (lambda: Executable("solver {{u}}", outputs="../out"), "inside the solve's own folder"),
        (lambda: Executable("solver {{u}}", outputs={"colum": 1}), "did you mean 'column'"),
        (lambda: Executable("solver {{u}}", outputs={"column": 0}), "from 1 up"),
        (lambda: Executable("solver {{u}}", outputs={"pattern": "x"}), "needs a group"),
        (lambda: Executable("solver {{u}}", stdin="in"), "neither a filled template"),
        (lambda: Executable("solver {{u}}", values={"level": 1}), "can be only one of"),
        (lambda: Executable("solver {{u[2]}}")([1, 2], 0), "numbered from 0 to 1"),
        (lambda: Executable("solver {{u:d}}")([1, 2], 0), "format does not suit"),
        (lambda: Template("k = {{u(1)}}", "in.tpl"), r"in.tpl has \{\{u\(1\)\}\}"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises(InputError, match=message):
        make()


@pytest.fixture
def example():
    shutil.copytree(exact.ROOT / "examples" / "program", "program")
    return Path("program/cooling.toml")


def test_a_mistyped_field_or_option_in_a_run_file_is_named(example):
    with pytest.raises(InputError, match="has the field 'stpes'"):
        ubdask.load_problem(example, stpes=3)
    Path("program/cooling.template").write_text("{{k}} {{strat}}")
    with pytest.raises(InputError, match=r"\{\{strat\}\} has no value \(did you mean 'start'"):
        ubdask.load_problem(example)


@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_the_code_in_the_manual_runs(example, capsys):
    shutil.copytree(exact.ROOT / "examples" / "data", "examples/data")
    example.parent.rename("examples/program")
    page = (exact.ROOT / "docs" / "solvers.md").read_text()
    subprocess.run(re.search(r"(?m)^cc .*", page)[0].split(), check=True)
    for block in re.findall(r"(?s)```python\n(.*?)```", page):
        exec(block, {})
    first = float(capsys.readouterr().out.split()[0].lstrip("["))
    assert first == pytest.approx(20 + (68**-0.25 + 0.025 * 2 / 4) ** -4, abs=0.01)


@pytest.mark.system
@pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
def test_a_compiled_program_is_fitted_from_a_run_file_on_two_workers(example):
    subprocess.run(["cc", "-O2", "-o", "cooling", "cooling.c", "-lm"], cwd="program", check=True)
    minutes, measured = np.loadtxt("program/cooling.csv", delimiter=",", skiprows=1).T

    def in_numpy(u, level):
        (k, excess), found = (u - [0, 20]).T, []
        for h in np.diff(minutes, prepend=0) / 2 ** (level + 1):
            for _ in range(2 ** (level + 1)):
                excess = excess - h * k * (excess - h / 2 * k * excess**1.25) ** 1.25
            found.append(20 + excess)
        return np.transpose(found)

    there = ubdask_json("submit", example, "--staleness", 0, "--solves", 2000)
    twin = ubdask.Problem(in_numpy, [stats.uniform(0.01, 0.04), stats.norm(85, 5)], measured, max_level=5)
    here = ubdask.fit(twin, 2, tolerance=0.02, solves=2000, seed=1, staleness=0, store="here.zarr")
    assert there["converged"] and there["samples"] == here.samples
    assert there["theta"] == pytest.approx(here.theta, rel=1e-6)

    u, logs = exact.grid((0.02, 0.03), (83, 93))
    closed_form = 20 + ((u[:, 1:] - 20) ** -0.25 + u[:, :1] * minutes / 4) ** -4
    truth = exact.Exact.with_gaussian_noise(u, logs + stats.norm(85, 5).logpdf(u[:, 1]), closed_form, measured)
    assert abs(there["theta"][0] - truth.best(2.0)["theta"][0]) < 4 * there["theta_mc_se"][0]


@pytest.mark.parametrize(
    ("fields", "missing"),
    [
        (["{{a}}", "{{u[1]}}", "{{level}}"], []),
        (["{{u}}", "{{cells}}"], []),
        (["{{a}}", "2.0", "{{level}}"], ["a field for b,"]),
        (["{{u[1]}}", "2.0"], ["a field for a,", "has the level"]),
    ],
)
def test_an_unknown_or_a_level_that_no_field_writes_is_named(fields, missing):
    command = ["sh", "-c", 'echo "$1" "$2" | cut -d " " -f 1,2', "sh", *fields]
    model = Executable(command, unknowns=["a", "b"], levels=[{"cells": 4}, {"cells": 8}])
    problem = checked(ubdask.Problem(model, {"a": stats.norm(), "b": stats.norm()}, [0, 0]))
    outputs = check_problem(problem, 1.0, solves=20)["checks"]["outputs"]
    assert outputs["status"] == ("warning" if missing else "ok")
    assert all(words in outputs["message"] for words in missing)


@pytest.mark.system
def test_a_result_warns_of_an_unknown_that_the_program_never_sees():
    prior = {"held": 1.0, "seen": stats.norm(), "unseen": stats.norm()}
    problem = ubdask.Problem(Executable(["echo", "{{u[1]}}"]), prior, [0.3], max_level=0)
    warnings = ubdask.estimate(problem, 4.0, solves=100, seed=1).warnings
    assert sum("has a field for unseen," in warning for warning in warnings) == 1
