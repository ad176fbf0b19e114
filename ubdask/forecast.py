"""`Forecast`: what `predict` gives, which can also show itself, report on itself and be exported."""

import os
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ubdask.arrays import Flags, Floats, Json, plain
from ubdask.errors import InputError
from ubdask.estimators.draws.marginals import TAILS
from ubdask.estimators.draws.series import find_series
from ubdask.estimators.forecasting.distribution import Distribution
from ubdask.estimators.forecasting.estimate import Estimate
from ubdask.estimators.forecasting.scores import score
from ubdask.problem.observations import Observations
from ubdask.runs.forecasting.answer import Measured
from ubdask.runs.summary.forecast import forecast_card, forecast_text


def output_names(outputs: Observations) -> list[str]:
    """Of those that are kept, as their owner would look them up."""
    names = (outputs.describe(at) for at in range(len(outputs.values)))
    return [name.removeprefix("the observation at ").replace("observation ", "output ", 1) for name in names]


@dataclass(frozen=True, eq=False, kw_only=True, repr=False)
class Forecast:
    """The posterior of a scenario's outputs. Printing one gives the command's summary.

    Arrays have the shape of the outputs, and an interval has a last axis more for its two ends. For a single output
    they are plain numbers. `a - b` is the forecast of the difference between two scenarios, draw by draw.

    Attributes
    ----------
    mean, sd, interval
        Of the outputs in the limit of the levels; the interval is of 95%. Each has a partner ending in ``_se``, its
        error, which includes the run's own.
    noisy_interval
        The same for a new measurement, or None if the noise does not fit these outputs.
    draws, noisy_draws
        Equally weighted draws of each, along the first axis.
    reliable, approximate : bool
        As for a `Result`, and never better than the run's.
    vouched
        For each output, whether its errors hold.
    warnings : list of str
        What to know of the forecast, and of the run.
    solves, solves_by_level
        How many solves of the scenario have been made.
    quantities : dict
        A forecast for each of the scenario's own quantities.
    scores : dict or None
        If the scenario has data: their `coverage` by the band with noise, their mean `crps`, and the count of
        `observations`.
    """

    scenario: str
    warnings: list[str]
    solves_by_level: list[int]
    seed: int
    store: str | None
    quantities: dict[str, "Forecast"] = field(default_factory=dict)
    _estimate: Estimate
    _outputs: Observations
    _names: list[str]
    _vouched: Flags
    _is_of_linearisation: bool
    _draws_sha256: str
    _measured: Measured | None = None
    _is_datum: Flags | None = None

    def _shaped(self, values: NDArray, fill: Any = np.nan) -> Any:
        shaped = self._outputs.unflatten(values, fill)
        return shaped[..., 0][()] if self._outputs.size == 1 else shaped

    def _ends(self, values: Floats) -> Floats:
        return np.moveaxis(self._shaped(values), 0, -1)

    @cached_property
    def _numbers(self) -> tuple[Floats, ...]:
        return (*self._estimate.mean(), *self._estimate.sd(), *self._estimate.interval())

    @cached_property
    def _noisy(self) -> Distribution | None:
        return self._measured.distribution(self._estimate) if self._measured else None

    @cached_property
    def _draws(self) -> Floats:
        return self._estimate.draws()

    mean = property(lambda self: self._shaped(self._numbers[0]))
    mean_se = property(lambda self: self._shaped(self._numbers[1]))
    sd = property(lambda self: self._shaped(self._numbers[2]))
    sd_se = property(lambda self: self._shaped(self._numbers[3]))
    interval = property(lambda self: self._ends(self._numbers[4]))
    interval_se = property(lambda self: self._ends(self._numbers[5]))
    draws = property(lambda self: self._shaped(self._draws))
    vouched = property(lambda self: self._shaped(self._vouched, False))
    solves = property(lambda self: sum(self.solves_by_level))

    @property
    def _is_vouched(self) -> bool:
        return bool(self._vouched.all()) and all(each._is_vouched for each in self.quantities.values())

    @property
    def reliable(self) -> bool:
        return self._is_vouched and not self._is_of_linearisation

    @property
    def approximate(self) -> bool:
        return self._is_vouched and self._is_of_linearisation

    @cached_property
    def noisy_interval(self) -> Floats | None:
        return None if self._noisy is None else self._ends(self._noisy.quantiles(TAILS[:, None]))

    @cached_property
    def noisy_draws(self) -> Floats | None:
        drawn = self._measured.draws(self._draws) if self._measured and self._noisy else None
        return None if drawn is None else self._shaped(drawn)

    @cached_property
    def scores(self) -> Json | None:
        if self._is_datum is None:
            return None
        return score(self._noisy or self._estimate.distribution, self._outputs.values, self._is_datum)

    def chance(self, above: ArrayLike | None = None, below: ArrayLike | None = None) -> tuple[Any, Any]:
        """The chance that each output, without noise, lies strictly above a limit, below one, or between two.

        Parameters
        ----------
        above, below : float or array, optional
            One limit for all outputs, or one for each.

        Returns
        -------
        tuple
            The chance and its standard error. For an event that no solve has met, three errors are a 95% bound.
        """
        if above is None and below is None:
            raise InputError("a chance needs a limit: above=, below= or both")
        lower, upper = self._limit(above, "above", -np.inf), self._limit(below, "below", np.inf)
        if (lower >= upper).any():
            raise InputError("for the chance of lying between two limits, above= must be less than below=")
        chance, error = self._estimate.chance(lower, upper)
        return self._shaped(chance), self._shaped(error)

    def _limit(self, given: Any, name: str, none: float) -> Floats:
        try:
            limit = np.broadcast_to(np.asarray(none if given is None else given, dtype=float), self._outputs.shape)
        except (TypeError, ValueError):
            limit = np.full(self._outputs.shape, np.nan)
        if np.isnan(kept := limit.ravel()[self._outputs.kept]).any():
            raise InputError(f"{name} must be a number, or an array of shape {self._outputs.shape}, not {given!r:.80}")
        return kept

    def _can_subtract(self, other: "Forecast") -> bool:
        return self._outputs.shape == other._outputs.shape and np.array_equal(self._outputs.kept, other._outputs.kept)

    def __sub__(self, other: "Forecast") -> "Forecast":
        if not isinstance(other, Forecast):
            return NotImplemented
        if not self._can_subtract(other):
            raise InputError("two forecasts can be subtracted only if their outputs have the same shape and gaps")
        if (self._draws_sha256, len(self._draws)) != (other._draws_sha256, len(other._draws)):
            raise InputError("these forecasts do not share their draws: make both from the same run, with one seed")
        estimate, name = self._estimate.less(other._estimate), f"{self.scenario} − {other.scenario}"
        levels = max(len(self.solves_by_level), len(other.solves_by_level))
        solves = sum(np.pad(each.solves_by_level, (0, levels - len(each.solves_by_level))) for each in (self, other))
        is_dominated = estimate.is_dominated()
        own = ["one draw has over half of the difference's variance, so it is not vouched for"] * int(
            is_dominated.any()
        )
        return replace(
            self,
            scenario=name,
            warnings=list(dict.fromkeys(own + self.warnings + other.warnings)),
            solves_by_level=np.asarray(solves).tolist(),
            store=None,
            quantities={
                key: each - other.quantities[key] for key, each in self.quantities.items() if key in other.quantities
            },
            _estimate=estimate,
            _vouched=self._vouched & other._vouched & ~is_dominated,
            _measured=None,
            _is_datum=None,
        )

    def _own_numbers(self) -> Json:
        keys, names = (
            ("mean", "mean_se", "sd", "sd_se", "interval", "interval_se"),
            np.full(self._outputs.size, "", object),
        )
        names[self._outputs.kept] = self._names
        numbers = {key: plain(getattr(self, key)) for key in keys}
        return {"names": names.tolist(), **numbers, "vouched": np.asarray(self.vouched).tolist()}

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        series, data = find_series(self._outputs), None
        if self._is_datum is not None:
            data = plain(self._shaped(np.where(self._is_datum, self._outputs.values, np.nan)))
        keys = (
            "scenario",
            "reliable",
            "approximate",
            "warnings",
            "solves",
            "solves_by_level",
            "seed",
            "store",
            "scores",
        )
        return {
            **{key: getattr(self, key) for key in keys},
            "effective_draws": self._estimate.population.effective,
            **self._own_numbers(),
            "noisy_interval": None if self.noisy_interval is None else plain(self.noisy_interval),
            "data": data,
            "quantities": {name: each._own_numbers() for name, each in self.quantities.items()},
            "series": {
                "position": self._outputs.kept.tolist(),
                "x": series.x.tolist(),
                "x_name": series.x_name.replace("observation", "output"),
                "x_is_date": series.x_is_date,
                "member": series.member.tolist(),
                "names": series.names,
            },
        }

    def _all_draws(self) -> Floats:
        return np.hstack([each._draws for each in (self, *self.quantities.values())])

    def report(self, output: str | os.PathLike[str]) -> Path:
        """Write the forecast, with its fan charts, as one HTML page that works offline.

        Parameters
        ----------
        output : str or path
            The file, which is replaced if it exists.

        Returns
        -------
        pathlib.Path
        """
        return report_forecast(self.to_dict(), self._all_draws(), output)

    def export(self, output: str | os.PathLike[str], part: str | None = None, force: bool = False) -> None:
        """Write the forecast to a file, as `ubdask export` does.

        Parameters
        ----------
        output : str or path
            It ends in .csv, .json or .nc.
        part : {"result", "draws"}, optional
            By default the result for CSV, and both for JSON and NetCDF.
        force : bool
            Whether to replace a file that exists.
        """
        from ubdask.export.forecast import export_forecast  # xarray is slow to import

        export_forecast(self.to_dict(), self._all_draws(), output, part, force)

    def __str__(self) -> str:
        return forecast_text(self.to_dict())

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return forecast_card(self.to_dict())


def report_forecast(summary: Json, draws: Floats, output: str | os.PathLike[str] | None) -> Path:
    from ubdask.dashboard.forecast_charts import forecast_charts
    from ubdask.dashboard.report import panels_document, write_page  # Bokeh is slow to import

    parts: list[Any] = [forecast_card(summary), forecast_charts(summary, draws)]
    return write_page(output, summary["store"], panels_document(parts, f"ubdask: {summary['scenario']}", True))
