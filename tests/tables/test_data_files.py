"""Data files as people save them give the clean file's numbers, or a message with line and cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ubdask.errors import InputError
from ubdask.tables import rows as table_rows
from ubdask.tables import sheets as table_sheets
from ubdask.tables.columns import MAX_OBSERVATIONS, read_columns
from ubdask.tables.text_files import MAX_FILE_BYTES, read_text

CLEAN = {"x": [0.25, 0.5], "y": [-1.5, 30.0]}
PUMPING = ("distance_m", "time_min", "drawdown_m")


def read(path, names=("x", "y")):
    columns = read_columns(path, names)
    assert all(column.dtype == np.float64 and column.ndim == 1 for column in columns.values())
    return {name: column.tolist() for name, column in columns.items()}


def refusal(path, names=("x", "y")):
    with pytest.raises(InputError) as caught:
        read_columns(path, names)
    assert str(path) in str(caught.value)
    return str(caught.value)


@pytest.fixture
def saved(tmp_path):
    def save(content):
        path = tmp_path / "data"
        if isinstance(content, np.ndarray):
            with path.open("wb") as file:
                np.save(file, content)
        elif isinstance(content, dict):
            book = openpyxl.Workbook()
            for title, rows in content.items():
                sheet = book.create_sheet(title)
                sheet.sheet_state = "hidden" if title == "hidden" else "visible"
                for row in rows:
                    sheet.append(row)
            book.save(path)
        else:
            path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.mark.parametrize(
    "text",
    [
        "x,y\n0.25,-1.5\n0.5,30",
        "Y , X \n-1.5, 0.25\n\n  \n,\n30, .5,\n",
        "x,y\n-,-\n0.25,-1.5\n0.5,30\n",
        "sep=;\nx;y\n0,25;-1,5\n0,5;30\n;\n",
        '"x","y"\n"0,25","-1,5"\n"0,5","30"\n',
        "\tx\ty\n0\t0.25\t-1.5\n1\t0.5\t30\n",
        "x\t\ty\n0.25\t-1.5\n0.5\t\t30\n",
        "# x and y, run 3\n# x y\n2.5D-01 −1.5 # checked\n  0.5   3e1\n",
        "# x y sigma\n# x and y\n0.25 -1.5 1\n0.5 30 1\n",
        "# x y\n0.25,-1.5\n0.5,30\n",
        "# columns: x, y\n0.25 -1.5\n0.5 30\n",
        "# x (m)  y [K]\n0,25 -1,5\n0,5 30\n",
        "x y remark\n0.25 -1.5\n0.5 30 pump off at 12\nSource: field book\n",
        "x vs y\nrate,5\n\nx,y\n# x and y are scaled\n0.25,-1.5\n0.5,30\n\nSource: book 7\n",
        "x,y\n[-],mV\n0.25,-1.5 # odd, but right\n０．５,30\n",
        'note,x,y,z\n"two\nlines, here",0.25,-1.5,NA\n5" pipe,0.5,30\n',
        '"x\n(m)",y\n0.25,-1.5\n0.5,30\n',
        "#,x,y\n#1,0.25,-1.5\n#2,0.5,30\n",
        "well,x,y\nWell #1,0.25,-1.5\nWell #2,0.5,30\n",
        '"x" "y"\n"1" 0.25 -1.5\n"2" 0.5 30\n',
        "```\n| x | y |\n|---|--:|\n| 0.25 | -1.5 |\n| 0.5 | 30 |\n```\n",
        "x,Y,y\n0.25,7,-1.5\n0.5,7,30\n\x1a",
    ],
)
def test_ordinary_text_gives_the_clean_result(saved, text):
    assert read(saved(text)) == CLEAN


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", "is empty"),
        ("x,y\n", "line 1: no rows of data"),
        ("1,2\n3,4\n", "line 1: numbers with no header"),
        ("1e-3,2e-3\n", "line 1: numbers with no header"),
        ("Run 3\nx,yy\n1,2\n", "line 2: no column 'y'; the columns found are 'x', 'yy'. If 'yy'"),
        ("# x vs y\n1 2 3\n", "line 1: no column 'x'"),
        ("x,-y\n1,2\n", "no column 'y'"),
        ("x,y,y\n1,2,3\n", "'y' appears more than once, as columns 2 and 3"),
        ("x,y\n1,2\n\n3,\n", "line 4: column 'y' is empty"),
        ("x\ty\tz\n1\t\t3\n", "line 2: column 'y' is empty"),
        ("\tx\ty\n0\t\t3\n", "line 2: column 'x' is empty"),
        ("id,x,y\na,1,2\nb,,\n", "line 3: column 'x' is empty"),
        ("x,y\nNA,NA\n1,2\n", "line 2: column 'x' has 'NA'"),
        ("x,y\n1,2\n#N/A,#N/A\n", "line 3: column 'x' has '#N/A'"),
        ("x,y\n1,nan\n", "line 2: column 'y' has 'nan', which is not a finite number"),
        ("x,y\n1,1e999\n", "has '1e999', which is not a finite number"),
        ("x,y\n1,1_0\n", "has '1_0', which is not a number"),
        ("x,y\n1,10²\n", "has '10²', which is not a number"),
        ("x,y\n1,2\nabout 3,about 4\n", "line 3: column 'x' has 'about 3'"),
        ("x,y\n1,2\n3;4\n", "line 3: column 'x' has '3;4'"),
        ("x,y\n0,25,30\n", "line 2: 3 values under a header of 2"),
        ("x,y,\n0,25,30,\n", "line 2: 4 values under a header of 3"),
        ("x,y,note\n1,2,\n0,25,30,\n", "line 3: 4 values under a header of 3"),
        ("x y z\n1 2 3\n4 6\n", "line 3: 2 values under a header of 3"),
        ("well x y\nP 1 0.5 2\n", "line 2: 4 values under a header of 3"),
        ("x;y\n1;1,234\n", "line 2: column 'y' has '1,234', which could mean 1.234 or 1234"),
        ("x;y\n0,5;1.234\n", "could mean 1.234 or 1234"),
        ("x;y\n1;1.2\n2;1,234\n", "could mean 1.234 or 1234"),
        ("1,2\nx,y\n3,4\n", "line 1: numbers above the header"),
        ("x,y\n1,2\ny,x\n3,4\n", "line 3: a second header"),
        ("x,y\n1,2\nnext day\n3,4\n", "line 3: text 'next day' among the data"),
        ("id,x,y\na,1,2\nMean,1,2\n", "line 3: 'Mean' marks a summary"),
        ("id,x,y\na,1,2\n#b,3,4\n", "line 3: the # could start a comment or a label"),
        ('x,y,note\n1,2,"\n3,4,"\n5,6,\n', "line 2: a quote"),
        (b"x,y\n1,2\n\0\0\0\0", "line 3: zero bytes"),
        ("x,y\n1,2\n".encode("utf-16") + b"3,4\n", "another encoding"),
        (b"\xd0\xcf\x11\xe0", "old .xls"),
        (b"PK\x03\x04 cut short", "not an .xlsx workbook"),
        (b"\x93NUMPY\x01", "damaged .npy"),
    ],
)
def test_faults_name_the_line_and_cause(saved, text, expected):
    assert expected in refusal(saved(text))


@pytest.mark.parametrize(
    ("text", "y"),
    [
        ("x;y\n0,5;1,234\n", [1.234]),
        ("x;y\n1;1.234\n", [1.234]),
        ("x;y\n1;1.234\n2;2.000,5\n", [1234, 2000.5]),
        ('x,y\n0.5,"1,234"\n', [1234]),
        ("x;y\n1;1\u00a0234,5\n2;1'000\n", [1234.5, 1000]),
    ],
)
def test_other_cells_settle_the_decimal_mark(saved, text, y):
    assert read(saved(text))["y"] == y


def test_a_single_column_may_have_decimal_commas(saved):
    assert read(saved("y\n1,5\n2\n"), ["y"]) == {"y": [1.5, 2]}


def test_commented_out_numbers_are_reported(saved, caplog):
    assert read(saved("x,y\n0.25,-1.5\n# 0.3,99\n0.5,30\n")) == CLEAN
    assert "line 3: left out because it starts with #" in caplog.text


def test_units_must_be_those_in_the_name(saved):
    text = "Distance (m),Time [minutes],drawdown_m\nm,min,m\n30 m,2,0.5\n"
    assert read(saved(text), PUMPING) == {"distance_m": [30], "time_min": [2], "drawdown_m": [0.5]}
    assert "'time_min' is marked as 's'" in refusal(saved(text.replace(",min,", ",s,")), PUMPING)
    commented = "# distance_m time_min drawdown_m\n# m h m\n30 2 0.5\n"
    assert "line 2: column 'time_min' is marked as 'h'" in refusal(saved(commented), PUMPING)
    assert "has '30 ft'" in refusal(saved(text.replace("30 m", "30 ft")), PUMPING)
    assert "give its values in min" in refusal(saved(text.replace("minutes", "s")), PUMPING)


@pytest.mark.parametrize("layout", ["{},y\n{},-\n2,3\n", "{} ({}),y\n2,3\n"])
@pytest.mark.parametrize(
    ("name", "right", "wrong"),
    [("time_h", "hours", "min"), ("t_days", "d", "years"), ("dose_ug", "µg", "mg"), ("T_s", "°C", "min")],
)
def test_any_unit_in_a_name_refuses_another_of_its_kind(saved, layout, name, right, wrong):
    assert read(saved(layout.format(name, right)), [name, "y"]) == {name: [2], "y": [3]}
    assert f"{name!r} is marked as {wrong!r}" in refusal(saved(layout.format(name, wrong)), [name, "y"])


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode_is_decoded_with_or_without_a_mark(saved, encoding, ending):
    text = "水位 °C\nx = 1\n"
    for mark in ("", "\ufeff"):
        assert read_text(saved((mark + text.replace("\n", ending)).encode(encoding))) == text


@pytest.mark.parametrize(
    ("encoding", "word"), [("cp1252", "Höhe"), ("cp1251", "Опыт"), ("shift_jis", "水位"), ("mac_roman", "Å")]
)
def test_legacy_code_pages_keep_their_numbers(saved, encoding, word):
    assert read(saved(f"{word}\n{word};x;y\n{word};0,25;-1,5\n;0,5;30\n".encode(encoding))) == CLEAN


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    rows=st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 2), max_size=5),
    style=st.sampled_from([",.", ";.", ";,", "\t.", "\t,", " .", " ,", "|."]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
)
def test_any_floats_come_back_exactly(tmp_path_factory, rows, style, encoding):
    separator, mark = style
    rows = [*rows, (0.5, 0.5)]
    lines = ["Été", f"Y{separator}X", *(f"{y}{separator}{x}".replace(".", mark) for x, y in rows)]
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    path.write_bytes("\r\n".join(lines).encode(encoding))
    assert read(path) == {"x": [x for x, _ in rows], "y": [y for _, y in rows]}


def test_arrays_are_read_by_position_or_field(saved):
    assert read(saved(np.array([[0.25, -1.5], [0.5, 30]], dtype=">f4"))) == CLEAN
    fields = [("Y", "f8"), ("site", "U3"), ("x", "f8")]
    assert read(saved(np.array([(-1.5, "a", 0.25), (30, "b", 0.5)], dtype=fields))) == CLEAN
    assert read(saved(np.array([1, 2])), ["y"]) == {"y": [1, 2]}


@pytest.mark.parametrize(
    ("array", "expected"),
    [
        (np.array([[1, None]]), "pickled"),
        (np.zeros((2, 5)), "save its transpose"),
        (np.zeros(4), "shape (4,)"),
        (np.zeros((0, 2)), "no rows"),
        (np.zeros((1, 2), complex), "complex128"),
        (np.array([[1, 2], [3, np.nan]]), "row 2 (index 1): column 'y' has nan"),
        (np.zeros((MAX_OBSERVATIONS + 1, 2), "i1"), "1,000,000 observations"),
    ],
)
def test_faulty_arrays_are_refused(saved, array, expected):
    assert expected in refusal(saved(array))


def test_the_table_is_found_in_a_workbook(saved):
    table = [["Run 3"], [], [None, "Y", "X", "z"], [None, -1.5, "0,25", "=1+1"], [], [None, 30, 0.5]]
    assert read(saved({"notes": [["Read me"]], "hidden": [["x", "y"], [9, 9]], "run": table})) == CLEAN
    assert read(saved({"run": [["x", "y"], ["0,5", 1.234]]})) == {"x": [0.5], "y": [1.234]}


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ([3, None], "column 'y' is empty"),
        ([3, True], "column 'y' has 'True'"),
        ([3, datetime.date(2024, 5, 1)], "column 'y' has '2024-05-01"),
        (["=A2+1", "=B2+1"], "a formula has no saved result"),
    ],
)
def test_faulty_cells_name_the_sheet_and_row(saved, row, expected):
    assert f"sheet 'run', row 3: {expected}" in refusal(saved({"run": [["x", "y"], [1, 2], row]}))


def test_saved_formula_results_are_read_but_placeholder_zeros_are_not(saved):
    path = saved({"run": [["x", "y"], [1, "=A2-1"]]})
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}

    def rewrite(flag):
        with zipfile.ZipFile(path, "w") as archive:
            for name, markup in parts.items():
                markup = markup.replace(b"<v />", b"<v>0</v>").replace(b"<v></v>", b"<v>0</v>")
                archive.writestr(name, markup.replace(b'fullCalcOnLoad="1"', flag))
        return path

    assert read(rewrite(b"")) == {"x": [1], "y": [0]}
    assert "no saved result" in refusal(rewrite(b'fullCalcOnLoad="1"'))


def test_the_sheet_must_be_clear(saved):
    table = [["x", "y"], [1, 2]]
    assert "sheets 'a', 'b' each have" in refusal(saved({"a": table, "b": table}))
    assert "sheet 'a', row 1: no column 'y'" in refusal(saved({"a": [["x", "z"], [1, 2]]}))


def test_paths_that_are_not_files(tmp_path):
    assert "no such file" in refusal(tmp_path / "absent.csv")
    assert "is a folder" in refusal(tmp_path)


def test_size_limits(saved, monkeypatch):
    path = saved("x,y\n" + "1,2\n" * (MAX_OBSERVATIONS + 1000))
    assert "limit of 1,000,000 observations" in refusal(path)
    with path.open("wb") as file:
        file.truncate(MAX_FILE_BYTES + 1)
    assert "limit of 256 MiB" in refusal(path)
    monkeypatch.setattr(table_sheets, "MAX_FILE_BYTES", 1000)
    assert "unpacks to more than" in refusal(saved({"run": [["x", "y"], [1, 2]]}))


def test_the_observation_limit_is_exact(saved, monkeypatch):
    monkeypatch.setattr(table_rows, "MAX_OBSERVATIONS", 2)
    assert read(saved("x,y\n0.25,-1.5\n\n0.5,30\n")) == CLEAN
    assert "limit of 2 observations" in refusal(saved("x,y\n1,2\n3,4\n5,6\n"))
