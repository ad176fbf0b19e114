"""Makes the problem that a run file describes: a finished one by name, or one from a forward map and parts."""

import inspect
import math
import os
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.loading.formulas import Formula, numbered
from ubdask.loading.objects import UnknownOption, find_object, load_named
from ubdask.loading.run_file import FOR_READERS, HOMES, RunFile, blaming, misplaced
from ubdask.loading.run_file_noise import make_noise
from ubdask.loading.run_file_ode import make_ode
from ubdask.loading.run_file_priors import PriorTables, make_hyperprior
from ubdask.loading.toml_tables import plain_key
from ubdask.models.datasets import require
from ubdask.problem.calls.signatures import as_declared
from ubdask.problem.observations import Observations
from ubdask.problem.problem import Problem, checked
from ubdask.solvers.executable import Executable
from ubdask.solvers.umbridge import UMBridgeModel
from ubdask.tables.columns import read_observations
from ubdask.wording import suggestion


def build_problem(file: RunFile, overrides: Json) -> Problem:
    """`overrides` are those of --data and --set."""
    content = file.content
    gaps = {key: value for key, value in content.get("data", {}).items() if key == "missing"}
    options = {**gaps, **content.get("set", {}), **overrides}
    data = options.pop("data") if "data" in overrides else content.get("data", {}).get("file")
    with blaming(file.path):
        try:
            if "data" in options:
                raise UnknownOption("data", "data is not an option")
            if "problem" in content:
                with_data = {} if data is None else {"data": os.path.abspath(data)}
                problem = load_named(content["problem"], _for_reader(content) | options | with_data)
            else:
                problem = _assemble(file, data, options)
        except UnknownOption as error:
            if error.key in content.get("set", {}) and plain_key(error.key) in HOMES:
                raise misplaced(error.key, "set") from None
            raise
        if "solve_timeout" in content:
            checked(problem).solver = checked(problem).solver.with_timeout(_timeout(content["solve_timeout"]))
        if "theta" in content:
            checked(problem).default_theta = checked(problem).check_theta(content["theta"])
    problem.name = content.get("name", problem.name)
    code = (content.get("problem") or content.get("forward") or content.get("ode", {}).get("rhs", "")).rpartition(":")[
        0
    ]
    named = checked(problem).source or {}
    checked(problem).source = {
        **named,
        "name": str(file.path),
        "options": overrides,
        "data": None if data is None else os.path.abspath(data),
        "file": code if code.endswith(".py") else named.get("file"),
    }
    return problem


def _for_reader(content: Json) -> Json:
    given, modules = {key: content[key] for key in (*FOR_READERS, "coarser") if key in content}, dict[str, ModuleType]()
    for key in given.keys() & {"prior", "hyperprior"}:
        if isinstance(given[key], str):
            given[key] = find_object(given[key], modules)
        else:
            given[key] = PriorTables(given[key], (), modules)() if key == "prior" else make_hyperprior(given[key])
    return given


def _timeout(given: float | list[float]) -> Any:
    if not isinstance(given, list):
        return given
    if not given or min(given) <= 0:
        raise InputError(f"solve_timeout must be a positive number of seconds for each level, not {given!r:.80}")
    return partial(_at_level, given)


def _at_level(seconds: list[float], level: int) -> float:
    return seconds[min(level, len(seconds) - 1)]


def _assemble(file: RunFile, data: str | None, options: Json) -> Problem:
    content = file.content
    if "prior" not in content:
        raise InputError("a forward map needs a prior: add a [[prior]] table for each unknown")
    if data is None:
        raise InputError('a forward map needs data: add data = "FILE"')
    modules: dict[str, ModuleType] = {}

    def part(key: str, from_table: Callable[[Any], Any]) -> Any:
        given = content.get(key)
        return find_object(given, modules) if isinstance(given, str) else from_table(given)

    columns = content.get("data", {})
    if "ode" in content:
        if "inputs" in columns:
            raise InputError("inputs in [data] do not go with [ode]: name the column of times as times in [ode]")
        columns = {**columns, "inputs": {"times": content["ode"].get("times", "time")}}
    missing = options.pop("missing", "refuse")
    observed, inputs, sd = _read_data(data, columns, missing)
    if sd is not None and isinstance(content.get("noise"), str):
        raise InputError("sd in [data] goes with a [noise] table, not with a likelihood of your own")
    parameters = content.get("parameters")
    noise = part("noise", lambda table: make_noise(table or {}, sd))
    names = list(parameters or getattr(noise, "reads", ()))
    prior = part("prior", lambda tables: PriorTables(tables, list(parameters or ()), modules))
    places = prior.places if isinstance(prior, PriorTables) else {}
    unknowns = list(numbered(places)) if isinstance(prior, PriorTables) and prior.are_all_named else []
    prior = prior() if isinstance(prior, PriorTables) and not prior.reads else prior
    quantities = {
        name: find_object(text, modules) if ":" in text else Formula(name, text, places)
        for name, text in content.get("quantities", {}).items()
    }
    for name in {*inputs, *options} & {*names, "u", "level"} | inputs.keys() & options.keys():
        raise InputError(f"{name!r} is given to the model twice: it can be only one of an input, an option and θ")
    max_level, exact = content.get("max_level"), content.get("exact", False)

    def bound(key: str) -> Any:
        return _bind(find_object(content[key], modules), inputs, options, content[key], 1 if exact else 2)

    if "forward" in content:
        forward = bound("forward")
    elif "ode" in content:
        forward = _bind(make_ode(content["ode"], inputs["times"], modules), {}, options, "[ode]", 2)
    else:
        table = "umbridge" if "umbridge" in content else "executable"
        if table == "umbridge":
            forward = _connect(content[table], inputs, options, content.get("set", {}))
        else:
            forward = _program(file, inputs, options, list(parameters or ()), unknowns)
        if forward.max_level is not None and (max_level or 0) > forward.max_level:
            raise InputError(f"max_level is {max_level}, and levels in [{table}] ends at level {forward.max_level}")
    growth = content.get("cost_growth", 2)
    if not 1 <= growth < math.inf:
        raise InputError(f"cost_growth is a level's cost over that of the one before, so 1 or more, not {growth}")
    problem = Problem(
        forward,
        prior,
        observed,
        parameters=parameters,
        likelihood=noise,
        hyperprior=part("hyperprior", lambda table: table and make_hyperprior(table)),
        cost=partial(pow, float(growth)) if "cost_growth" in content else None,
        max_level=max_level,
        vectorized=content.get("vectorized", "forward" in content or "ode" in content),
        name=file.path.stem,
        vjp=bound("vjp") if "vjp" in content else None,
        exact=exact,
        quantities=quantities,
        **{key: content[key] for key in ("on_failure", "periodic", "units") if key in content},
    )
    sizes = problem.unknowns + len(checked(problem).fixed.places), observed.size
    for formula in quantities.values():
        if isinstance(formula, Formula):
            formula.try_out(*sizes, skips_rows=missing == "skip")
    if isinstance(forward, UMBridgeModel):
        forward._check_fits(*sizes)
    return problem


def _read_data(path: str, table: Json, missing: str) -> tuple[Observations, dict[str, Floats], Floats | None]:
    """The observations, the columns that the model takes by their arguments' names, and the errors if given."""
    observed, inputs, sd = table.get("observed", "y"), table.get("inputs", {}), table.get("sd")
    inputs = inputs if isinstance(inputs, dict) else {name: name for name in inputs}
    try:
        columns = read_observations(path, list(inputs.values()), [observed, *([sd] if sd else [])], missing)
    except InputError as error:
        if "observed" in table or "'y'" not in str(error):
            raise
        raise InputError(f'{error}. If the observations are not in y, give observed = "COLUMN" in [data]') from None
    if sd:
        require(~(columns[sd] <= 0), sd, columns[sd], "positive")  # a row to predict may have NaN
    for column in columns.values():
        column.flags.writeable = False  # every solve gets the same array
    observations = Observations.of_columns(
        observed, columns[observed], {name: columns[name] for name in inputs.values()}, missing
    )
    return observations, {name: columns[column] for name, column in inputs.items()}, columns.get(sd or "")


def _bind(function: Any, inputs: dict[str, Floats], options: Json, name: str, leading: int) -> Any:
    if isinstance(function, Problem):
        raise InputError(f"{Path(name).name} is a whole Problem: name it with problem =, not forward =")
    if not callable(function):
        raise InputError(f"{Path(name).name} is {type(function).__name__}, not a function of (u, level)")
    if not inputs and not options:
        return function
    signature = inspect.signature(function)
    arguments = signature.parameters
    if not any(argument.kind is argument.VAR_KEYWORD for argument in arguments.values()):
        _refuse_unknown([*inputs, *options], list(arguments)[leading:], f"{Path(name).name} has no argument")
    return partial(function, **inputs, **as_declared(options, signature))


def _connect(table: Json, inputs: dict[str, Floats], options: Json, in_file: Json) -> UMBridgeModel:
    """A server ignores entries that it does not know, so an option may only replace one that the file has."""
    if in_file:
        raise InputError("the options of a UM-Bridge model go in config in [umbridge], not in [set]")
    config = table.get("config", {})
    _refuse_unknown(options, config, "config in [umbridge] has no entry")
    arguments = {**table, "config": {**config, **inputs, **options}}
    if variable := arguments.pop("token_variable", None):
        # Not by its name, which may be the token itself, put there by mistake.
        if not os.environ.get(variable, "").strip():
            raise InputError("the environment variable that token_variable names is not set")
        arguments["token"] = os.environ[variable].strip()
    return UMBridgeModel(**arguments)


def _program(
    file: RunFile, inputs: dict[str, Floats], options: Json, parameters: list[str], unknowns: list[str]
) -> Executable:
    values = {**inputs, **options}
    table, modules = dict(file.content["executable"]), dict[str, ModuleType]()
    table["outputs"] = [
        {**output, "read": find_object(output["read"], modules)}
        if isinstance(output, dict) and isinstance(output.get("read"), str)
        else output
        for output in (table["outputs"] if isinstance(table.get("outputs"), list) else [table.get("outputs")])
    ]
    program = Executable(**table, unknowns=unknowns, values=values, folder=file.path.parent)
    _refuse_unknown(options, program._fields, "neither the command nor a template has the field")
    for name in set(program._components) - set(parameters):
        known = ["u", "level", *unknowns, *values, *parameters]
        raise InputError(
            f"the field {{{{{name}}}}} has no value{suggestion(name, known)}: it must be u, level, a prior's name, "
            "or one of parameters, [set], the inputs in [data] and the entries of levels"
        )
    return program


def _refuse_unknown(keys: Collection[str], known: Collection[str], complaint: str) -> None:
    for key in keys:
        if key not in known:
            raise UnknownOption(key, f"{complaint} {key!r}{suggestion(key, known)}")
