"""Models reach worker processes that cannot import them, and give the answer that they give at home."""

import importlib
import os
import shutil
import sys
import time
import traceback
import types

import numpy as np
import pytest
from scipy import stats

import ubdask
from tests.support import decay

MODEL = """
import numpy as np
from scipy import stats
import ubdask
{top}

def forward(u, level):
    {inside}
    return u * np.ones(3) + {error}

problem = ubdask.Problem(forward, stats.norm(), [0.4, 0.6, 0.5])
"""
# It moves the limit too, since corrected levels would hide any other change.
SIBLING = "def error(level):\n    return {size} * (1 + 4.0**-level)\n"


@pytest.fixture(autouse=True)
def forgets_imports(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield
    for name in ("mesh_error", "noise_model", "ubdask_model_model"):
        sys.modules.pop(name, None)


def assert_same_on_workers(problem, client, theta=10):
    # The workers go first, before a call at home has imported anything.
    there, here = (ubdask.estimate(problem, theta, samples=64, seed=1, client=where) for where in (client, None))
    assert client.run(lambda dask_worker: dask_worker.state.executed_count) != dict.fromkeys(client.nthreads(), 0)
    assert there.gradient == pytest.approx(here.gradient, rel=1e-9)
    assert there.posterior_mean == pytest.approx(here.posterior_mean, rel=1e-9)
    return there


def write_model(folder, size=0.1, top="", inside=""):
    folder.mkdir()
    (folder / "mesh_error.py").write_text(SIBLING.format(size=size))
    (folder / "model.py").write_text(MODEL.format(top=top, inside=inside, error="mesh_error.error(level)"))
    return ubdask.load_problem(f"{folder / 'model.py'}:problem")


@pytest.mark.system
def test_a_lambda(client):
    assert_same_on_workers(decay.problem(forward=lambda u, level: decay.forward(u, level)), client)


@pytest.mark.system
def test_a_closure_over_a_field_whose_scale_is_in_theta(client):
    field, x = ubdask.GaussianField((0, 1), 0.5, 2, sd="amplitude"), np.linspace(0, 1, 3)

    def forward(u, level):
        return field(u, x) + 0.1 * 4.0**-level

    assert_same_on_workers(ubdask.Problem(forward, field, [0.4, 0.6, 0.5]), client, [10, 1])


def run_cell(monkeypatch, source):
    """As a notebook does: in a `__main__` that has no file."""
    main = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    exec(compile(source, "<cell 1>", "exec"), vars(main))
    return main.problem


def test_a_model_defined_in_a_notebook(client, monkeypatch):
    top = "class Mesh:\n    def error(self, level):\n        return 0.1 * 4.0**-level\nmesh = Mesh()"
    assert_same_on_workers(run_cell(monkeypatch, MODEL.format(top=top, inside="", error="mesh.error(level)")), client)


@pytest.mark.system
@pytest.mark.parametrize("where", ["top", "inside"])
def test_a_notebook_that_imports_a_file_beside_it(client, monkeypatch, tmp_path, where):
    (tmp_path / "mesh_error.py").write_text(SIBLING.format(size=0.1))
    monkeypatch.syspath_prepend(tmp_path)
    places = {"top": "", "inside": ""} | {where: "import mesh_error"}
    assert_same_on_workers(run_cell(monkeypatch, MODEL.format(**places, error="mesh_error.error(level)")), client)


@pytest.mark.parametrize("where", ["top", "inside"])
def test_a_model_that_imports_a_sibling_file(client, tmp_path, where):
    problem = write_model(tmp_path / "project", **{where: "import mesh_error"})
    assert not any(client.run(lambda folder: folder in sys.path, str(tmp_path / "project")).values())
    assert_same_on_workers(problem, client)


@pytest.mark.system
def test_an_edited_sibling_replaces_the_one_that_workers_had(client, tmp_path):
    first = assert_same_on_workers(write_model(tmp_path / "old", 0.1, inside="import mesh_error"), client)
    del sys.modules["mesh_error"]
    shutil.rmtree(tmp_path / "old")
    second = assert_same_on_workers(write_model(tmp_path / "new", 0.2, inside="import mesh_error"), client)
    assert first.posterior_mean[0] - second.posterior_mean[0] > 4 * np.hypot(
        first.posterior_mean_se[0], second.posterior_mean_se[0]
    )


def test_a_likelihood_that_imports_a_sibling_when_it_runs(client, monkeypatch, tmp_path):
    (tmp_path / "mesh_error.py").write_text("def squares(misfit):\n    return (misfit**2).sum(axis=1)\n")
    (tmp_path / "noise_model.py").write_text(
        "def likelihood(predicted, data, weight):\n"
        "    from mesh_error import squares\n"
        "    return -weight * squares(predicted - data)\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    likelihood = importlib.import_module("noise_model").likelihood
    forward = lambda u, level: u + 0.1 * 4.0**-level  # noqa: E731
    problem = ubdask.Problem(forward, stats.norm(), [0.4], likelihood=likelihood, parameters=["weight"])
    assert_same_on_workers(problem, client)


@pytest.mark.system
def test_a_slow_pilot_is_shared_by_every_worker_and_gives_the_same_plan(client, tmp_path):
    def forward(u, level):
        if os.getpid() != home:
            time.sleep(2e-3 * len(u))
            if any(frame.name == "solve_piece" for frame in traceback.extract_stack()):
                (tmp_path / f"solved-by-{os.getppid()}").touch()
        return u * np.ones(3) + 0.1 * 4.0**-level

    home = os.getpid()
    assert_same_on_workers(ubdask.Problem(forward, stats.norm(), [0.4, 0.6, 0.5]), client)
    assert len(list(tmp_path.glob("solved-by-*"))) == len(client.nthreads())
