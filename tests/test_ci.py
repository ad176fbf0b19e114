"""CI begins as a newcomer does, and then runs what a newcomer's environment leaves out."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from tests.support.exact import ROOT


def write(files):
    for name, text in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_text(text)
        Path(name).chmod(0o755)


def test_ci_fails_if_a_newcomers_make_test_does():
    shutil.copytree(ROOT / ".ci", ".ci")
    make = 'printf "%s\\n" "$@" $UBDASK_REFERENCE_DATA $PIP_CONSTRAINT >> asked; exit 7'
    write({"bin/make": f"#!/bin/sh\n{make}\n", "bin/dpkg": "#!/bin/sh\n"})
    given = {"PATH": f"{Path('bin').absolute()}:{os.environ['PATH']}", "PIP_CONSTRAINT": "pins"}
    assert subprocess.run(["bash", ".ci/run"], env=os.environ | given).returncode == 7
    target, environment = Path("asked").read_text().splitlines()
    assert target == "test" and environment.startswith("VENV=/")


def test_what_was_skipped_or_uses_pandas_is_left_over():
    write(
        {
            "tests/test_plain.py": "import pytest\ndef test_ran(): pass\n"
            "@pytest.mark.parametrize('x', ['a.b', 2])\ndef test_skipped(x): pytest.skip()\n",
            "tests/deep/test_extra.py": "import pytest\npytest.importorskip('an_absent_extra')\n",
            "tests/test_tables.py": "def test_with_pandas(): pass\n",
        }
    )
    bare = os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1", "PYTEST_ADDOPTS": "--rootdir=. --junitxml=report.xml"}
    subprocess.run([sys.executable, "-m", "pytest", "-q", "tests"], env=bare, check=True)
    listed = subprocess.check_output([sys.executable, ROOT / ".ci/left_over.py", "report.xml"], text=True)
    assert listed.split() == ["tests/deep/test_extra.py", "tests/test_tables.py", "tests/test_plain.py::test_skipped"]
