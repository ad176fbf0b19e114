"""Runs' progress on the scheduler's Prometheus endpoint.

Each gauge is `ubdask_` and then a key of the tables below, labelled by `run` and `problem`, and for θ by `parameter`.
`ubdask_state` is 1 for the label `state` that holds.
"""

import functools
import weakref
from collections.abc import Iterator

from distributed import Scheduler
from distributed.core import Status
from prometheus_client import REGISTRY
from prometheus_client.core import GaugeMetricFamily
from prometheus_client.registry import Collector

from ubdask.arrays import Json

_MOST_ENDED_RUNS = 20
_STATES = ("running", "finished", "cancelled", "interrupted", "failed")
_OF_A_RUN = {
    "samples": "Samples in the estimate",
    "steps": "Steps that a fit has applied",
    "cost": "Solves times their level's cost, with pilots",
    "seconds": "Time that the run has taken",
    "seconds_left": "Time that the run is expected to need still",
    "samples_per_second": "Throughput since the run was started or resumed",
    "failed_solves": "Solves that failed and were given zero likelihood",
    "warnings": "Number of warnings in the result",
}
_OF_A_PARAMETER = {
    "theta": "The parameter's value; for a fit, the estimate of the maximiser",
    "theta_mc_se": "Monte Carlo error of a fit's estimate",
    "gradient": "Gradient of the objective",
    "gradient_se": "Standard error of the gradient",
}


class RunCollector(Collector):
    """Prometheus has one registry for a process, which may hold several schedulers."""

    def __init__(self) -> None:
        self.schedulers: weakref.WeakSet[Scheduler] = weakref.WeakSet()

    def _snapshots(self) -> Iterator[Json]:
        """Every running run and the newest others, so that the number of series stays bounded."""
        for scheduler in [scheduler for scheduler in self.schedulers if scheduler.status == Status.running]:
            from ubdask.dashboard.feeds import SchedulerFeed  # not before the first scrape

            feed, ended = SchedulerFeed(scheduler), 0
            for snapshot in map(feed.snapshot, feed.keys()):
                running = snapshot["status"]["state"] == "running"
                ended += not running
                if running or ended <= _MOST_ENDED_RUNS:
                    yield snapshot

    def collect(self) -> Iterator[GaugeMetricFamily]:
        def family(key: str, meaning: str, *labels: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"ubdask_{key}", meaning, labels=["run", "problem", *labels])

        state = family("state", "1 for the state that the run is in", "state")
        of_run = {key: family(key, meaning) for key, meaning in _OF_A_RUN.items()}
        of_parameter = {key: family(key, meaning, "parameter") for key, meaning in _OF_A_PARAMETER.items()}
        for snapshot in self._snapshots():
            status = snapshot["status"]
            run = [snapshot["id"], status["problem"]]
            values = {**snapshot, **status, "warnings": len(status["warnings"])}
            for name in _STATES:
                state.add_metric([*run, name], status["state"] == name)
            for key, gauge in of_run.items():
                if values.get(key) is not None:
                    gauge.add_metric(run, values[key])
            for key, gauge in of_parameter.items():
                for name, value in zip(status["parameters"], status.get(key) or [], strict=False):
                    if value is not None:
                        gauge.add_metric([*run, name], value)
        yield from (state, *of_run.values(), *of_parameter.values())


@functools.cache
def _collector() -> RunCollector:
    REGISTRY.register(collector := RunCollector())
    return collector


def export_metrics(scheduler: Scheduler) -> None:
    _collector().schedulers.add(scheduler)
