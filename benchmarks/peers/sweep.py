"""What the peers share: their command line, the sweep over settings, and the variance of a chain's mean."""

import json
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.cases import CASES
from benchmarks.peers.model import Model, best_seconds
from ubdask.arrays import Floats

# From a seed to one estimate of the gradient.
Runner = Callable[[int], Any]
_LONGER = 6


class Request(NamedTuple):
    """`level` is the coarsest whose bias allows the error. `draws` are of z."""

    model: Model
    level: int
    biases: dict[int, list[float]]
    draws: Floats

    def gaussian(self) -> tuple[Floats, Floats]:
        """The draws' mean, and a root of their covariance."""
        return self.draws.mean(axis=0), np.linalg.cholesky(np.cov(self.draws.T))


class Measure(NamedTuple):
    """One run gives `mean` with `variance`, and takes `seconds(levels)` on each of those levels."""

    mean: Floats
    variance: Floats
    seconds: Callable[[list[int]], dict[int, float]]


def projected(variance: Floats, seconds: float, bias: Floats | float, error: float) -> float:
    """The time to `error`, for runs that take `seconds` and have this variance and bias."""
    room = error**2 - np.square(bias)
    return float(np.max(np.multiply(variance, seconds) / room)) if np.all(room > 0) else np.inf


def of_chain(values: Floats) -> tuple[Floats, Floats]:
    """A chain's mean and the variance of that, by Geyer's initial monotone sequence."""
    count = len(values) // 2 * 2
    spectrum = np.abs(np.fft.rfft(values - values.mean(), 2 * len(values))) ** 2
    covariances = np.fft.irfft(spectrum)[:count] / len(values)
    pairs = np.minimum.accumulate(covariances.reshape(-1, 2).sum(axis=1))
    # A chain that has hardly moved must not look exact.
    if len(np.unique(values)) < 20:
        raise FloatingPointError("the chain is stuck")
    return np.array([values.mean()]), np.array([2 * pairs[pairs > 0].sum() - covariances[0]]) / len(values)


def of_runs(request: Request, runner_on: Callable[[int], Runner], seconds: float, seed: int) -> Measure:
    """Independent runs on the cheap level: at least 8, and more for about `seconds`."""
    model, cheap = request.model, request.model.case.cheap_level
    run = runner_on(cheap)
    estimates = [run(seed)]
    model.solves.clear()
    started = time.process_time()
    while len(estimates) < 8 or (time.process_time() - started < seconds and len(estimates) < 400):
        estimates.append(run(seed + len(estimates)))
    each, solves = (total / (len(estimates) - 1) for total in (time.process_time() - started, model.solves[cheap]))

    def timed(levels: list[int]) -> dict[int, float]:
        if model.case.dear:
            return model.moved(each, solves, cheap, levels, rows=256)
        return {level: best_seconds(runner_on(level)) for level in levels}

    return Measure(np.mean(estimates, axis=0), np.var(estimates, axis=0, ddof=1), timed)


def sweep(request: Request, measure: Callable[..., Measure], settings: Sequence[dict], seconds: float) -> dict:
    """The best setting's figures. `measure(request, setting, seconds, seed)` runs for about that long."""
    case = request.model.case

    def ranked(candidates: Sequence[dict], seconds: float, seed: int) -> list[tuple[dict, Measure]]:
        tried = []
        for setting in candidates:
            try:
                found = measure(request, setting, seconds, seed)
            except (np.linalg.LinAlgError, FloatingPointError) as error:  # the particles collapsed, or a chain stuck
                print(f"  {setting}: {error}", file=sys.stderr)
                continue
            times = found.seconds([request.level, request.level + 1] if case.dear else [request.level])
            least = min(projected(found.variance, taken, request.biases[at], case.error) for at, taken in times.items())
            print(f"  {setting}: mean {found.mean}, {least:.3g} s", file=sys.stderr)
            tried += [(least, setting, found)] * bool(np.isfinite(least))
        return [entry[1:] for entry in sorted(tried, key=lambda entry: entry[0])]

    # Short runs rank the settings only roughly, so the best two are measured again, with other seeds.
    finalists = [setting for setting, _ in ranked(settings, seconds, 0)[:2]] if len(settings) > 2 else settings
    setting, best = ranked(finalists, _LONGER * seconds, 1000)[0]
    levels = [level for level in request.biases if level <= request.level + 1]
    figures = {"mean": best.mean.tolist(), "variance": best.variance.tolist(), "seconds": best.seconds(levels)}
    return {"setting": setting, **figures}


def serve(measure: Callable[[Request], dict], draw: Callable[[Model, int, int], Floats] | None = None) -> None:
    """`CASE DRAWS.npy` writes posterior draws there. `CASE DRAWS.npy BIASES.json` prints the figures as JSON."""
    model, path = Model(CASES[sys.argv[1]]), sys.argv[2]
    if len(sys.argv) > 3:
        biases = {int(level): bias for level, bias in json.loads(Path(sys.argv[3]).read_text()).items()}
        first = min(level for level, bias in biases.items() if np.abs(bias).max() < 0.9 * model.case.error)
        print(json.dumps(measure(Request(model, first, biases, np.load(path)))))
    else:
        count, _, level = model.case.draws
        np.save(path, draw(model, count, level))
        print("{}")
