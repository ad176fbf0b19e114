"""Three kinds of nonlinear model, each with its adjoint: a layered column, a catchment, and rays through a cloud."""

from typing import Any

import numpy as np
from scipy import linalg, signal, stats

from benchmarks.problems.many_unknowns.case import Pullback, random_for
from benchmarks.problems.many_unknowns.sampler import WithAdjoint
from ubdask.arrays import Floats


class Column(WithAdjoint):
    """Steady flow down a column under a unit drop in head. 20 heads and the flux are observed.

    ln K has an exponential covariance. Up to 1,000 layers that is the prior, as a matrix. Above, the unknowns are its
    independent innovations. The forecasts are a head in the ungauged bottom, the flux once the top 40% is dug out, and
    the time for a tracer to cross, with a porosity that grows as K^0.3.
    """

    forecast_names = ("deep_head", "flux_when_dug", "travel_time")
    _SD, _LENGTH, _MOST_DENSE = 1.0, 0.12, 1000

    def __init__(self, unknowns: int, seed: int):
        random = random_for("column", unknowns, seed)
        self._memory, self._is_dense = np.exp(-1 / (unknowns * self._LENGTH)), unknowns <= self._MOST_DENSE
        self._innovations = self._SD * np.sqrt(1 - self._memory**2 * (np.arange(unknowns) > 0))
        depths = [*(np.arange(20) + random.uniform(0.3, 1, 20)) * 0.04, 0.88, 0.4, 1.0]
        self._above = np.clip(np.array(depths)[:, None] * unknowns - np.arange(unknowns), 0, 1) / unknowns
        super().__init__("column", unknowns, seed, 0.04, random)

    def _field(self, z: Floats) -> Floats:
        return signal.lfilter([1], [1, -self._memory], z * self._innovations)

    def _field_adjoint(self, slope: Floats) -> Floats:
        return signal.lfilter([1], [1, -self._memory], slope[:, ::-1])[:, ::-1] * self._innovations

    def prior(self) -> dict[str, Any]:
        if not self._is_dense:
            return {"innovation": stats.norm(np.zeros(self.size), 1)}
        covariance = self._SD**2 * linalg.toeplitz(self._memory ** np.arange(self.size))
        return {"ln_K": stats.multivariate_normal(np.zeros(self.size), covariance)}

    def from_normals(self, z: Floats) -> Floats:
        return self._field(z) if self._is_dense else z

    def to_normals(self, u: Floats, slope: Floats) -> Floats:
        return self._field_adjoint(slope) if self._is_dense else slope

    def vjp(self, u: Floats) -> tuple[Floats, Pullback]:
        ln_k = u if self._is_dense else self._field(u)
        resistance, porosity = np.exp(-ln_k), np.exp(0.3 * ln_k) / self.size
        above, top, whole = np.split(resistance @ self._above.T, [-2, -1], axis=1)
        heads, pores = 1 - above / whole, porosity.sum(axis=1, keepdims=True)
        gain = 0.3  # of the flow meter, whose noise is that of the heads

        def pullback(w: Floats) -> Floats:
            on_gauges, on_flux, on_deep, on_dug, on_time = np.split(w, [-4, -3, -2, -1], axis=1)
            on_above, on_top = -np.hstack([on_gauges, on_deep]) / whole, on_dug / (whole - top) ** 2
            on_whole = on_time * pores - on_top - gain * on_flux / whole**2
            on_whole -= (on_above * above).sum(axis=1, keepdims=True) / whole
            slope = 0.3 * on_time * whole * porosity
            slope -= np.hstack([on_above, on_top, on_whole]) @ self._above * resistance
            return slope if self._is_dense else self._field_adjoint(slope)

        return np.hstack([heads[:, :-1], gain / whole, heads[:, -1:], 1 / (whole - top), pores * whole]), pullback


class Catchment(WithAdjoint):
    """36 days of rain on a soil store that sheds more as it fills, and a stream that drains what it sheds.

    The unknowns are independent and lognormal: three scalars, and showers, of which each day has a few large and many
    small. The flow is gauged on 30 days. The forecasts are the flow amid a gap of three days, the soil's water at the
    end, and the flow of the last three days.
    """

    forecast_names = ("flow_in_gap", "soil_water", "coming_flow")
    _DAYS, _GAP, _SHOWER_SD = 36, 19, 0.7
    # Each one's median, and the sd of its log.
    _SCALARS = (("capacity", 4.0, 0.4), ("drying", 0.1, 0.4), ("recession", 0.25, 0.4))

    def __init__(self, unknowns: int, seed: int):
        random, self._showers = random_for("catchment", unknowns, seed), unknowns - len(self._SCALARS)
        ranks, days = np.divmod(np.arange(self._showers), self._DAYS)
        # The weather is known roughly: storms pass, and the last days are nearly dry.
        weather = np.exp(0.6 * np.sin(np.arange(self._DAYS) * 0.6 + random.uniform(0, 2 * np.pi)))
        weather[-3:] = 0.3
        sizes = (ranks + 1.0) ** -1.5
        self._on_day = (days == np.arange(self._DAYS)[:, None]).astype(float)
        _, medians, sds = zip(*self._SCALARS, strict=True)
        self._medians = np.append(medians, sizes * (weather / np.bincount(days, sizes))[days])
        self._sds = np.append(sds, [self._SHOWER_SD] * self._showers)
        each = np.eye(self._DAYS)
        gauged = np.delete(each[:-3], self._GAP + np.arange(-1, 2), axis=0)
        self._reading = np.vstack([gauged, each[self._GAP], 0 * each[0], each[-3:].sum(axis=0)])
        super().__init__("catchment", unknowns, seed, 0.1, random)

    def prior(self) -> dict[str, Any]:
        scalars = {name: stats.lognorm(sd, scale=median) for name, median, sd in self._SCALARS}
        return scalars | {"rain": stats.lognorm(self._SHOWER_SD, scale=self._medians[-self._showers :])}

    def from_normals(self, z: Floats) -> Floats:
        return self._medians * np.exp(self._sds * z)

    def to_normals(self, u: Floats, slope: Floats) -> Floats:
        return slope * u * self._sds

    def vjp(self, u: Floats) -> tuple[Floats, Pullback]:
        capacity, soil_keeps, stream_keeps = u[:, 0], np.exp(-u[:, 1]), np.exp(-u[:, 2])
        rain = self._on_day @ u[:, 3:].T
        soil, shed, stream = (np.zeros((self._DAYS + 1, len(u))) for _ in range(3))
        soil[0], stream[0] = 2.0, 2.0
        for day, fall in enumerate(rain):
            shed[day] = np.tanh((soil[day] / capacity) ** 2)
            runoff = fall * shed[day]
            soil[day + 1] = soil_keeps * (soil[day] + fall - runoff)
            stream[day + 1] = stream_keeps * stream[day] + runoff
        outputs = (stream[1:] * (1 - stream_keeps)).T @ self._reading.T
        outputs[:, -2] = soil[-1]

        def pullback(w: Floats) -> Floats:
            on_flow, on_soil, on_stream = (w @ self._reading).T, np.zeros_like(soil), np.zeros_like(soil)
            on_stream[1:], on_soil[-1] = on_flow * (1 - stream_keeps), w[:, -2]
            steepness = rain * (1 - shed[:-1] ** 2) * 2 * soil[:-1] / capacity**2
            on_runoff = np.empty_like(rain)
            for day in reversed(range(self._DAYS)):
                kept = soil_keeps * on_soil[day + 1]
                on_runoff[day] = on_stream[day + 1] - kept
                on_soil[day] = kept + on_runoff[day] * steepness[day]
                on_stream[day] += stream_keeps * on_stream[day + 1]
            on_capacity = -(on_runoff * steepness * soil[:-1]).sum(axis=0) / capacity
            on_drying = -(on_soil[1:] * soil[1:]).sum(axis=0)
            on_recession = stream_keeps * (on_flow * stream[1:] - on_stream[1:] * stream[:-1]).sum(axis=0)
            on_rain = soil_keeps * on_soil[1:] + on_runoff * shed[:-1]
            return np.column_stack([on_capacity, on_drying, on_recession, on_rain.T @ self._on_day])

        return outputs, pullback


class Rays(WithAdjoint):
    """48 beams cross a lognormal cloud in the unit square, each to a detector that saturates.

    The unknowns are independent normals on a grid, whose last row may be short, and the model smooths them. The
    forecasts are the readings of three more beams: along a diagonal, across the middle, and near an edge.
    """

    forecast_names = ("diagonal", "middle", "edge")
    _SD, _SMOOTHING, _BEAM_WIDTH = 0.9, 0.09, 0.05

    def __init__(self, unknowns: int, seed: int):
        random, side = random_for("rays", unknowns, seed), int(np.ceil(np.sqrt(unknowns)))
        centres = (np.arange(side) + 0.5) / side - 0.5
        smoothing = stats.norm.pdf(centres[:, None], centres, self._SMOOTHING)
        self._smoothing = np.sqrt(self._SD) * smoothing / np.linalg.norm(smoothing, axis=1, keepdims=True)
        angles = np.append(random.uniform(0, np.pi, 48), [np.pi / 4, 0, np.pi / 2])[:, None]
        offsets = np.append(random.uniform(-0.45, 0.45, 48), [0, 0, 0.3])[:, None]
        across = np.cos(angles) * np.tile(centres, side) + np.sin(angles) * np.repeat(centres, side)
        self._paths = stats.norm.pdf(across, offsets, self._BEAM_WIDTH) / side**2
        super().__init__("rays", unknowns, seed, 0.08, random)

    def prior(self) -> dict[str, Any]:
        return {"cloud": stats.norm(np.zeros(self.size), 1)}

    def _smoothed(self, cells: Floats, matrix: Floats) -> Floats:
        return (matrix @ cells.reshape(-1, *matrix.shape) @ matrix.T).reshape(cells.shape)

    def vjp(self, u: Floats) -> tuple[Floats, Pullback]:
        cells = np.zeros((len(u), self._smoothing.size))
        cells[:, : self.size] = u
        density = np.exp(self._smoothed(cells, self._smoothing))
        light = 2.5 * np.exp(-density @ self._paths.T)
        readings = np.tanh(light)

        def pullback(w: Floats) -> Floats:
            on_field = (w * (readings**2 - 1) * light) @ self._paths * density
            return self._smoothed(on_field, self._smoothing.T)[:, : self.size]

        return readings, pullback


column, catchment, rays = Column, Catchment, Rays
