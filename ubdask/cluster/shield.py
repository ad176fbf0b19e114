"""Keeps an interrupt in a notebook from ending the workers of the notebook's own cluster.

Jupyter sends SIGINT to the kernel's whole process group. A `LocalCluster`'s workers are in it, close, and are not
started again, which would leave `resume` waiting for ever.
"""

import signal
import sys
import threading

from distributed import Client, LocalCluster, Worker, WorkerPlugin


class IgnoreInterrupts(WorkerPlugin):
    name, idempotent = "ubdask-ignore-interrupts", True

    def setup(self, worker: Worker) -> None:
        # A worker without a nanny may live in the user's own process, which must still be interruptible.
        if worker.nanny and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, signal.SIG_IGN)


def shield_local_workers(client: Client) -> None:
    """Only in an interactive session: an interrupted script ends, and its cluster with it."""
    if hasattr(sys, "ps1") and isinstance(client.cluster, LocalCluster):
        client.register_plugin(IgnoreInterrupts())
