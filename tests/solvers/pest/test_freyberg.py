"""The two Freyberg cases of PEST++, as they come, on MODFLOW 6 itself."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import ubdask
from benchmarks.problems import freyberg
from ubdask.problem.problem import checked

pytestmark = [
    pytest.mark.system,
    pytest.mark.filterwarnings("ignore"),
    pytest.mark.skipif(not shutil.which("mf6"), reason="needs MODFLOW 6"),
    pytest.mark.skipif(not freyberg.ARCHIVE.exists(), reason="needs the reference data"),
]


def numbers_in(name):
    return [float(word) for word in re.findall(r"-?\d*\.\d+(?:[eE][-+]\d+)?", Path(name).read_text())]


def test_both_cases_solve_as_they_do_through_pyemu(tmp_path, monkeypatch):
    pyemu = pytest.importorskip("pyemu")
    small, large = freyberg.cases(tmp_path, members=20).values()
    assert (small.problem.unknowns, large.problem.unknowns) == (330, 8175)
    assert list(large.truths.values()) == pytest.approx([-322, -116, 34.83], rel=5e-3)
    monkeypatch.chdir(shutil.copytree(tmp_path / "freyberg", tmp_path / "by_pyemu"))
    case = pyemu.Pst("freyberg6_run_ies.pst")
    for each in (small, large):
        problem = checked(each.problem)
        assert tuple(problem.quantities) == freyberg.FORECASTS and problem.noise.counted(1025).sum() == 36
        u = problem.prior.transform(np.random.default_rng(0).standard_normal((problem.unknowns, 2))).T
        predicted = problem.solver(u, 0, {})
        assert np.isfinite(predicted).all() and (predicted[0] != predicted[1])[problem.noise.counted(1025)].all()
    assert len(problem.unknown_groups) == 36 and "20 realisations of ies_prior.jcb" in problem.source["notes"][0]

    # MODFLOW's tolerance here is so loose that a seventh digit moves a flow by 1%, so the files are compared.
    kept = ubdask.load_problem(tmp_path / "freyberg/freyberg6_run_ies.pst", command=f"mf6 && cp * '{Path.cwd()}'")
    assert checked(kept).solver(u[1:], 0, {}).tolist() == predicted[1:].tolist()
    np.testing.assert_allclose(predicted[1], case.process_output_files().obsval[case.obs_names], rtol=1e-12)
    values = u[1] * case.parameter_data.scale + case.parameter_data.offset
    for template, name in zip(case.template_files, case.input_files, strict=True):
        pyemu.pst_utils.write_to_template(values, template, "theirs")
        np.testing.assert_allclose(numbers_in(name), numbers_in("theirs"), rtol=1e-6)

    (tmp_path / "freyberg/ies_prior.jcb").unlink()
    bare = [ubdask.load_problem(tmp_path / f"freyberg/freyberg6_run_{name}.pst").unknowns for name in ("glm", "ies")]
    assert bare == [330, 8175]
