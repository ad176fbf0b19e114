"""Generated templates, instructions, outputs and control files mean to ubdask what they mean to pyEMU."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ubdask
from tests.solvers.pest import tank
from ubdask.problem.problem import checked
from ubdask.solvers.pest.control import read_case
from ubdask.solvers.pest.covariance import read_covariance
from ubdask.solvers.pest.instructions import Instructions
from ubdask.solvers.pest.templates import PestTemplate, written

pytestmark = [pytest.mark.system, pytest.mark.filterwarnings("ignore")]
MARKERS, ENDINGS = st.sampled_from("~@$%"), st.sampled_from(["\n", "\r\n"])
CASES = st.sampled_from([str.lower, str.upper])
VALUES = st.builds(lambda sign, power: sign * 10.0**power, st.sampled_from([-1, 1]), st.floats(-8, 8))
FORMATS = st.sampled_from(["{:.6E}", "{:.3e}", "{:.4f}", "{:.9g}"])
# How a number is found, its value, its format, and the spaces before it.
FIELDS = st.tuples(
    st.sampled_from(["free", "w", "dum", "comma", "marker", "fixed", "touching", "semi-fixed"]),
    VALUES,
    FORMATS,
    st.integers(1, 4),
)
# Whether a line is found by a marker, how many lines come before it, and its fields.
LINES = st.lists(
    st.tuples(st.booleans(), st.integers(0, 3), st.lists(FIELDS, min_size=1, max_size=5)), min_size=1, max_size=5
)


@pytest.fixture(scope="module")
def pyemu():
    return pytest.importorskip("pyemu")


def listing(lines, marker):
    """An output, its instructions as words, and the values that were planted in it."""
    output, instructions, planted, names = [], [], {}, (f"o{number}" for number in itertools.count())
    for number, (is_marked, above, fields) in enumerate(lines):
        output += ["notes 1 2 3"] * above
        line = f"Table {number}:" if is_marked else "row"
        words = [f"{marker}{line}{marker}"] if is_marked else [f"l{above + 1}", "!dum!"]
        for at, (kind, value, form, spaces) in enumerate(fields):
            name, text, gap = next(names), form.format(value), " " * spaces
            # pyEMU looks for a semi-fixed number from the start of its line, and so may find another like it.
            kind = "free" if kind == "semi-fixed" and text in line else kind
            # Nor does it end one at a comma.
            comma, touching = " ," if words[-1][0] == "(" else ",", "" if words[-1][0] == "[" else gap
            before = {"comma": comma, "marker": f"{gap}q{at}=", "touching": touching}.get(kind, gap)
            start, line = len(line), line + before + text
            words += {
                "w": ["w", f"!{name}!"],
                "dum": ["!dum!"],
                "marker": [f"{marker}q{at}={marker}", f"!{name}!"],
                "fixed": [f"[{name}]{start + 1}:{len(line)}"],
                "touching": [f"[{name}]{start + 1}:{len(line)}"],
                "semi-fixed": [f"({name}){start + spaces + 1}:{len(line)}"],
            }.get(kind, [f"!{name}!"])
            planted |= {} if kind == "dum" else {name: float(text)}
        output.append(line)
        instructions.append(words)
    return output, instructions, planted


@settings(max_examples=200)
@given(LINES, MARKERS, ENDINGS, CASES)
def test_instructions_read_what_pyemu_reads(pyemu, lines, marker, ending, in_case):
    output, instructions, planted = listing(lines, marker)
    raw = ending.join([*output, ""]).encode()
    Path("out").write_bytes(raw)

    def saved(between):
        text = ending.join([f"pif {marker}", *(between.join(words) for words in instructions), ""])
        Path("ins").write_bytes(in_case(text).encode())
        return Path("ins")

    # pyEMU has no continuation lines.
    for between in (f"{ending}& ", " "):
        assert {
            name: each.value for name, each in Instructions(saved(between), dialect="pest").read(raw).items()
        } == planted
    assert pyemu.pst_utils.InstructionFile("ins").read_output_file("out").obsval.to_dict() == planted


@settings(max_examples=100)
@given(
    st.lists(st.lists(st.tuples(st.sampled_from(["", " ", "k = ", ", "]), st.integers(0, 2), st.integers(10, 26)))),
    st.lists(VALUES, min_size=3, max_size=3),
    MARKERS,
    ENDINGS,
    CASES,
)
def test_templates_are_filled_as_pyemu_fills_them(pyemu, lines, values, marker, ending, in_case):
    texts = [
        "".join(f"{before}{marker}{in_case(f'p{at}'):^{width - 2}}{marker}" for before, at, width in line) + "|"
        for line in lines
    ]
    Path("tpl").write_bytes(ending.join([in_case(f"ptf {marker}"), *texts, ""]).encode())
    named, template = {f"p{at}": value for at, value in enumerate(values)}, PestTemplate(Path("tpl"))
    ours = template.fill({name: written(named[name], width, True) for name, (width, _) in template.narrowest.items()})
    pyemu.pst_utils.write_to_template(named, "tpl", "in")
    assert set(template.narrowest) == set(pyemu.pst_utils.parse_tpl_file("tpl"))
    for line, one, other in zip(lines, ours.splitlines(), Path("in").read_text().splitlines(), strict=True):
        for before, at, width in line:
            assert one.startswith(before) and other.startswith(before)
            cut = slice(len(before), len(before) + width)
            # pyEMU writes four digits in a narrow field, and ubdask as many as fit.
            assert float(one[cut]) == pytest.approx(float(other[cut]), rel=6e-4, abs=0)
            assert float(one[cut]) == pytest.approx(values[at], rel=6e-5, abs=0)
            one, other = one[cut.stop :], other[cut.stop :]
        assert one == other == "|"


@pytest.mark.parametrize("version", [1, 2])
def test_a_control_file_means_the_same_once_pyemu_has_written_it_again(pyemu, version):
    ours = read_case(Path(tank.write()).absolute())
    pyemu.Pst("case/tank.pst").write("case/again.pst", version=version)
    theirs = read_case(Path("case/again.pst").absolute())
    assert (theirs.parameters, theirs.observations) == (ours.parameters, ours.observations)
    assert (theirs.information, theirs.commands) == (ours.information, ours.commands)
    forward = checked(ubdask.load_problem("case/again.pst")).solver.forward.function
    np.testing.assert_allclose(forward([12, 2.5], 0), tank.outputs(12, 2.5), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "method"), [("c.cov", "to_ascii"), ("c.jcb", "to_binary"), ("c.jcb", "to_coo"), ("c.unc", "to_uncfile")]
)
def test_covariances_are_read_as_pyemu_wrote_them(pyemu, name, method):
    matrix = np.array([[4, -1.5, 0], [-1.5, 1, 0.25], [0, 0.25, 9]])
    getattr(pyemu.Cov(matrix, names=["k", "s", "third"]), method)(name)
    (block,) = read_covariance(Path(name), read_case(Path(tank.write())))
    assert block.names == ["k", "s", "third"]
    np.testing.assert_allclose(block.matrix, matrix)
