"""A run is resumed, and its solves are reused, only with the solver that made them."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import ubdask
from tests.solvers.pest import tank
from tests.support import decay
from ubdask.solvers.executable import Executable

EMULATED = {"options": {"emulator": "on"}, "solves": 44, "seed": 1}
DIRECT = {"options": {"emulator": "off"}, "samples": 32, "seed": 1}


def with_volumes(units=1.0, volumes=1, edit=1.0, jitter=0.0):
    """Concentrations in some `units`, and after each some volumes of 5e7, which the data say little of."""

    def forward(u, level):
        outputs = np.full((len(u), 6, 1 + volumes), 5e7)
        outputs[..., 0] = decay.forward(u, level) * units * (edit if level else 1.0)
        return outputs.reshape(len(u), -1) * (1 + jitter * np.cos(np.arange(6 + 6 * volumes)))

    data, sds = np.full((2, 6, 1 + volumes), 5e7)
    data[:, 0], sds[:, 0] = decay.DATA * units, 0.15 * units
    return decay.problem(forward=forward, data=data.ravel(), likelihood=ubdask.GaussianNoise(sd=sds.ravel()))


@pytest.mark.parametrize(
    ("kind", "shape"),
    [(DIRECT, {}), (DIRECT, {"units": 1e-9}), (DIRECT, {"volumes": 20}), (EMULATED, {"units": 1e-3})],
)
def test_each_output_is_judged_on_its_own_scale(kind, shape):
    ubdask.estimate(with_volumes(**shape), store="run.zarr", **kind)
    edited, on_another_machine = with_volumes(**shape, edit=1.001), with_volumes(**shape, jitter=1e-11)
    with pytest.raises(ubdask.InputError, match=r"the model has changed; .* level 1 is not what it was"):
        ubdask.resume("run.zarr", edited)
    assert ubdask.resume("run.zarr", on_another_machine).state == "finished"
    if kind is EMULATED:
        with pytest.raises(ubdask.InputError, match=r"level 1 is not what it was \(\S+ has become \S+ for observation"):
            ubdask.estimate(edited, reuse="run.zarr", solves=4)
        assert ubdask.estimate(on_another_machine, reuse="run.zarr", solves=4).state == "finished"


def test_an_unknown_in_small_units_is_judged_on_its_own_scale():
    def problem(sd):
        prior = [stats.norm(2e9, 5e8), stats.norm(1e-12, sd)]
        return decay.problem(forward=lambda u, level: decay.forward(u * [1e-9, 1e12], level), prior=prior)

    ubdask.estimate(problem(1e-13), 50.0, store="run.zarr", **EMULATED)
    with pytest.raises(ubdask.InputError, match="the prior is not what it was"):
        ubdask.resume("run.zarr", problem(2e-13))


def edited_at(edited_level, calls=None):
    def forward(u, level):
        if calls is not None:
            calls.extend([level] * len(u))
        return decay.forward(u, level) * (1.001 if level == edited_level else 1.0)

    return decay.problem(forward=forward)


@pytest.mark.system
@pytest.mark.parametrize("kind", [EMULATED | {"solves": 110}, DIRECT | {"samples": 3000}], ids=["emulated", "direct"])
def test_every_level_is_checked_at_a_cost_that_is_told(kind, caplog):
    first = ubdask.estimate(edited_at(None), 50.0, store="run.zarr", **kind)
    levels = np.flatnonzero(first.solves_by_level).tolist()
    assert levels[-1] >= 3
    for level in reversed(levels):
        with pytest.raises(ubdask.InputError, match="the model has changed"):
            ubdask.resume("run.zarr", edited_at(level))

    caplog.clear()
    ubdask.resume("run.zarr", edited_at(levels[-1] + 1, calls := []))
    told = {int(level): int(count) for count, level in re.findall(r"(\d+) on level (\d+)", caplog.text)}
    assert told == {level: calls.count(level) for level in levels} and told[levels[-1]] == 1
    assert f"takes {len(calls)} solves" in caplog.text and "% of the cost" in caplog.text


def test_solves_are_checked_that_were_kept_before_the_fingerprint(monkeypatch):
    """Until the clock has chosen for an emulator, a run takes none."""
    monkeypatch.setenv("UBDASK_DEAR_SECONDS", "0")
    left = iter(range(5))

    def interrupted(u, level):
        if next(left, None) is None:
            raise KeyboardInterrupt
        return decay.forward(u, level)

    with pytest.raises(KeyboardInterrupt):
        ubdask.estimate(decay.problem(forward=interrupted), 50.0, samples=2, seed=1, store="run.zarr")
    with pytest.raises(ubdask.InputError, match="the model has changed"):
        ubdask.resume("run.zarr", decay.problem(forward=lambda u, level: 1.1 * decay.forward(u, level)))


def in_single_precision(u, level):
    """Rounded otherwise in a batch than alone, as by another kernel of a GPU."""
    outputs = decay.forward(u, level).astype(np.float32)
    return np.nextafter(outputs, np.float32(9)) if len(u) > 2 else outputs


def with_shared_steps(u, level):
    found = solve_ivp(lambda _, c: -u[:, 1] * c, (0, 3), u[:, 0], t_eval=decay.TIMES, rtol=1e-5, atol=1e-9)
    return found.y + 0.01 * 4.0**-level


@pytest.mark.parametrize("forward", [in_single_precision, with_shared_steps])
def test_what_a_batch_does_to_the_outputs_is_no_edit(forward):
    ubdask.estimate(decay.problem(forward=forward, max_level=1), 50.0, store="run.zarr", **DIRECT)
    assert ubdask.resume("run.zarr", decay.problem(forward=forward, max_level=1), samples=33).samples == 33


def program(folder):
    """y = u + shift, where each level's grid has the shift. Beyond u = 50 it takes another from a file."""
    model = Executable(
        "awk -v u={{u[0]}} -f model.awk grid{{level}}.txt far.txt",
        files=["model.awk", "far.txt", "grid{{level}}.txt"],
        folder=folder,
    )
    return ubdask.Problem(model, stats.norm(), [0.4], theta=4, max_level=1)


@pytest.fixture
def programs_run():
    (folder := Path("model")).mkdir()
    awk = '{ shift[NR] = $1 } END { printf "%.15g", u + shift[(u > 50) + 1] }'
    for name, text in {"model.awk": awk, "far.txt": "0\n", "grid0.txt": "0.1\n", "grid1.txt": "0.02\n"}.items():
        (folder / name).write_text(text)
    ubdask.estimate(program(folder), store="run.zarr", **EMULATED)
    return folder


@pytest.mark.system
def test_a_programs_edited_file_is_named(programs_run):
    def about_files(result):
        return [warning for warning in result.warnings if "program's files" in warning]

    moved = shutil.move(programs_run, "moved")
    Path(moved, "report.html").touch()
    assert not about_files(ubdask.resume("run.zarr", program(moved)))

    Path(moved, "far.txt").write_text("1\n")
    for result in (
        ubdask.resume("run.zarr", program(moved)),
        ubdask.estimate(program(moved), reuse="run.zarr", solves=9),
    ):
        assert "(far.txt)" in about_files(result)[0]

    Path(moved, "grid1.txt").write_text("0.03\n")
    with pytest.raises(ubdask.InputError, match=r"these files have changed: far\.txt, grid1\.txt"):
        ubdask.resume("run.zarr", program(moved))


@pytest.mark.system
def test_the_edited_files_of_a_pest_case_are_named():
    case = tank.write()
    Path("case/notes.txt").write_text("first try")
    ubdask.estimate(str(case), store="run.zarr", **EMULATED | {"solves": 4})
    Path("case/notes.txt").write_text("second try")
    assert any("the program's files (notes.txt) changed" in warning for warning in ubdask.resume("run.zarr").warnings)
