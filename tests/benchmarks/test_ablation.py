from unittest import mock

import pytest

from benchmarks.ablation import MECHANISMS, PROBLEMS, with_everything
from benchmarks.trials import trial


def test_each_mechanism_names_a_function_and_problems():
    assert all(callable(getattr(one.module, one.name)) and PROBLEMS[one.problems] for one in MECHANISMS.values())


@pytest.mark.long
def test_only_a_run_that_reaches_a_mechanism_changes_without_it():
    run = PROBLEMS["edges"][0]
    usual, reached = with_everything(run, MECHANISMS)
    assert "refitting after the survey" in reached and "twins" not in reached
    for label in ("refitting after the survey", "twins"):
        one = MECHANISMS[label]
        with mock.patch.object(one.module, one.name, one.without):
            assert (trial(*run).result.solves != usual.result.solves) == (label in reached)
