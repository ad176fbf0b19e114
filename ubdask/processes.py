"""Child processes: how one ended, and how to end one with all that it has started."""

import contextlib
import os
import signal
import subprocess

import psutil


def how_it_ended(status: int) -> str:
    return signal.Signals(-status).name if -status in set(signal.Signals) else f"exit status {status}"


def kill_family(process: subprocess.Popen, is_leader: bool = False) -> None:
    """Descendants may have left the process group, and orphans are known only by it."""
    family: list[psutil.Process] = []
    with contextlib.suppress(psutil.Error):
        family = psutil.Process(process.pid).children(recursive=True) if process.poll() is None else []
    if is_leader and hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(process.pid, signal.SIGKILL)
    process.kill()
    for member in family:
        with contextlib.suppress(psutil.Error):
            member.kill()
    process.wait()
