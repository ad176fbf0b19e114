"""A large folder is not copied whole for each solve, and no solve sees another's traces or alters the user's files."""

import gc
import os
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import ubdask
from ubdask.solvers.executable.running import ProgramFailed

# Prints which copy of the large file it has, a number from another, and how many entries it finds. Then it does harm.
SCRIPT = """\
stat -c '%i %.9Z' large.bin | cksum | cut -d' ' -f1; cat deep/number.txt; find . | wc -l
echo 9 > deep/number.txt; mkdir -p left/over; rm gone.txt
rm -r swapped; ln -s "$2" swapped
test "$1" != 13.0
"""


@pytest.fixture
def model(tmp_path, monkeypatch):
    for folder in ("model/deep", "model/swapped", "scratch", "elsewhere"):
        Path(folder).mkdir(parents=True)
    monkeypatch.setattr(tempfile, "tempdir", os.path.abspath("scratch"))
    files = {"large.bin": "0" * 2**21, "deep/number.txt": "5", "gone.txt": "", "swapped/a": "", "run.sh": SCRIPT}
    for name, text in files.items():
        Path("model", name).write_text(text + "\n")
        os.utime(Path("model", name), (1e9, 1e9))
    Path("elsewhere/mine").touch()
    return lambda: ubdask.Executable(["sh", "run.sh", "{{u[0]}}", os.path.abspath("elsewhere")], directory="model")


def test_only_what_a_solve_changed_is_copied_again(model):
    program = model()
    first, second = program([[1.0], [2.0]], 0).tolist()
    assert first == second and first[1] == 5
    assert Path("model/deep/number.txt").read_text() == "5\n" and Path("model/gone.txt").exists()
    assert os.listdir("elsewhere") == ["mine"]
    Path("model/deep/number.txt").write_text("7\n")
    assert program([1.0], 0).tolist() == [first[0], 7, first[2]]
    del program
    gc.collect()
    assert not os.listdir("scratch")


def test_solves_at_once_or_after_a_failure_have_whole_folders(model):
    program = model()
    wanted = program([1.0], 0)[1:].tolist()
    with pytest.raises(ProgramFailed):
        program([13.0], 0)
    with ThreadPoolExecutor(3) as pool:
        assert [each[1:].tolist() for each in pool.map(lambda u: program([u], 0), range(6))] == [wanted] * 6
