"""The local cluster that the command line starts."""

import dask.config
from distributed import Client

from ubdask.cluster.connect import local_cluster


def test_workers_watch_themselves_less_often_unless_the_user_has_said_how_often():
    tick, profile = "distributed.admin.tick.interval", "distributed.worker.profile.interval"
    stock = dask.config.get(tick)
    with dask.config.set({profile: "30ms"}), local_cluster(1) as cluster:
        with Client(cluster, set_as_default=False) as client:
            settings = client.run(lambda: [dask.config.get(key) for key in (tick, profile)])
        assert list(settings.values()) == [["200ms", "30ms"]]
        assert dask.config.get(tick) == stock != "200ms"
