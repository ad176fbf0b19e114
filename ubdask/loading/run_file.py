"""A TOML file that describes a whole run: what it may hold, and where its paths lead. Reading it runs nothing."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from ubdask.arrays import Json
from ubdask.errors import InputError
from ubdask.loading.objects import BUILT_INS, is_run_file, reader_of
from ubdask.loading.toml_tables import (
    FLAG,
    NAMES,
    NUMBER,
    NUMBERS,
    TABLE,
    TEXT,
    WHOLE,
    WORD,
    Kind,
    checked_table,
    either,
    is_number,
    list_of,
    plain_key,
    read_toml,
    table_of,
)

_BOUNDS = table_of("a table of name = [lower, upper]", lambda pair: NUMBERS.accepts(pair) and len(pair) == 2)
_FUNCTION = TEXT._replace(wording='"file.py:name"')
NUMBER_OR_NAME = either(NUMBER, TEXT._replace(wording="the name of a component of θ"))

# Named as the arguments of `make_job` are.
_RUN = {
    "fit": FLAG,
    "integrate": FLAG,
    "draws": WHOLE,
    "samples": WHOLE,
    "tolerance": NUMBER,
    "budget": either(TEXT._replace(wording='a time such as "10m"'), NUMBER._replace(wording="seconds")),
    "solves": WHOLE,
    "steps": WHOLE,
    "method": WORD,
    "options": TABLE,
    "seed": WHOLE,
    "staleness": WHOLE,
    "batch": WHOLE,
    "step_size": NUMBER,
    "constant_step": FLAG,
    "samples_per_task": WHOLE,
    "store": TEXT,
    "reuse": TEXT,
}
_FORWARD_ONLY = {
    "prior": either(list_of("[[prior]] tables", TABLE.accepts), TABLE, TEXT._replace(wording='"file.py:name"')),
    "noise": either(TABLE, TEXT._replace(wording='"file.py:name"')),
    "parameters": either(NAMES, _BOUNDS),
    "hyperprior": either(
        table_of("a table with a distribution for each component of θ", TABLE.accepts),
        TEXT._replace(wording='"file.py:name"'),
    ),
    "max_level": WHOLE,
    "vectorized": FLAG,
    "on_failure": WORD,
    "cost_growth": NUMBER,
    "exact": FLAG,
    "vjp": TEXT,
    "periodic": either(TEXT, NAMES, table_of("a table of name = period", is_number)),
    "quantities": table_of('a table of name = "formula" or "file.py:name"', TEXT.accepts),
    "units": table_of('a table of name = "unit"', lambda unit: isinstance(unit, str)),
}
# What another tool's file leaves open. Its reader takes these as options.
FOR_READERS = ("prior", "hyperprior", "on_failure", "cost_growth")
_TOP = {
    "problem": either(TEXT, NAMES._replace(wording="a list of .pst files, coarsest first")),
    "forward": TEXT,
    "ode": TABLE,
    "umbridge": TABLE,
    "executable": TABLE,
    "solve_timeout": either(NUMBER._replace(wording="seconds"), NUMBERS._replace(wording="a list, one for each level")),
    "name": TEXT,
    "data": either(TEXT._replace(wording="a file's name"), TABLE),
    "set": TABLE,
    "theta": either(NUMBER, NUMBERS, table_of("a table of numbers by name", is_number)),
    **_RUN,
    "cluster": TABLE,
    **_FORWARD_ONLY,
}
_TABLES: dict[str, dict[str, Kind]] = {
    "data": {
        "file": TEXT,
        "observed": Kind("one column's name, of a file with one observation a row", TEXT.accepts, str.strip),
        "inputs": either(NAMES, table_of('a table of argument = "column"', TEXT.accepts)),
        "sd": TEXT,
        "missing": WORD,
    },
    "ode": {
        "rhs": _FUNCTION,
        "times": TEXT._replace(wording="the name of a column of the data"),
        "initial": either(NUMBER, NUMBERS, _FUNCTION),
        "start": NUMBER,
        "observe": either(WHOLE, _FUNCTION),
        "stiff": FLAG,
        "breaks": either(NUMBERS, _FUNCTION),
        "doses": either(TABLE, list_of("a list of tables", TABLE.accepts)),
        "forcing": TABLE,
        "interpolation": WORD,
        "events": either(TABLE, list_of("a list of tables", TABLE.accepts)),
    },
    "umbridge": {
        "url": TEXT,
        "name": TEXT,
        "config": TABLE,
        "level_key": TEXT,
        "levels": list_of("a list", lambda _: True),
        "parameters": NAMES,
        "timeout": NUMBER,
        "retries": WHOLE,
        "check": FLAG,
        "gradient": FLAG,
        "token_variable": TEXT,
    },
    "executable": {
        "command": either(list_of("a list of words in quotes", lambda word: isinstance(word, str)), TEXT),
        "templates": table_of('a table of "file" = "its template"', TEXT.accepts),
        "outputs": either(TEXT, TABLE, list_of("a list of those", either(TEXT, TABLE).accepts)),
        "files": NAMES,
        "stdin": TEXT,
        "directory": TEXT,
        "normal_end": either(TEXT, TABLE),
        "levels": list_of("a list", lambda _: True),
    },
    "noise": {"kind": WORD, "precision": NUMBER_OR_NAME, "degrees": NUMBER_OR_NAME, "exposure": NUMBER_OR_NAME}
    | dict.fromkeys(("sd", "additive", "proportional", "length", "coefficient"), NUMBER_OR_NAME)
    | dict.fromkeys(("white", "power", "offset"), NUMBER_OR_NAME)
    | {"along": TEXT, "groups": TEXT, "lower": NUMBER, "upper": NUMBER},
    "cluster": {
        "scheduler": TEXT,
        "scheduler_file": TEXT,
        "workers": WHOLE,
        "tls_ca_file": TEXT,
        "tls_cert": TEXT,
        "tls_key": TEXT,
        "resources": TEXT,
    },
}
# In TOML a key below a table's heading is in that table, which is the usual way to misplace one.
HOMES = {
    key: " or ".join(f"in [{table}]" for table in _TABLES if key in _TABLES[table])
    for kinds in _TABLES.values()
    for key in kinds
} | dict.fromkeys(_TOP, "at the top of the file, above the first [table]")


@dataclass(frozen=True)
class RunFile:
    """`content` has been checked, and its paths are absolute."""

    path: Path
    content: Json

    @property
    def settings(self) -> Json:
        return {key: self.content[key] for key in _RUN if key in self.content}

    @property
    def cluster(self) -> Json:
        return dict(self.content.get("cluster", {}))


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def read_run_file(name: str | os.PathLike[str]) -> RunFile:
    path = Path(os.path.abspath(os.path.expanduser(name)))
    raw = read_toml(path)
    with blaming(path):
        if isinstance(raw.get("umbridge"), dict) and "token" in map(plain_key, raw["umbridge"]):
            raise InputError('a token is a secret: put it in an environment variable, and give token_variable = "NAME"')
        content = checked_table(raw, _TOP, "at the top level", HOMES)
        if isinstance(content.get("data"), str):
            content["data"] = {"file": content["data"]}
        for table, kinds in _TABLES.items():
            if isinstance(content.get(table), dict):
                content[table] = checked_table(content[table], kinds, f"in [{table}]", HOMES)
        _take_levels(content)
        _check_whole(content)
        _resolve_paths(content, path.parent)
    return RunFile(path, content)


def misplaced(key: str, table: str) -> InputError:
    return InputError(f"{key!r} is in [{table}], and belongs {HOMES[plain_key(key)]}")


def _take_levels(content: Json) -> None:
    """Of a list of control files, the last is the problem, and the rest are `coarser`."""
    if isinstance(listed := content.get("problem"), list):
        if not listed or not all(name.lower().endswith(".pst") for name in listed):
            raise InputError(f"a list as the problem must be of .pst files, coarsest first, not {listed!r:.80}")
        *content["coarser"], content["problem"] = listed


def _check_whole(content: Json) -> None:
    for key in content.get("options", {}):
        if plain_key(key) in _TOP:
            raise misplaced(key, "options")
    if sum(key in content for key in ("problem", "forward", "ode", "umbridge", "executable")) != 1:
        raise InputError(
            'name the model in exactly one way: problem = "NAME", forward = "file.py:name", an [executable] table, '
            "an [ode] table or an [umbridge] table"
        )
    if "problem" in content:
        if is_run_file(content["problem"]):
            raise InputError("problem cannot be another run file")
        taken = FOR_READERS if reader_of(content["problem"]) else ()
        extra = [key for key in _FORWARD_ONLY if key in content and key not in taken]
        for key in extra + [f"{key} in [data]" for key in content.get("data", {}) if key not in ("file", "missing")]:
            raise InputError(
                f"{key} goes with forward, [executable] or [umbridge]; problem {content['problem']!r} brings its own"
            )
    if "ode" in content and not {"rhs", "initial"} <= content["ode"].keys():
        raise InputError('[ode] needs rhs = "file.py:name", and the initial states, such as initial = [1, 0]')
    if "umbridge" in content and "url" not in content["umbridge"]:
        raise InputError('[umbridge] needs a url, such as "http://localhost:4242"')
    if "executable" in content and "command" not in content["executable"]:
        raise InputError('[executable] needs a command, such as ["./solver", "in.txt"]')
    cluster = content.get("cluster", {})
    if sum(key in cluster for key in ("scheduler", "scheduler_file", "workers")) > 1:
        raise InputError("give only one of scheduler, scheduler_file and workers in [cluster]")
    if cluster.get("workers", 0) < 0:
        raise InputError(f"workers must be 0 or more, not {cluster['workers']}")


def _tables_in(given: Json | str | None) -> list[Json]:
    return list(given.values()) if isinstance(given, dict) else []


def _resolve_paths(content: Json, folder: Path) -> None:
    def resolved(text: str) -> str:
        if any(letter < " " for letter in text):  # "data\new.csv" is valid TOML, with a line break in it
            raise InputError(f"the path {text!r} holds a control character: write it with / in place of \\")
        return os.path.join(folder, os.path.expanduser(text.replace("\\", "/")))

    def of_code(name: str) -> str:
        place, _, attribute = name.rpartition(":")
        return f"{resolved(place)}:{attribute.strip()}" if place.endswith(".py") else name

    for key in ("problem", "forward", "prior", "noise", "hyperprior", "vjp"):
        if isinstance(content.get(key), str):
            content[key] = of_code(content[key])
            if key == "problem" and reader_of(content[key]):
                content[key] = resolved(content[key])
            elif key == "problem" and content[key].lower() in BUILT_INS:
                content[key] = content[key].lower()
    if "quantities" in content:
        content["quantities"] = {name: of_code(text.strip()) for name, text in content["quantities"].items()}
    priors = content.get("prior")
    for table in [*(priors if isinstance(priors, list) else [priors]), *_tables_in(content.get("hyperprior"))]:
        for key, value in table.items() if isinstance(table, dict) else ():
            if isinstance(value, str) and plain_key(key) in ("file", "function"):
                table[key] = (resolved if plain_key(key) == "file" else of_code)(value.strip())
    ode = content.get("ode", {})
    parts = [ode.get(key, []) for key in ("doses", "forcing", "events")]
    for table in [ode, *(each for part in parts for each in (part if isinstance(part, list) else [part]))]:
        for key, value in table.items():
            if isinstance(value, str):
                table[key] = (resolved if plain_key(key) == "file" else of_code)(value.strip())
    if "coarser" in content:
        content["coarser"] = list(map(resolved, content["coarser"]))
    for key in ("store", "reuse"):
        if key in content and "://" not in content[key]:
            content[key] = resolved(content[key])
    if "file" in content.get("data", {}):
        content["data"]["file"] = resolved(content["data"]["file"])
    program = content.get("executable", {})
    if "templates" in program:
        program["templates"] = {name: resolved(path.strip()) for name, path in program["templates"].items()}
    if "directory" in program:
        program["directory"] = resolved(program["directory"])
    outputs = program.get("outputs")
    for output in outputs if isinstance(outputs, list) else [outputs]:
        if isinstance(output, dict) and isinstance(output.get("read"), str):
            output["read"] = of_code(output["read"])
    if "files" in program:
        program["files"] = list(map(resolved, program["files"]))
    for key in set(content.get("cluster", {})) - {"scheduler", "workers", "resources"}:
        content["cluster"][key] = resolved(content["cluster"][key])
