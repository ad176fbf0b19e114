"""Every reader takes the same bytes for the same text, however short the file."""

from pathlib import Path

import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

import ubdask
from ubdask.solvers.executable.outputs import text_of
from ubdask.tables.text_files import decode_text

UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be"]
WORDS = st.sampled_from(["µ", "µg/l", "°C", "é", "ü", "Höhe", "m³/s", "±", "€", "Å", "…", "time", "x"])
TABLES = st.builds(
    lambda between, names, rows: "".join(between.join(map(str, row)) + "\n" for row in [names, *rows]),
    st.sampled_from(",;\t "),
    st.lists(WORDS, min_size=1, max_size=3),
    st.lists(st.lists(st.integers(0, 9) | st.floats(-99, 99), min_size=1, max_size=3), min_size=1, max_size=4),
)


@settings(max_examples=60)
@given(TABLES)
@example("Été\n0\n0.163\n")
@example("€\n-87.765\n")
@example("°C;µ\n67.199;3\n")
def test_a_short_table_keeps_its_letters(text):
    for encoding in UNICODE:
        assert decode_text(text.encode(encoding), "table") == text_of(text.encode(encoding)) == text
    assert decode_text(text.encode("cp1252"), "table") == text


@pytest.mark.parametrize(
    ("remark", "encoding"),
    [
        ("µ° é ü €", "cp1252"),
        ("µ° é ü", "cp850"),
        ("Проводимость" * 9, "cp1251"),
        ("水位", "shift_jis"),
        ("θ°", "utf-8"),
    ],
)
@pytest.mark.parametrize("padding", [b"", b" "])
def test_a_template_reaches_the_program_byte_for_byte(remark, encoding, padding):
    rest = remark.encode(encoding) + padding + b"\r\n"
    Path("template").write_bytes(b"{{u[0]}} " + rest)
    seen = {"file": "in", "read": lambda path: list(path.read_bytes())}
    assert (
        bytes(map(int, ubdask.Executable("true", templates={"in": "template"}, outputs=seen)([1.5], 0)))
        == b"1.5 " + rest
    )
