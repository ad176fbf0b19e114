"""Commands and hints are quoted for the system's shell. Windows is only pretended, so cmd itself is not tried."""

import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import ubdask
from tests.solvers.pest import tank
from ubdask.errors import InputError, UbdaskError
from ubdask.problem.problem import checked
from ubdask.wording import command_line

AWK = "awk -f tank.awk tank.in > tank.out"


def solve(name, **options):
    return checked(ubdask.load_problem(name, **options)).solver.forward.function([12, 2.5], 0)


def test_cmd_gets_a_command_as_it_was_written(monkeypatch):
    def not_started(command, shell=False, **settings):
        asked.append((command, shell))
        raise OSError("no cmd here")

    asked, written = [], r'"C:\Program Files\mf6.exe" sim.nam'
    name = tank.write(control=tank.CONTROL.replace(AWK, f"{written}\npost.bat"))
    with monkeypatch.context() as windows, pytest.raises(UbdaskError, match="no cmd here"):
        windows.setattr(sys, "platform", "win32")
        windows.setattr(subprocess, "Popen", not_started)
        solve(name)
    assert asked == [(f"{written} && post.bat", True)]


def test_quotes_around_a_programs_path_hold_it_together():
    name = tank.write(control=tank.CONTROL.replace(AWK, '"./my model"'))
    Path("case/my model").write_text(f"#!/bin/sh\n{AWK}\n")
    Path("case/my model").chmod(0o755)
    np.testing.assert_allclose(solve(name), tank.outputs(12, 2.5), atol=1e-9)


@pytest.mark.parametrize(
    ("command", "files"),
    [
        (
            "Model.bat",
            {"model.bat": "@echo off\nREM a\ndel tank.out\r\nawk.exe -f .\\tank.awk tank.in > tank.out"},
        ),
        ('"my model.bat"', {"my model.bat": "set A=1", "my model.sh": AWK}),
        ("model.cmd", {"model.cmd": "for %%f in (*.in) do awk %%f", "other": ""}),
        (r'"C:\Program Files\awk.exe" -f tank.awk tank.in > tank.out', {}),
    ],
)
def test_a_windows_command_is_refused_when_it_must_run_with_one_that_works(command, files):
    name = tank.write(control=tank.CONTROL.replace(AWK, command))
    for file, text in files.items():
        Path("case", file).write_bytes(text.encode())
    problem = ubdask.load_problem(name)
    with pytest.raises(InputError, match="only on Windows") as refusal:
        ubdask.estimate(problem, solves=10)
    key, _, advised = shlex.split(str(refusal.value).partition("--set ")[2])[0].partition("=")
    if "Write its steps" in str(refusal.value):
        assert command == "model.cmd"
        Path("case/model.sh").write_text(AWK)
    np.testing.assert_allclose(solve(name, **{key: advised}), tank.outputs(12, 2.5), atol=1e-9)


@pytest.mark.parametrize(
    ("word", "for_cmd"),
    [
        (r"C:\runs\a.zarr", r"C:\runs\a.zarr"),
        (r"C:\My runs\a.zarr", r'"C:\My runs\a.zarr"'),
        (r"R&D\O'Neil.zarr", r'''"R&D\O'Neil.zarr"'''),
        ("my runs\\", r'"my runs\\"'),
        ('say "so"', '''"say ""so"""'''),
        ("", '""'),
    ],
)
def test_a_hint_can_be_pasted(monkeypatch, word, for_cmd):
    assert subprocess.check_output(command_line("printf", "%s", word), shell=True, text=True) == word
    with monkeypatch.context() as windows:
        windows.setattr(sys, "platform", "win32")
        hint = command_line("ubdask", "watch", word)
    assert hint == f"ubdask watch {for_cmd}"


def test_advice_on_windows_has_no_single_quotes(monkeypatch):
    problem = ubdask.load_problem(tank.write(), pool=True)
    with monkeypatch.context() as windows, pytest.raises(InputError, match=r'--hyperprior "weight=\w+\(.*?\)"'):
        windows.setattr(sys, "platform", "win32")
        ubdask.integrate(problem, solves=10)
