"""A store as one `xarray.Dataset`."""

import json
from collections.abc import Collection
from typing import Any

import numpy as np
import xarray

from ubdask.arrays import Json
from ubdask.estimators.draws.series import on_grid
from ubdask.runs.result import Result, stored_draws, weighted_draws
from ubdask.runs.summary.arviz_tree import data_grid
from ubdask.store.reader import StoreReader

# A field's standard error, which ends in `_se`, has the field's dimensions.
_DIMENSIONS = {
    "theta": ("parameter",),
    "theta_mc": ("parameter",),
    "theta_se_mc": ("parameter",),
    "theta_interval": ("parameter", "end"),
    "gradient": ("parameter",),
    "hessian": ("parameter", "other_parameter"),
    "log_evidence": (),
    "posterior_mean": ("unknown",),
    "posterior_sd": ("unknown",),
    "posterior_interval": ("unknown", "end"),
    "posterior_widening": ("unknown",),
    "quantities": ("quantity",),
    "quantities_sd": ("quantity",),
    "quantities_interval": ("quantity", "end"),
    "quantities_widening": ("quantity",),
    "correlation": ("correlated", "other_correlated"),
    "noise_sd": ("noise",),
}
# Each table's dimension, and the prefix that keeps its columns apart from the result's fields.
_TABLES = {
    "samples": ("sample", ""),
    "trace": ("checkpoint", "trace_"),
    "steps": ("step", "step_"),
    "observations": ("observation", ""),
}
WEIGHTED_DRAW = "weighted_draw"
_ACROSS_DRAWS = {"u": "unknown", "theta": "parameter", "quantities": "quantity", "outputs": "model_output"}
PREDICTED = (
    "data",
    "predicted_mean",
    "predicted_sd",
    "predicted_lower",
    "predicted_upper",
    "noisy_lower",
    "noisy_upper",
    "residual",
)


def to_dataset(reader: StoreReader, result: Result) -> xarray.Dataset:
    problem = reader.description["problem"]
    fields = result.to_dict()
    variables: dict[str, Any] = {
        **dict.fromkeys(("L", "P"), ("sample", np.zeros(0, dtype=int))),
        "cost": ("sample", np.zeros(0)),
    }
    for name, value in fields.items():
        dimensions = _DIMENSIONS.get(name.removesuffix("_se"))
        if dimensions is not None and value not in (None, {}, []):
            variables[name] = (
                dimensions,
                np.array(list(value.values()) if isinstance(value, dict) else value, float),
            )
    for table, (dimension, prefix) in _TABLES.items():
        for name, values in reader.table(table).items():
            variables[prefix + name] = (dimension, "parameter")[: values.ndim], values
    if draws := weighted_draws(reader):
        fields |= {"draw_level": draws.level, "draw_outputs_from": draws.source}
        for name, values in draws._replace(normals=draws.normals[:, :0]).columns.items():
            variables[f"draw_{name}"] = (WEIGHTED_DRAW, _ACROSS_DRAWS.get(name))[: values.ndim], values
    no_values = np.zeros((len(variables["cost"][1]), len(problem["parameters"])))
    variables.setdefault("value", (("sample", "parameter"), no_values))
    labels = {
        "unknown": result.unknown_names,
        **dict.fromkeys(("correlated", "other_correlated"), result.correlation_names),
        "quantity": problem["quantities"],
        "noise": list(result.noise_sd),
        "end": ["lower", "upper"],
    }
    used = {
        dimension for dimensions, _ in variables.values() if not isinstance(dimensions, str) for dimension in dimensions
    }
    coordinates: Json = dict.fromkeys(("parameter", "other_parameter"), np.array(problem["parameters"], dtype=str))
    coordinates |= {name: values for name, values in labels.items() if name in used}
    # NetCDF attributes can be neither None, booleans nor nested.
    attributes = {
        name: int(value) if isinstance(value, bool) else value
        for name, value in fields.items()
        if isinstance(value, str | int | float) and name not in variables and not name.startswith("log_evidence")
    }
    nested = {key: fields[key] for key in ("warnings", "misfit", "units", "draws", "by_mesh")}
    nested |= {key: fields[key] for key in ("unknown_groups", "phi_by_round", "realisations") if fields[key]}
    nested["description"] = {key: value for key, value in reader.description.items() if key != "data"}
    attributes |= {"cost": result.cost} | {key: json.dumps(value, ensure_ascii=False) for key, value in nested.items()}
    dataset = xarray.Dataset(variables, coordinates, attributes)
    taken = {*map(str, dataset.variables), *map(str, dataset.dims), *labels, "step", "checkpoint", "observation"}
    return dataset.merge(predictions(stored_draws(reader), taken))


def predictions(posterior: Json, taken: Collection[str] = ()) -> xarray.Dataset:
    """In the data's shape, with NaN at their gaps. Empty for a posterior sample of the first release."""
    if "layout" not in posterior:
        return xarray.Dataset()
    layout = posterior["layout"]
    dims, coordinates = data_grid(layout, {*taken, *PREDICTED})
    variables = {
        name: (dims, on_grid(layout, posterior[name])) for name in PREDICTED if posterior.get(name) is not None
    }
    return xarray.Dataset(variables, coordinates)
