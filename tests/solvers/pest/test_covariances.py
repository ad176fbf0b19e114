"""A prior covariance gives the same prior in each of the forms that PEST++ reads."""

from pathlib import Path

import numpy as np
import pytest

import ubdask
from tests.solvers.pest import tank
from ubdask.errors import InputError
from ubdask.problem.problem import checked

Z = np.array([[0.3, -1.0, 2.5], [0.1, 1.5, -3.0]])
WIDE = tank.CONTROL.replace("10.0 0.1 1000.0", "10.0 1e-20 1e20").replace("2.0 1.0 5.0", "2.0 -50 50")
NAMED = "2 2 1\n0.25 0.3\n0.3 1.0\n* row and column names\nS\nK\n"
UNNAMED = "2 2 1\n1.0 0.3\n0.3 0.25\n* row and column names\na\nb\n"
WITH_TIED = "3 3 1\n1 0 0.3\n0 7 0\n0.3 0 0.25\n* row and column names\na\nb\nc\n"
ENDS = "first_parameter K", "last_parameter s"


def block(*lines):
    return "\n".join(["START COVARIANCE_MATRIX", "file m.cov", *lines, "END COVARIANCE_MATRIX"])


def drawn(files):
    """The first of the `files` is the case's covariance."""
    name = tank.write(control=WIDE + f"++parcov({next(iter(files))})\n")
    Path("case/prior").mkdir()
    for file, text in files.items():
        Path("case", file).write_text(text)
    return checked(ubdask.load_problem(name)).prior.transform(Z)


@pytest.mark.parametrize(
    "files",
    [
        {"m.cov": NAMED},
        {"m.csv": ",S,K\nS,0.25,0.3\nK,0.3,1.0\n"},
        {"m.CSV": '\ufeff"name","k","s",\r\n\r\n"k", 1, 3e-1,\r\n"s", .3, .25,\r\n,,,\r\n'},
        {"prior/p.unc": block(), "m.cov": NAMED},
        {"prior/p.unc": block(), "m.cov": NAMED, "prior/m.cov": NAMED.replace("0.3", "0.1")},
        {"prior/p.unc": block(), "prior/m.cov": NAMED},
        {"p.unc": block(*ENDS), "m.cov": UNNAMED},
        {"p.unc": block(*ENDS), "m.cov": WITH_TIED},
        {"p.unc": block("parameter_list_file names.txt"), "m.cov": UNNAMED, "names.txt": "K\ns\n"},
    ],
)
def test_a_covariance_gives_the_prior_its_sds_and_correlation(files):
    k, s = drawn(files)
    np.testing.assert_allclose([np.log10(k) - 1, s - 2], np.linalg.cholesky([[1, 0.3], [0.3, 0.25]]) @ Z)


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"p.unc": ""}, "names no parameter"),
        ({"p.unc": block()}, r"case/m\.cov: no such file"),
        ({"p.unc": block(ENDS[0]), "m.cov": UNNAMED}, "first_parameter and last_parameter"),
        ({"p.unc": block(ENDS[0], "last_parameter k"), "m.cov": UNNAMED}, "matrix has 2 rows"),
        ({"p.unc": block(ENDS[0], "last_parameter z"), "m.cov": UNNAMED}, "line 4: z is no parameter"),
        ({"p.unc": block("first_parameter s", "last_parameter k"), "m.cov": UNNAMED}, "k stands before s"),
        ({"m.csv": ",k,s\ns,0.3,0.25\nk,1,0.3\n"}, "in the same order"),
        ({"m.csv": ",k,s\nk,1,0,3\ns,0,3,0,25\n"}, "line 2: the row has 4 cells"),
        ({"m.csv": ";k;s\nk;1;0,3\ns;0,3;0,25\n"}, "with commas between them"),
        ({"m.csv": "Prior,,\n,k,s\nk,1,0.3\ns,0.3,0.25\n"}, "no title"),
        ({"m.csv": ",k,s\n"}, "no covariance"),
    ],
)
def test_a_covariance_that_is_amiss_is_refused_with_the_cause(files, message):
    with pytest.raises(InputError, match=message):
        drawn(files)
