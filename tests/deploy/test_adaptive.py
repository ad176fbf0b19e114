"""Dask's own adaptive scaling, with its default target, over local processes."""

import logging

import pytest
from distributed import Client, LocalCluster, SchedulerPlugin

import ubdask
from tests.deploy import braked, common
from tests.support.processes import wait_until


class ReleaseAtTwo(SchedulerPlugin):
    def __init__(self, release):
        self.release = release

    def add_worker(self, scheduler, worker):
        if len(scheduler.workers) == 2:
            self.release.touch()


@pytest.mark.system
@pytest.mark.parametrize("detached", [False, True])
def test_an_adaptive_cluster_grows_from_no_workers_and_shrinks_back(tmp_path, detached):
    store, release = tmp_path / "run.zarr", tmp_path / "release"
    where = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, **where) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        cluster.scheduler.add_plugin(ReleaseAtTwo(release))
        problem, settings = braked.build(str(release)), {"client": client, "store": store, **common.SETTINGS}
        assert not client.nthreads()
        result = ubdask.submit(problem, **settings).result(200) if detached else ubdask.estimate(problem, **settings)
        assert release.exists(), "the cluster never had two workers"
        common.assert_same_answer(result.to_dict())
        wait_until(lambda: not client.nthreads())
