"""The posterior draws as labelled arrays, in the groups that ArviZ reads."""

import base64
import re
from collections.abc import Collection

import numpy as np
import xarray
from numpy.typing import NDArray

from ubdask.arrays import Floats, Json
from ubdask.errors import InputError
from ubdask.estimators.draws.series import on_grid

_ABOUT_DRAWS = (
    "Resampled from weighted points on one level, corrected towards the limit where the run could, so some repeat and "
    "some discretisation error may be left. They are not a Markov chain. The run's posterior_mean and posterior_sd are "
    "the figures to report."
)
_ABOUT_PROVISIONAL = (
    "Drawn from the pilot's surrogate of the model, and not solved: their predictions are the surrogate's. They keep "
    "its bias, however many there are."
)
# ArviZ stacks the first two into the third.
_OF_DRAWS = ("chain", "draw", "sample")


def about_draws(drawn: Json) -> dict[str, str]:
    """The label and the comment that go with a document of draws."""
    if drawn.get("is_rough"):
        return {"label": "from a surrogate, not unbiased", "comment": _ABOUT_PROVISIONAL}
    return {"label": "consistent, not unbiased", "comment": _ABOUT_DRAWS}


def free_name(name: str, taken: Collection[str], prefix: str) -> str:
    """NetCDF takes a slash for a group."""
    name = re.sub(r"[/\x00-\x1f]", "_", name).strip() or "_"
    while name in taken:
        name = f"{prefix}_{name}"
    return name


def data_grid(layout: Json, taken: Collection[str]) -> tuple[list[str], Json]:
    """The data's dimensions and coordinates. A name that is taken gets `data_` before it."""
    names: dict[str, str] = {}
    for name in dict.fromkeys([*layout["dims"], *layout["coordinates"]]):
        names[name] = free_name(name, {*taken, *names.values()}, "data")
    dims = [names[dim] for dim in layout["dims"]]
    return dims, {
        names[name]: (
            [dims[axis] for axis in along["axes"]],
            np.array(along["values"], dtype="datetime64[ns]" if along["dates"] else None),
        )
        for name, along in layout["coordinates"].items()
    }


def _of_draws(count: int) -> Json:
    return {"chain": [0], "draw": np.arange(count)}


def _variables(names: list[str], values: Floats, indexed: int) -> xarray.Dataset:
    """A variable for each column. Among the first `indexed`, `k[1]` and `k[2]` make one array `k` with those labels."""
    members: dict[tuple[str, bool], dict[int, int]] = {}
    for at, name in enumerate(names):
        entry = re.fullmatch(r"(.+)\[(0|[1-9][0-9]{0,17})\]", name, re.DOTALL) if at < indexed else None
        members.setdefault((entry[1] if entry else name, bool(entry)), {})[int(entry[2]) if entry else at] = at
    dataset = xarray.Dataset(coords=_of_draws(len(values)))
    for (name, is_array), places in members.items():
        name, columns = free_name(name, {*map(str, dataset.variables), *_OF_DRAWS}, "the"), list(places.values())
        if is_array:
            along = free_name(f"{name}_dim_0", {*map(str, dataset.variables), *names}, "the")
            dataset[name] = xarray.DataArray(
                values[None][..., columns], {along: list(places)}, ("chain", "draw", along)
            )
        else:
            dataset[name] = ("chain", "draw"), values[None, :, columns[0]]
    return dataset


def _about_data(drawn: Json, taken: Collection[str]) -> dict[str, xarray.Dataset]:
    data, replicas = np.array(drawn["data"], dtype=float), _replicas(drawn)
    # A gap that is predicted has no datum. The groups of the data are then as if it had been skipped.
    is_gap, places = np.isnan(data), np.array(drawn["layout"]["position"])
    layout, data = drawn["layout"] | {"position": places[~is_gap].tolist()}, data[~is_gap]
    dims, coordinates = data_grid(layout, {*_OF_DRAWS, *taken})
    name = free_name(layout["name"] or "y", {*_OF_DRAWS, *dims, *coordinates}, "observed")

    def for_each_draw(values: Floats) -> xarray.Dataset:
        return xarray.Dataset({name: (["chain", "draw", *dims], values[None])}, coordinates | _of_draws(len(values)))

    def as_list(values: Floats, along: str) -> xarray.DataArray:
        axes = {**(_of_draws(len(values)) if values.ndim == 2 else {}), along: layout["position"]}
        return xarray.DataArray(values[None] if values.ndim == 2 else values, axes, list(axes))

    groups = {"observed_data": xarray.Dataset({name: (dims, on_grid(layout, data))}, coordinates)}
    if replicas is not None and is_gap.any():
        at_gaps = for_each_draw(on_grid(layout | {"position": places[is_gap]}, replicas[:, is_gap]))
        groups["predictions"], replicas = _cropped(at_gaps, dims), replicas[:, ~is_gap]
    if replicas is not None:
        groups["posterior_predictive"] = for_each_draw(on_grid(layout, replicas))
    if "pointwise" not in drawn:
        if "log_likelihood" in drawn:
            groups["log_likelihood"] = _variables([name], np.array(drawn["log_likelihood"], dtype=float)[:, None], 0)
        return groups
    pointwise = _unpacked(drawn, "pointwise", "<f4")[:, ~is_gap]
    if not layout["missing"]:
        groups["log_likelihood"] = for_each_draw(on_grid(layout, pointwise))
        return _without_forecasts(groups, dims[0], np.asarray(pointwise.any(axis=0))) if len(dims) == 1 else groups
    # A gap is no observation to leave out, so the others stand in a list. `loo_pit` needs the data in that shape too.
    along = free_name("observation", {name, *taken, *dims, *coordinates}, "data")
    listed = free_name(f"{name}_listed", {*dims, *coordinates}, "the")
    groups["log_likelihood"] = xarray.Dataset({name: as_list(pointwise, along)})
    groups["observed_data"][listed] = as_list(data, along)
    if replicas is not None:
        groups["posterior_predictive"][listed] = as_list(replicas, along)
    return groups


def _cropped(grid: xarray.Dataset, dims: list[str]) -> xarray.Dataset:
    """Without the rows and columns that are empty. An axis with no labels gets its positions."""
    for dim in dims:
        grid = grid.assign_coords({dim: grid[dim]}).dropna(dim, how="all")
    return grid


def _unpacked(drawn: Json, key: str, kind: str) -> Floats:
    return np.frombuffer(base64.b64decode(drawn[key]), kind).reshape(-1, len(drawn["data"])).astype(float)


def _replicas(drawn: Json) -> Floats | None:
    if "packed_replicas" in drawn:
        return _unpacked(drawn, "packed_replicas", "<f8")
    return np.array(drawn["replicas"], dtype=float) if "replicas" in drawn else None


def _without_forecasts(groups: dict[str, xarray.Dataset], along: str, counts: NDArray) -> dict[str, xarray.Dataset]:
    """An output with no part in the likelihood, such as one of weight 0, is no observation to leave out."""
    if counts.all() or not counts.any():
        return groups
    kept = {name: group.isel({along: counts}) for name, group in groups.items()}
    if "posterior_predictive" in groups:
        kept["predictions"] = groups["posterior_predictive"].isel({along: ~counts})
    return kept


def arviz_groups(drawn: Json, taken: Collection[str] = ()) -> dict[str, xarray.Dataset]:
    """`drawn` is a run's document of draws. No dimension of the data has a name that is `taken`."""
    u = np.array(drawn["draws"])
    size, names = u.shape[1], drawn.get("names") or [f"u[{index}]" for index in range(u.shape[1])]
    quantities = np.array(drawn.get("quantity_draws", [])).reshape(len(u), len(names) - size)
    groups = {"posterior": _variables(names, np.hstack([u, quantities]), size)}
    for variable in groups["posterior"].data_vars.values():
        variable.attrs["label"] = about_draws(drawn)["label"]
    if terms := drawn.get("log_prior"):
        groups["log_prior"] = _variables(list(terms), np.array(list(terms.values())).T, 0)
    if "layout" in drawn:
        groups |= _about_data(drawn, taken)
    facts = about_draws(drawn) | {key: drawn[key] for key in ("theta", "level", "particles", "effective_particles")}
    return {
        name: dataset.assign_attrs({} if name == "observed_data" else facts, inference_library="ubdask")
        for name, dataset in groups.items()
    }


def arviz_tree(drawn: Json) -> xarray.DataTree:
    if not drawn:
        raise InputError("this run has no posterior draws: it has not got that far, or its budget left none for them")
    return xarray.DataTree.from_dict(arviz_groups(drawn))
