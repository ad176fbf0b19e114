"""A store as one `xarray.Dataset`."""

import json
from typing import Any

import numpy as np
import xarray

from ubdask.runs.result import Result
from ubdask.store.reader import StoreReader

_DIMENSIONS = {
    "theta": ("parameter",),
    "theta_mc": ("parameter",),
    "gradient": ("parameter",),
    "hessian": ("parameter", "other_parameter"),
    "log_evidence": (),
    "posterior_mean": ("unknown",),
    "posterior_sd": ("unknown",),
    "quantities": ("quantity",),
}
# Each table's dimension, and the prefix that keeps its columns apart from the result's fields.
_TABLES = {
    "samples": ("sample", ""),
    "trace": ("checkpoint", "trace_"),
    "steps": ("step", "step_"),
    "observations": ("observation", ""),
}


def to_dataset(reader: StoreReader, result: Result) -> xarray.Dataset:
    problem = reader.description["problem"]
    fields = result.to_dict()
    variables: dict[str, Any] = {
        **dict.fromkeys(("L", "P"), ("sample", np.zeros(0, dtype=int))),
        "cost": ("sample", np.zeros(0)),
        "value": (("sample", "parameter"), np.zeros((0, len(problem["parameters"])))),
    }
    for name, value in fields.items():
        dimensions = _DIMENSIONS.get(name.removesuffix("_se"))
        if dimensions is not None and value not in (None, {}):
            variables[name] = (
                dimensions,
                np.array(list(value.values()) if isinstance(value, dict) else value, float),
            )
    for table, (dimension, prefix) in _TABLES.items():
        for name, values in reader.table(table).items():
            variables[prefix + name] = (dimension, "parameter")[: values.ndim], values
    coordinates = {"parameter": problem["parameters"], "other_parameter": problem["parameters"]}
    if "quantities" in variables:
        coordinates["quantity"] = problem["quantities"]
    # NetCDF attributes can be neither None, booleans nor nested.
    attributes = {
        name: int(value) if isinstance(value, bool) else value
        for name, value in fields.items()
        if isinstance(value, str | int | float) and name not in variables and not name.startswith("log_evidence")
    }
    attributes |= {"cost": result.cost, "warnings": json.dumps(result.warnings, ensure_ascii=False)}
    attributes["description"] = json.dumps(reader.description, ensure_ascii=False)
    return xarray.Dataset(variables, coordinates, attributes)
