"""Reads a PEtab problem of format 1 or 2 with the petab library, and refuses by name what is not supported."""

import math
import re
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any

import pandas as pd
import sympy
import yaml
from petab import v1, v2
from petab.v1.math import sympify_petab

from ubdask.errors import InputError
from ubdask.solvers.petab.priors import StatedPrior, to_scale
from ubdask.solvers.petab.sbml import Model
from ubdask.solvers.petab.study import Experiment, Expression, Measurement, ParameterRow, Period, Study
from ubdask.tables.text_files import read_text

# The family of each prior of format 1, and the scale on which it is stated. None is the parameter's own.
_PRIORS_1 = {
    "uniform": ("uniform", "lin"),
    "normal": ("normal", "lin"),
    "laplace": ("laplace", "lin"),
    "logNormal": ("normal", "log"),
    "logLaplace": ("laplace", "log"),
    "parameterScaleUniform": ("uniform", None),
    "parameterScaleNormal": ("normal", None),
    "parameterScaleLaplace": ("laplace", None),
}
# The library takes any other spelling of these for the modeller's own notes, and goes on with their defaults.
_OPTIONAL_COLUMNS = {
    name.lower(): name
    for name in (
        *("preequilibrationConditionId", "observableParameters", "noiseParameters", "experimentId", "modelId"),
        *("observableTransformation", "noiseDistribution", "observablePlaceholders", "noisePlaceholders"),
        *("nominalValue", "objectivePriorType", "objectivePriorParameters", "priorDistribution", "priorParameters"),
    )
}
# The column that each kind of table must have.
_KEY_COLUMNS = {kind: f"{kind}Id" for kind in ("parameter", "condition", "observable", "experiment")} | {
    "measurement": "observableId",
    "mapping": "petabEntityId",
}
_SEPARATORS = {";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}


def read_study(path: Path) -> Study:
    if not path.is_file():
        raise InputError(f"no such file: {path}")
    with _reading("the YAML file"):
        config = yaml.safe_load(path.read_bytes())
    if not isinstance(config, dict) or "format_version" not in config:
        raise InputError("this is no PEtab problem, since it has no format_version")
    version = str(config["format_version"]).partition(".")[0]
    if version not in ("1", "2"):
        raise InputError(f"PEtab format {config['format_version']!s:.20} is not supported, only 1 and 2")
    if extensions := config.get("extensions"):
        raise InputError(f"PEtab extensions are not supported: {extensions!s:.200}")
    with _reading("the YAML file"):
        v1.yaml.validate_yaml_syntax(config)
    study = _format_1(config, path.parent) if version == "1" else _format_2(config, path.parent)
    if not study.measurements:
        raise InputError("there are no measurements")
    return study


@contextmanager
def _reading(what: str) -> Iterator[None]:
    """The library reports a bad file by whatever exception it meets."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        said = " ".join(str(getattr(error, "message", error)).split()) or type(error).__name__
        missing = f"it lacks {said}" if isinstance(error, KeyError) and " " not in said else said
        raise InputError(f"cannot use {what}: {missing:.600}") from None


def _local(folder: Path, name: Any) -> str:
    if not (folder / str(name)).is_file():
        raise InputError(f"it names {name!s:.200}, which is no file in {folder}")
    return str(folder / str(name))


def _refuse_without(key: str, header: str, name: str) -> None:
    """PEtab allows only tabs between cells, and no line above the header."""
    if key in (cell.strip('" ') for cell in header.strip().split("\t")):
        return
    for separator, called in _SEPARATORS.items():
        if "\t" not in header and key in (cell.strip('" ') for cell in header.strip().split(separator)):
            raise InputError(f"{name} has {called} between its columns, and PEtab needs tabs: save it as tab-separated")
    raise InputError(
        f"the first line of {name}, {header.strip()!r:.80}, does not name the column {key}. PEtab needs the columns' "
        "names in the first line, spelt exactly: if that is a title or a comment, delete it"
    )


def _checked_header(file: str, kind: str) -> str:
    header = next((line for line in read_text(file).split("\n") if line.strip()), "")
    if header and kind in _KEY_COLUMNS:
        _refuse_without(_KEY_COLUMNS[kind], header, Path(file).name)
    columns = [cell.strip('"') for cell in header.split("\t") if cell]
    for column in columns:
        meant = _OPTIONAL_COLUMNS.get(re.sub(r"[\W_]", "", column).lower(), column)
        if meant != column and meant not in columns:
            raise InputError(f"{Path(file).name} has the column {column!r:.80}, which PEtab spells {meant}")
        if columns.count(column) > 1:
            raise InputError(f"{Path(file).name} has the column {column!r:.80} twice")
    return file


def _symbol(name: str) -> Expression:
    return sympy.Symbol(name, real=True)


@cache
def _parsed(cell: Any) -> Expression:
    """By PEtab's own grammar. SymPy's parser would run the text as Python."""
    return sympify_petab(cell.strip() if isinstance(cell, str) else float(cell))


def _cell(row: Mapping[str, Any], column: str, default: Any = None) -> Any:
    value = row.get(column)
    return default if value is None or pd.isna(value) or value == "" else value


def _table(folder: Path, names: Any, reader: Any, kind: str) -> Any:
    tables = []
    for name in [names] if isinstance(names, str) else names or []:
        with _reading(name):
            table = reader(_checked_header(_local(folder, name), kind))
        # A spreadsheet saves an empty row as a line of tabs.
        is_empty = table.isna().all(axis=1) & (kind == "measurement" or table.index.isna())
        tables.append(table[~is_empty])
    if not tables:
        raise InputError(f"it names no {kind} file")
    return pd.concat(tables, ignore_index=kind == "measurement")


def _format_1(config: dict[str, Any], folder: Path) -> Study:
    table = _table(folder, config["parameter_file"], v1.get_parameter_df, "parameter")
    table = table[~table.reset_index().duplicated().to_numpy()]
    measurements = []
    for number, part in enumerate(config["problems"], start=1):
        if len(part["sbml_files"]) != 1:
            raise InputError("each entry of problems needs one SBML file; several in one entry are not supported")
        with _reading(part["sbml_files"][0]):
            theirs = v1.models.sbml_model.SbmlModel.from_file(_local(folder, part["sbml_files"][0]))
            model = Model(theirs.sbml_document)
        conditions = _table(folder, part.get("condition_files"), v1.get_condition_df, "condition")
        observables = _table(folder, part.get("observable_files"), v1.get_observable_df, "observable")
        rows = _table(folder, part.get("measurement_files"), v1.get_measurement_df, "measurement")
        alone = len(config["problems"]) == 1
        with _reading("the observable table"):
            v1.lint.check_observable_df(observables)
        with _reading("the condition table"):
            v1.lint.check_condition_df(conditions, theirs, observables)
            v1.lint.assert_unique_parameter_ids(conditions)
        with _reading("the measurement table"):
            v1.lint.check_measurement_df(rows, observables)
            v1.lint.assert_measurement_conditions_present_in_condition_table(rows, conditions)
        with _reading("the parameter table"):
            v1.lint.check_parameter_df(table, *((theirs, observables, rows, conditions) if alone else ()))
        with _reading("the measurement table"):
            measurements += _measurements_1(model, conditions, observables, rows, "" if alone else f"{number}: ")
    with _reading("the parameter table"):
        return Study([_parameter_1(name, row) for name, row in table.to_dict("index").items()], measurements)


def _parameter_1(name: str, row: Mapping[str, Any]) -> ParameterRow:
    scale, prior, estimated = row["parameterScale"], None, bool(int(row["estimate"]))
    lower, upper, nominal = (float(_cell(row, key, math.nan)) for key in ("lowerBound", "upperBound", "nominalValue"))
    kind = _cell(row, "objectivePriorType", "parameterScaleUniform")
    given = _cell(row, "objectivePriorParameters")
    if estimated and (given is not None or kind != "parameterScaleUniform"):
        family, stated_on = _PRIORS_1[kind]
        if given is None and family != "uniform":
            raise InputError(f"the {kind} prior of {name} needs objectivePriorParameters")
        arguments = (lower, upper) if given is None else tuple(map(float, str(given).split(";")))
        prior = StatedPrior(family, arguments, stated_on or scale, scaled_density=stated_on is None)
    return ParameterRow(name, scale, lower, upper, nominal, estimated, prior)


def _measurements_1(model: Model, conditions: Any, observables: Any, rows: Any, prefix: str) -> list[Measurement]:
    changes = {
        str(name): {key: _parsed(row[key]) for key in row if key != "conditionName" and _cell(row, key) is not None}
        for name, row in conditions.to_dict("index").items()
    }

    @cache
    def experiment(before: str | None, condition: str) -> Experiment:
        main = Period(0.0, changes[condition])
        if before is None:
            return Experiment(prefix + condition, model, (main,))
        return Experiment(
            f"{prefix}{condition} after {before}", model, (Period(-math.inf, changes[before]), main), True
        )

    described, found = observables.to_dict("index"), []
    for row in rows.to_dict("records"):
        name = row["observableId"]
        observable = described[name]
        placeholders = {
            _symbol(f"{kind}Parameter{place}_{name}"): _parsed(value)
            for kind in ("observable", "noise")
            for place, value in enumerate(str(_cell(row, f"{kind}Parameters", "")).split(";"), start=1)
            if value.strip()
        }
        formula = _parsed(observable["observableFormula"]).xreplace(placeholders)
        noise = _parsed(observable["noiseFormula"]).xreplace(placeholders)
        before = _cell(row, "preequilibrationConditionId")
        found.append(
            Measurement(
                name,
                experiment(before, row["simulationConditionId"]),
                float(row["time"]),
                float(row["measurement"]),
                formula,
                noise,
                _cell(observable, "noiseDistribution", "normal"),
                _cell(observable, "observableTransformation", "lin"),
            )
        )
    return found


def _format_2(config: dict[str, Any], folder: Path) -> Study:
    # Before the library sees it, since to read a PySB model is to run it.
    for model in config["model_files"].values():
        if model["language"] != "sbml":
            raise InputError(f"models in {model['language']!s:.40} are not supported, only SBML")
        _local(folder, model["location"])
    for key in (key for key in config if key.endswith("_files") and key != "model_files"):
        for name in config[key] or ():
            with _reading(name):
                _checked_header(_local(folder, name), key.removesuffix("_files"))
    with _reading("the problem"):
        problem = v2.Problem.from_yaml(config, base_path=folder)
        models = {each.model_id: Model(each.sbml_document) for each in problem.models}
        for issue in problem.validate():
            if issue.level >= v2.lint.ValidationIssueSeverity.ERROR:
                raise InputError(" ".join(issue.message.split()))
    for mapping in problem.mappings:
        if mapping.model_id not in (None, mapping.petab_id):
            raise InputError(f"the mapping of {mapping.petab_id} to {mapping.model_id} is not supported")
    with _reading("the problem"):
        return Study([_parameter_2(each) for each in problem.parameters], _measurements_2(problem, models))


def _parameter_2(given: Any) -> ParameterRow:
    """Format 2 has no scales. A parameter whose prior is stated for its log is given as its log10."""
    lower, upper, nominal = (math.nan if x is None else float(x) for x in (given.lb, given.ub, given.nominal_value))
    scale, prior = "lin", None
    if given.estimate and given.prior_distribution is not None:
        kind, arguments = v2.PriorDistribution(given.prior_distribution).value, tuple(given.prior_parameters)
        family, logged = kind.removeprefix("log-"), kind.startswith("log-")
        if family == "uniform":
            arguments = arguments or (lower, upper)
        if kind == "log-uniform":
            arguments = tuple(float(to_scale(end, "log")) for end in arguments)
        scale, prior = "log10" if logged else "lin", StatedPrior(family, arguments, "log" if logged else "lin")
    return ParameterRow(given.id, scale, lower, upper, nominal, given.estimate, prior)


def _measurements_2(problem: Any, models: dict[str, Model]) -> list[Measurement]:
    conditions = {each.id: {one.target_id: one.target_value for one in each.changes} for each in problem.conditions}
    experiments = {each.id: each for each in problem.experiments}
    observables = {each.id: each for each in problem.observables}

    @cache
    def experiment(model: str | None, name: str | None) -> Experiment:
        periods = [
            Period(period.time, {key: value for one in period.condition_ids for key, value in conditions[one].items()})
            for period in (experiments[name].sorted_periods if name else ())
        ]
        if not periods or periods[-1].start == -math.inf:
            periods.append(Period(0.0, {}))
        if model is None and len(models) > 1:
            raise InputError("with several models, each measurement needs a modelId")
        title = name or "default" if len(models) == 1 else f"{model}: {name or 'default'}"
        return Experiment(title, models[model or next(iter(models))], tuple(periods))

    found = []
    for row in problem.measurements:
        observable = observables[row.observable_id]
        placeholders = dict(zip(observable.observable_placeholders, row.observable_parameters, strict=True))
        placeholders |= dict(zip(observable.noise_placeholders, row.noise_parameters, strict=True))
        kind = observable.noise_distribution.value
        found.append(
            Measurement(
                row.observable_id,
                experiment(row.model_id, row.experiment_id),
                row.time,
                row.measurement,
                observable.formula.xreplace(placeholders),
                observable.noise_formula.xreplace(placeholders),
                kind.removeprefix("log-"),
                "log" if kind.startswith("log-") else "lin",
            )
        )
    return found
