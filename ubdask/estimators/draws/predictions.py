"""What the posterior predicts: the model's output, with the noise and without, and maps of fields."""

import base64
from collections.abc import Callable

import numpy as np
from scipy.special import ndtri

from ubdask.arrays import Floats, Integers, Json, plain
from ubdask.errors import InputError
from ubdask.estimators.draws.drawn_noise import DrawnNoise
from ubdask.estimators.draws.marginals import TAILS, standardised
from ubdask.estimators.streams import Streams
from ubdask.problem.calls.solver import users_code
from ubdask.problem.unknowns import FieldMap

# Noisy copies of the predictions: enough to put 50 in each tail of a band, unless they would fill 32 MiB.
_NOISY_ROWS, _NUMBERS_AT_ONCE, _MOST_NOISY_NUMBERS = 2048, 2**20, 2**22
# Replicated data and maps are stored as JSON, so their sizes are bounded.
_MOST_REPLICAS, _MOST_REPLICA_NUMBERS = 200, 40_000
# At gaps they are forecasts, and an interval for their sum needs more of them.
_MOST_FORECASTS, _MOST_FORECAST_NUMBERS = 1000, 2**19
_POINTS_ON_A_LINE, _POINTS_ON_A_SIDE = 128, 32
_MOST_MAPS, _MAP_DRAWS = 4, 512


def describe_predictions(
    noise: DrawnNoise, predicted: Floats, weights: Floats, drawn: Integers, chosen: Integers, streams: Streams
) -> Json:
    """For the `chosen` observations. `drawn` are rows of `predicted`, each as often as its weight says."""
    own = predicted[:, chosen]
    mean, sd, _ = standardised(own.T, weights)
    lower, median, upper = _quantiles(own[drawn], [TAILS[0], 0.5, TAILS[1]])
    found = {"predicted_mean": mean, "predicted_sd": sd}
    found |= {"predicted_lower": lower, "predicted_median": median, "predicted_upper": upper}

    # Every observation gets the same evenly spread noise, so the band is smooth and needs few rows.
    count = int(np.clip(_MOST_NOISY_NUMBERS // predicted.shape[1], 64, _NOISY_ROWS))
    spread = ndtri((np.argsort(streams.fork("band").bits(1, count).ravel())[:, None] + 0.5) / count)
    noisy = _scattered(noise.scatter, predicted.shape[1], np.resize(drawn, count), spread, chosen)
    if noisy is not None and noise.is_correlated and (is_gap := noise.is_gap[chosen]).any():
        normals = streams.fork("forecasts").normal(count, predicted.shape[1])[:, 0]
        noisy[:, is_gap] = _scattered(
            noise.forecast, predicted.shape[1], np.resize(drawn, count), normals, chosen[is_gap]
        )
    if noisy is not None:
        found["noisy_lower"], found["noisy_upper"] = _quantiles(noisy, TAILS.tolist())
    return {name: plain(array) for name, array in found.items()}


def describe_replicas(noise: DrawnNoise, drawn: Integers, paired: int, chosen: Integers, streams: Streams) -> Json:
    """New data in base 64 for the first draws, and at least for the `paired` ones, which have pointwise likelihoods."""
    width = noise.predicted.shape[1]
    most, numbers = (
        (_MOST_FORECASTS, _MOST_FORECAST_NUMBERS) if noise.is_gap.any() else (_MOST_REPLICAS, _MOST_REPLICA_NUMBERS)
    )
    count = max(paired, min(len(drawn), most, max(2, numbers // width)))
    normals = streams.fork("replicas").normal(count, width)[:, 0]
    replicas = _scattered(noise.forecast, width, drawn[:count], normals, chosen)
    return {} if replicas is None else {"packed_replicas": base64.b64encode(replicas.astype("<f8").tobytes()).decode()}


def _quantiles(rows: Floats, wanted: list[float]) -> Floats:
    """Of each column. The k-th of n sorted values stands at (k − ½) / n."""
    ranks = np.clip(np.array(wanted) * len(rows) - 0.5, 0, len(rows) - 1)
    ordered, below = np.sort(rows.T.copy(), axis=1).T, ranks.astype(int)
    low, high = ordered[below], ordered[np.minimum(below + 1, len(rows) - 1)]
    return low + (ranks - below)[:, None] * (high - low)


def _scattered(
    scatter: Callable[[Integers, Floats], Floats | None], width: int, rows: Integers, normals: Floats, chosen: Integers
) -> Floats | None:
    parts, step = [], max(1, _NUMBERS_AT_ONCE // width)
    for at in range(0, len(rows), step):
        part = scatter(rows[at : at + step], normals[at : at + step])
        if part is None:
            return None
        parts.append(part[:, chosen])
    return np.concatenate(parts)


def describe_fields(fields: dict[str, FieldMap], draws: Floats) -> list[Json]:
    """`draws` has a row for each. The points are the middles of equal cells, with x running fastest."""
    maps = []
    for name, field in list(fields.items())[:_MOST_MAPS]:
        count = _POINTS_ON_A_LINE if len(field.width) == 1 else _POINTS_ON_A_SIDE
        axes = field.lower[:, None] + field.width[:, None] * (np.arange(count) + 0.5) / count
        points = np.array(np.meshgrid(*axes)).reshape(len(axes), -1)
        u = draws[:_MAP_DRAWS, field.part].copy()
        with users_code(f"field {name}"):
            values = np.asarray(field.function(u, points[0] if len(axes) == 1 else points), dtype=float)
        if values.shape != (len(u), points.shape[1]) or not np.isfinite(values).all():
            raise InputError(
                f"field {name} must return a finite number for each row of u and each point, so shape "
                f"{(len(u), points.shape[1])}; it returned shape {values.shape}"
            )
        mean, sd = (array.reshape((count,) * len(axes)).tolist() for array in (values.mean(0), values.std(0)))
        maps.append({"name": name, "axes": axes.tolist(), "mean": mean, "sd": sd})
    return maps
