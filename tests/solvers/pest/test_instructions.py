"""What instructions read, and what is said where PEST's manual and PEST++ differ."""

from pathlib import Path

import pytest

import ubdask
from tests.solvers.pest import tank
from tests.support.commands import invoke
from ubdask.errors import SolverError
from ubdask.problem.problem import checked
from ubdask.solvers.executable.numerals import Unreadable
from ubdask.solvers.pest.instructions import Instructions


def read(instructions, output, *settings):
    Path("ins").write_text(f"pif ~\n{instructions}\n")
    return Instructions(Path("ins"), *settings).read(output.encode())["a"].value


@pytest.mark.parametrize(
    ("instructions", "output", "expected"),
    [
        ("l1 t4 !a!", "12345.5 7", 5.5),
        ("l1 ~(~ !a! ~)~", "f(1.5D+02)", 150),
        ("~step~ ~end~ !a!", "step 1\nstep end 2", 2),
        ("l2 !a!", "\f1\n2", 2),
        ("l1 (a)2:5", "  -12.5 7", -12.5),
        ("l1 w w !a!", "1, 2, 3.5", 3.5),
        # Only the manual gives these a meaning.
        ("l1 t1 (a)4:5", "  -12.5 7", -12.5),
        ("l1 w\n& !a!", "1,2 3", 2),
        ("l1 w w !a!", "1,2,3.5", 3.5),
        # Only PEST++ does.
        ("l1 w !a!", "well,north 4.5", 4.5),
        ("l1 (a)3:6", "h=-2.5", -2.5),
    ],
)
def test_an_output_with_one_reading(instructions, output, expected):
    assert read(instructions, output) == expected


@pytest.mark.parametrize("skip", ["w", "!dum!"])
@pytest.mark.parametrize(
    "label", ["......", "1....", "-.-", "2020.01.05", "5.1.2020", "05.01.20", "6.4.1", "3.2.", "1.1.2020-31.1.2020"]
)
def test_a_label_with_dots_is_skipped(skip, label):
    assert read(f"l1 {skip} !a!", f"{label} 4.5") == 4.5


@pytest.mark.parametrize(
    ("instructions", "output", "message"),
    [
        ("l1 w w !a!", " 1.5000000-2.5000000 3.5 4.5", "fields that touch"),
        ("l1 w !a!", "1.510.5 3.5 4.5", "fields that touch"),
        ("l1 w !a!", "1236.5678495.000,1 3.5", "fields that touch"),
        ("l1 !dum! !a!", "1,,3", "empty cell"),
        ("l1 [a]4:8", "  -12.50", "does not lie within"),
        ("~HEAD~ !a!", "head 1\nHEAD 2", "letter case"),
        ("~flow~ !a!", "head 1", "no line with 'flow'"),
        ("l3 !a!", "1\n2\n", "has 2 lines"),
    ],
)
def test_an_output_with_none(instructions, output, message):
    with pytest.raises(Unreadable, match=message):
        read(instructions, output)


@pytest.mark.parametrize(
    ("instructions", "output", "by_manual", "by_code"),
    [
        ("l1 w !a!", "(1,12,7) 4.5", 12, 4.5),
        ("l1 !a! ~1~ !y!", "3.14 1 7.5", 3, 3.14),
        ("l1 !dum! ~1~ !a!", "3.14 1 7.5", 4, 7.5),
        ("l1 !dum! ~=~ !a!", "x=1 y=2", 1, 2),
        ("l1 (a)4:5", "  -12.5 7", -12.5, 12.5),
        # One has no reading, and the other cuts a number or passes over a line.
        ("l1 !dum! ~1~ !a!", "3.14 2 7.5", 4, None),
        ("l1 (a)8:9", " -12.5-13.5", None, 13.5),
        ("l1 ~=~ !a!", "no convergence\nh = 2.5", None, 2.5),
    ],
)
def test_two_readings_are_both_named_and_either_may_be_chosen(instructions, output, by_manual, by_code):
    one, other = ("no value.*" if value is None else f"as {value}" for value in (by_manual, by_code))
    with pytest.raises(Unreadable, match=rf"a {one} by PEST's manual, and {other} as PEST\+\+ reads it.*line 2 of ins"):
        read(instructions, output)
    for dialect, value in {"pest": by_manual, "pest++": by_code}.items():
        assert value is None or read(instructions, output, "", dialect) == value


def test_a_comma_among_the_cases_delimiters_stops_w_in_both():
    assert read("l1 w !a!", "(1,12,7) 4.5", ",") == 12


def test_the_advice_to_choose_a_reading_works(monkeypatch, tmp_path):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    instructions = tank.INSTRUCTIONS.replace("\n&", "").replace("(h3)10:12", "(h3)4:12").replace("t6", "w")
    name = tank.write(instructions=instructions, program=tank.PROGRAM.replace('"later ', '"(1,12,7) '))

    def later(**options):
        return checked(ubdask.load_problem(name, **options)).solver.forward.function([10, 2], 0)[6]

    with pytest.raises(SolverError, match=r"later as 12 by.*as 21 as PEST.*--set instructions=pest\+\+"):
        later()
    assert (later(instructions="pest"), later(instructions="PEST++")) == (12, 21)
    refused = invoke("check", name, "--set", "instructions=pyemu")
    assert refused.exit_code == 2 and "must be pest or pest++" in refused.stderr
