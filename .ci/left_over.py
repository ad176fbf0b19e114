"""Prints the quick tests to run with pinned versions, given pytest's JUnit report of a newcomer's `make test`.

They are those that it skipped, and those that use pandas, since pyEMU holds a newcomer's pandas to an older version.
"""

import re
import sys
from pathlib import Path
from xml.etree import ElementTree

files = {path.as_posix() for path in Path("tests").rglob("test_*.py") if re.search(rb"pandas|pyemu", path.read_bytes())}
functions = set()
for case in ElementTree.parse(sys.argv[1]).iterfind(".//testcase[skipped]"):
    module, name = case.attrib["classname"], case.attrib["name"]
    file = (module or name).replace(".", "/") + ".py"
    if module:
        functions.add((file, name.partition("[")[0]))
    else:  # a whole file, skipped as it was imported
        files.add(file)
print(*sorted(files), *sorted(f"{file}::{name}" for file, name in functions if file not in files), sep="\n")
