"""However a run stops short, its report says what is kept, and gives a command that takes it further."""

import html
import os
import re
import shlex
import sys
from pathlib import Path

import pytest

import ubdask
from tests.support import decay
from tests.support.commands import invoke, invoke_json
from tests.support.processes import ubdask_cli
from ubdask.runs.html_view import answer_card

STORE = "the 'first' run.zarr"
# At its twentieth point the solver does what the file `trouble` says, for as long as that is there.
MODEL = f"""
import os, signal, time
from pathlib import Path
import ubdask
from tests.support import decay

points = 0

def forward(u, level):
    global points
    points += len(u)
    trouble = Path("trouble").read_text() if points >= 20 and Path("trouble").exists() else None
    if trouble == "failed":
        raise ArithmeticError("no licence")
    if trouble == "interrupted":
        Path("trouble").unlink()
        signal.raise_signal(signal.SIGINT)
    if trouble == "killed":
        os.kill(os.getpid(), signal.SIGKILL)
    if trouble == "cancelled":
        ubdask.open_run({STORE!r})._read().request_cancel()
        time.sleep(0.05)
    return decay.forward(u, level)

problem = decay.problem(forward=forward, theta=10)
"""


@pytest.fixture(autouse=True)
def model(monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setenv("PYTHONPATH", str(Path(__file__).parents[2]), prepend=os.pathsep)  # the model imports tests
    Path("model.py").write_text(MODEL)


def submit(flags, run=invoke):
    run("submit", "model.py:problem", "--seed", 1, "--workers", 0, "--store", STORE, *flags.split())
    return ubdask.open_run(STORE).status()


def top_of_report():
    return answer_card(ubdask.open_run(STORE)._snapshot())


def command_in(page):
    found = re.search(r'<code class="command">(.*?)</code>', page)
    return found and html.unescape(found[1])


def follow(command):
    program, *words = shlex.split(command)
    assert program == "ubdask"
    return invoke_json(*words, "--workers", 0)


@pytest.mark.system
@pytest.mark.parametrize(
    ("state", "flags"),
    [
        ("cancelled", "--solves 100"),
        ("interrupted", "--solves 100"),
        ("failed", "--solves 100"),
        ("failed", "--samples 500"),
    ],
)
def test_a_run_that_was_stopped_goes_on_to_its_end(state, flags):
    Path("trouble").write_text(state)
    early = submit(flags)
    Path("trouble").unlink(missing_ok=True)
    page = top_of_report()
    assert early.state == state and not early.reliable
    assert "`" not in page and "STORE" not in page and "no samples" not in page.lower()
    assert ("Mend" in page) == (state == "failed")
    if "--solves" in flags:
        assert f"keeps its {early.solves} solves" in page and f"--solves {100 - early.solves}" in command_in(page)
        assert f"use the {100 - early.solves} solves that it has left" in page
    later = follow(command_in(page))
    assert later["reliable"] and later["solves"] > early.solves
    assert later["solves"] <= 100 if "--solves" in flags else later["samples"] == 500
    assert command_in(top_of_report()) is None


@pytest.mark.system
def test_a_run_that_was_killed_goes_on_to_its_end():
    Path("trouble").write_text("killed")
    early = submit("--solves 100", ubdask_cli)
    Path("trouble").unlink()
    page = top_of_report()
    assert early.state == "interrupted" and "<code>ubdask resume</code>" in page and "`" not in page
    assert follow(command_in(page))["reliable"]


@pytest.mark.system
@pytest.mark.parametrize(
    "flags",
    [
        "--solves 3",
        "--fit --solves 20 --tolerance 0.01",
        "--integrate --hyperprior precision=loguniform(1,1e4) --solves 20",
        "--solves 70 --tolerance 1e-9",
        "--solves 50 --emulator off",
        "--solves 600 --emulator off",
        "--budget 0.001 --samples 300",
        "--fit --budget 0.001 --tolerance 0.01 --emulator on",
        "--fit --steps 1",
        "--samples 10",
    ],
)
def test_a_run_that_spent_a_limit_gets_further(flags):
    early = submit(flags)
    page = top_of_report()
    assert early.state == "finished" and "It has used" in page and "`" not in page
    assert command_in(page) in str(early)
    later = follow(command_in(page))
    assert later["solves"] > early.solves and later["samples"] >= early.samples
    # What a time allows depends on the machine, and with no emulator the pilot takes a share of any solves given.
    if not re.search("--budget|--emulator off", flags):
        assert later["reliable"]


@pytest.mark.system
def test_a_problem_made_in_python_goes_on_in_python():
    problem = decay.problem()
    ubdask.estimate(problem, 10.0, samples=10, seed=1, store=STORE)
    command = command_in(ubdask.open_run(STORE).report().read_text(encoding="utf-8").rpartition("<body>")[2])
    assert eval(command, {"ubdask": ubdask, "problem": problem}).reliable


def test_a_run_with_no_store_is_not_told_to_resume():
    text = " ".join(str(ubdask.estimate(decay.problem(), 10.0, samples=10, seed=1)).split())
    assert "start it again with a higher limit" in text and "resume" not in text


def test_more_samples_are_not_offered_for_what_they_cannot_mend():
    result = ubdask.estimate("toy", samples=10, method="paper", options={"p_max": 1}, seed=1, store=STORE)
    assert not result.reliable and "Next" not in str(result) and "gives no unbiased numbers" in str(result)


def test_the_terminals_command_computes_where_the_run_did():
    done = invoke("submit", "toy", "--samples", 10, "--seed", 1, "--workers", 0, "--store", "a.zarr")
    assert shlex.split(done.stdout.splitlines()[-1])[1:] == [
        *("resume", ubdask.open_run("a.zarr").store, "--samples", "300", "--workers", "0")
    ]
