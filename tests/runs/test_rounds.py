"""A pilot's rounds fill a large cluster and go on without an overdue solve. None is lost, repeated or miscounted."""

import time

import numpy as np
import pytest

import ubdask
from benchmarks.problems.dear import DEAR
from benchmarks.simulated import VirtualCluster, thread_cluster
from tests.support import processes
from ubdask import launch
from ubdask.errors import SolverError
from ubdask.estimators.archive import Solves
from ubdask.problem.priors import Normal
from ubdask.runs.loops.overdue import can_do_without
from ubdask.store.reader import StoreReader

ON = {"options": {"emulator": "on"}, "seed": 1}
SLOPES, DATA, PRECISION = np.array([1.0, 2.0, -1.0]), np.array([0.3, 1.4, -1.2]), 4.0
EXACT_MEAN = PRECISION * SLOPES @ DATA / (1 + PRECISION * SLOPES @ SLOPES)


def line(calls):
    def forward(u, level):
        calls.extend(u[:, 0].tolist())
        return u * SLOPES

    return ubdask.Problem(forward, Normal(0.0, 1.0), DATA, max_level=0)


class Straggling(VirtualCluster):
    """The solves with these numbers last so many times the others. `spoil` may change what a call gives, or raise."""

    def __init__(self, problem, workers, slow, seconds, spoil):
        super().__init__(problem, workers)
        self._slow, self._SECONDS_PER_COST, self._spoil, self.solves = slow, seconds, spoil, 0

    def _duration(self, outcome):
        if not (usual := super()._duration(outcome)):
            return 0.25
        self.solves += 1
        return usual * self._slow.get(self.solves, 1)

    def _perform(self, call):
        return self._spoil(self, call, super()._perform(call))


@pytest.fixture
def cluster(monkeypatch):
    made = []

    def use(slow, workers=32, seconds=60.0, spoil=lambda cluster, call, outcome: outcome):
        def make(problem, client):
            made.append(Straggling(problem, workers, slow, seconds, spoil))
            return made[-1]

        monkeypatch.setattr(launch, "make_backend", make)
        return made

    return use


def kept(store):
    return StoreReader(store).table("solves")["inputs"][:, 0].tolist()


def about_overdue(result):
    return [warning for warning in result.warnings if "overdue" in warning]


def test_a_run_ends_without_an_overdue_solve_and_counts_it(cluster):
    made, calls = cluster({3: 1000}), []
    result = ubdask.estimate(line(calls), PRECISION, solves=90, **ON)
    assert made[0].now < 20 and result.solves == len(calls) == len(set(calls)) <= 90
    assert result.reliable and abs(result.posterior_mean[0] - EXACT_MEAN) < 4 * result.posterior_mean_se[0] < 0.02
    (warning,) = about_overdue(result)
    assert "did not wait for 1 of" in warning


def test_a_late_solve_is_kept_and_charged_once_and_a_sample_is_waited_for(cluster):
    made, calls = cluster({3: 50, 40: 100}), []
    result = ubdask.estimate(line(calls), PRECISION, samples=32, store="run.zarr", **ON)
    assert 100 < made[0].now < 120 and result.samples == 32 and not about_overdue(result)
    assert sorted(kept("run.zarr")) == sorted(set(calls)) and result.solves == result.cost == len(calls)
    assert StoreReader("run.zarr").record["progress"]["loop"]["charged"] == len(calls)


@pytest.mark.parametrize("setting", [{"seconds": 0.5}, {"workers": 1}])
def test_a_round_waits_if_solves_are_quick_or_no_worker_is_idle(cluster, setting):
    made = cluster({3: 100}, **setting)
    result = ubdask.estimate(line([]), PRECISION, solves=16, **ON)
    assert made[0].now > 100 and result.rough and not about_overdue(result)


def test_a_rough_answer_names_the_solves_that_it_lacks(cluster):
    cluster({3: 100})
    result = ubdask.estimate(line(calls := []), PRECISION, solves=16, **ON)
    assert result.rough and result.solves == len(calls) == 16 and "may be biased" in about_overdue(result)[-1]


def test_a_late_failure_is_reported(cluster):
    def fail(cluster, call, outcome):
        is_third = call.name.startswith("solve") and cluster.solves == 2
        return outcome._replace(value=None, error=SolverError("it hung")) if is_third else outcome

    cluster({3: 3.5}, spoil=fail)
    result = ubdask.estimate(line(calls := []), PRECISION, samples=32, **ON)
    assert result.solves == len(calls) and "it hung" in about_overdue(result)[0]


@pytest.mark.system
def test_a_step_that_is_interrupted_does_without_the_same_solve_although_it_has_ended_since(cluster, monkeypatch):
    def run(slow, **more):
        cluster(slow)
        return ubdask.estimate(line([]), PRECISION, samples=32, **ON, **more)

    def interrupted(cluster, timeout):
        if (
            cluster.solves
            and cluster.now > 1
            and len(cluster._running) == 1
            and not cluster._running[0][2].ledger.asked
        ):
            raise KeyboardInterrupt  # only the step is under way
        return VirtualCluster.finished(cluster, timeout)

    undisturbed, on_time = run({3: 2.25}), run({})
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Straggling, "finished", interrupted)
        run({3: 2.25}, store="run.zarr")
    assert len(kept("run.zarr")) == 16
    cluster({})
    resumed = ubdask.resume("run.zarr", line([]))
    assert resumed.solves == undisturbed.solves
    assert resumed.log_evidence == pytest.approx(undisturbed.log_evidence, abs=1e-12)
    assert resumed.log_evidence != pytest.approx(on_time.log_evidence, abs=1e-9)


@pytest.mark.parametrize(
    ("missing", "goes_on"), [([5], True), ([1], True), ([0], False), ([10], False), ([3, 4, 5], False)]
)
def test_a_round_needs_most_of_its_solves_and_half_of_each_level(missing, goes_on):
    points = np.arange(8.0)[:, None]
    whole = Solves.join([Solves.wanted(level, points[:count]) for level, count in enumerate([8, 2, 1])])
    assert can_do_without(whole, whole.select(missing).keys()) == goes_on


@pytest.mark.parametrize(
    ("workers", "options", "solves", "width"),
    [
        (64, {}, 600, 16),
        (65, {}, 600, 61),
        (64, {"slots": 40}, 600, 37),
        (500, {"slots": 1}, 600, 16),
        (500, {}, 180, 27),
    ],
)
def test_the_first_round_fills_a_large_cluster_within_the_budget(cluster, workers, options, solves, width):
    def interrupt(cluster, call, outcome):
        if call.name == "pilot" and calls:
            raise KeyboardInterrupt
        return outcome

    cluster({}, workers, spoil=interrupt)
    with pytest.raises(KeyboardInterrupt):
        ubdask.estimate(line(calls := []), PRECISION, solves=solves, tolerance=0.01, seed=1, options=options)
    assert len(calls) == width


@pytest.mark.long
def test_wide_rounds_are_fewer_and_a_resume_on_one_worker_keeps_them(cluster):
    def interrupt(cluster, call, outcome):
        if cluster.solves > 20:
            raise KeyboardInterrupt
        return outcome

    def run(workers, store=None, **more):
        cluster({}, workers, **more)
        return ubdask.fit(DEAR["field-8"]().problem(), 1000.0, tolerance=0.01, store=store, **ON)

    narrow, wide = run(64), run(128)
    assert wide.reliable and wide.rounds < narrow.rounds and wide.solves > narrow.solves
    assert abs(wide.log_evidence - narrow.log_evidence) < 4 * np.hypot(wide.log_evidence_se, narrow.log_evidence_se)
    with pytest.raises(KeyboardInterrupt):
        run(128, "run.zarr", spoil=interrupt)
    cluster({}, 1)
    resumed = ubdask.resume("run.zarr", DEAR["field-8"]().problem())
    assert resumed.rounds == wide.rounds and resumed.log_evidence == pytest.approx(wide.log_evidence, abs=1e-9)


@pytest.mark.system
def test_a_run_on_a_cluster_ends_while_a_solve_is_blocked(tmp_path):
    def forward(u, level):
        try:
            (tmp_path / "blocked").touch(exist_ok=False)
            processes.wait_until((tmp_path / "released").exists)
            (tmp_path / "ended").touch()
        except FileExistsError:
            time.sleep(1)  # quicker solves are never overdue
        with open(tmp_path / "solves", "a") as log:
            log.write("." * len(u))
        return u * SLOPES

    problem = ubdask.Problem(forward, Normal(0.0, 1.0), DATA, max_level=0)
    with thread_cluster(40) as client:
        try:
            result = ubdask.estimate(problem, PRECISION, samples=32, client=client, **ON)
            assert not (tmp_path / "ended").exists() and result.solves == len((tmp_path / "solves").read_text()) + 1
        finally:
            (tmp_path / "released").touch()
    assert result.reliable and result.samples == 32 and "did not wait for" in about_overdue(result)[0]
