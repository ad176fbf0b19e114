"""Families of hard problems. Each has a control whose pilot does not explore, and which must then be wrong."""

import pytest

from benchmarks.problems.generated import generate
from benchmarks.problems.uneven import jumping, uneven
from benchmarks.trials import WRONG
from tests.support.families import CRIPPLED, assert_calibrated, trials

system = pytest.mark.system


@pytest.mark.system
@pytest.mark.parametrize(
    ("make", "seeds", "settings", "least_reliable"),
    [
        pytest.param(uneven, range(12), {"samples": 256}, 8, id="uneven levels"),
        pytest.param(
            uneven,
            (*range(8), 12059, 13010),
            {"solves": 600, "tolerance": 1.0},
            7,
            id="uneven levels, emulated",
            marks=system,
        ),
        pytest.param(jumping, (16035, 16060), {"solves": 1000}, 2, id="a hidden mode, emulated", marks=system),
        pytest.param(generate, (1, 35, 12203), {"solves": 600}, 2, id="a narrow second mode, emulated", marks=system),
    ],
)
def test_reliable_runs_are_right(make, seeds, settings, least_reliable):
    assert_calibrated(trials(make, seeds, **settings), least_reliable)
    assert any(trials(make, [seed], CRIPPLED, **settings)[0].worst > WRONG for seed in seeds[::-1])
