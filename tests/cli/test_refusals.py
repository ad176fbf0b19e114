"""Absurd settings are refused at once, and narrow encodings are no obstacle."""

import os
from pathlib import Path

import pytest

from tests.support.commands import invoke
from tests.support.processes import ubdask_cli


@pytest.mark.parametrize("command", [["submit", "--workers", 0], ["check"]], ids=["submit", "check"])
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("tolerance = 1e-300", "far below the rounding"),
        ("samples = 1e18", "samples can be at most 1,000,000,000,000"),
        ("samples = 1e30", "samples can be at most"),
        ("options.base_level = 60", "base_level 60 is out of reach"),
        ("a." * 30_000 + "a = 1", "nested too deeply"),
        ("[" + '"a".' * 30_000 + "a]", "nested too deeply"),
        ("set = " + ("{" + "a." * 50 + "a = ") * 50 + "1" + "}" * 50, "nested too deeply"),
    ],
    ids=lambda text: text[:20],
)
def test_an_absurd_setting(command, setting, message):
    Path("run.toml").write_text(f'problem = "toy"\n{setting}\n')
    done = invoke(*command, "run.toml")
    assert done.exit_code == 2 and message in done.stderr and not list(Path().glob("ubdask-runs/*"))


@pytest.mark.parametrize(
    "flag",
    [("--tolerance", 1e-300), ("--samples", 1e18), ("--option", "base_level=60"), ("--set", "a=" + "[" * 30_000)],
)
def test_an_absurd_flag(flag):
    assert invoke("submit", "toy", "--workers", 0, *flag).exit_code == 2


@pytest.mark.parametrize(
    ("words", "spelt"),
    [(["--help"], r"best \u03b8"), pytest.param(["check", "toy"], r"\u03b2 =", marks=pytest.mark.system)],
)
def test_greek_is_escaped_where_the_encoding_lacks_it(words, spelt):
    done = ubdask_cli(*words, env={**os.environ, "PYTHONIOENCODING": "cp1252"}, encoding="cp1252")
    assert done.returncode == 0 and spelt in " ".join(done.stdout.split())
