"""Who is writing a store, and whether they still live."""

import os
import socket
import time
from pathlib import Path

import psutil

from ubdask.arrays import Json

RENEW_SECONDS = 2.0
EXPIRY_SECONDS = 20.0
# A detached driver may wait this long for a worker before its run counts as dead.
QUEUED_SECONDS = 60.0


def _process_space() -> str:
    """Equal for two processes only if a process id means the same to both."""
    try:
        return Path("/proc/sys/kernel/random/boot_id").read_text().strip() + os.readlink("/proc/self/ns/pid")
    except OSError:
        return socket.gethostname()


def new_lease(queued: bool = False) -> Json:
    return {
        "host": socket.gethostname(),
        "process_space": _process_space(),
        "pid": os.getpid(),
        "process_start": psutil.Process().create_time(),
        "queued": queued,
        "renewed": time.time(),
    }


def is_live(lease: Json | None) -> bool:
    """On its own machine a dead writer is known at once; from elsewhere, when its lease runs out."""
    if lease is None or time.time() - lease["renewed"] > (QUEUED_SECONDS if lease["queued"] else EXPIRY_SECONDS):
        return False
    if lease["queued"] or lease["process_space"] != _process_space():
        return True
    try:
        process = psutil.Process(lease["pid"])
        return process.status() != psutil.STATUS_ZOMBIE and abs(process.create_time() - lease["process_start"]) < 5
    except psutil.NoSuchProcess:
        # Another user's processes may be hidden from the process table, but not from a signal.
        return psutil.pid_exists(lease["pid"])
    except psutil.AccessDenied:
        return True
