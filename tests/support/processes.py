"""Runs the real commands: `ubdask`, and Dask's scheduler and workers on loopback."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import time

import psutil

# Only ends a test that hangs, so it is far more than a busy machine needs.
PATIENCE_SECONDS = 300


def command(*arguments):
    return [sys.executable, "-m", "ubdask", *map(str, arguments)]


def ubdask_cli(*arguments, timeout=240, **more):
    return subprocess.run(command(*arguments), capture_output=True, text=True, timeout=timeout, **more)


def ubdask_json(*arguments, **more):
    done = ubdask_cli(*arguments, "--json", **more)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def wait_until(condition, seconds=PATIENCE_SECONDS):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.05)
    return value


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def kill_tree(process):
    """End a process that a test started, and its descendants."""
    with contextlib.suppress(psutil.NoSuchProcess):
        family = [] if process.poll() is not None else psutil.Process(process.pid).children(recursive=True)
        process.kill()
        for member in family:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.send_signal(signal.SIGKILL)
    process.wait()


class StockCluster(contextlib.AbstractContextManager):
    """`dask scheduler` and `dask worker` as separate programs, working in `folder`."""

    def __init__(self, folder, workers=2, dashboard=False, nanny=False):
        self.folder, self.nanny, self.dashboard = folder, nanny, dashboard
        folder.mkdir(exist_ok=True)
        self.port, self.dashboard_port = free_port(), free_port()
        self.address = f"tcp://127.0.0.1:{self.port}"
        self._started, self.workers = [], []
        self.start_scheduler()
        for _ in range(workers):
            self.add_worker()

    def _start(self, *arguments, **more):
        with open(self.folder / f"{len(self._started)}-{arguments[0]}.log", "w") as log:
            words = [sys.executable, "-m", "dask", *arguments, "--host", "127.0.0.1"]
            # Killed with all its family, a worker leaves its scratch folders behind.
            more["env"] = {**more.get("env", os.environ), "TMPDIR": str(self.folder)}
            self._started.append(subprocess.Popen(words, cwd=self.folder, stdout=log, stderr=log, **more))
        return self._started[-1]

    def start_scheduler(self):
        dashboard = ["--dashboard-address", f"127.0.0.1:{self.dashboard_port}"]
        dashboard += [] if self.dashboard else ["--no-dashboard"]
        self.scheduler = self._start("scheduler", "--port", str(self.port), *dashboard)

    def add_worker(self, threads=1, **more):
        flags = ["--nthreads", str(threads), "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        self.workers.append(
            self._start("worker", self.address, *flags, *([] if self.nanny else ["--no-nanny"]), **more)
        )
        return self.workers[-1]

    def connect(self, workers=0):
        from distributed import Client

        client = Client(self.address, timeout=60, set_as_default=False)
        if workers:
            client.wait_for_workers(workers, timeout=90)
        return client

    def __exit__(self, *_):
        for process in self._started:
            kill_tree(process)


def is_gone(pid):
    """An orphan stays a zombie where nothing reaps it, as in some containers."""
    try:
        return psutil.Process(pid).status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
