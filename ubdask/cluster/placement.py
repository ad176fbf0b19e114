"""Which workers can take a run's tasks, which of them is free, and what keeps the others from working."""

import random
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import dask
from dask.utils import format_bytes
from distributed import Client

from ubdask.arrays import Json

# A worker with NumPy and SciPy loaded takes over 100 MiB, and Dask pauses one at 80% of its limit.
_LEAST_MEMORY = 2**28
_MORE_MEMORY = "start the workers with a higher --memory-limit; by default Dask divides the memory among all the cores"


def annotated_resources() -> dict[str, float]:
    """What an enclosing `dask.annotate(resources=...)` asks for. That holds in this thread alone, and only for now."""
    resources = dask.get_annotations().get("resources")
    return dict(resources) if isinstance(resources, Mapping) else {}


def unclaimed(resources: Mapping[str, float]) -> dict[str, float]:
    """Keeps a task on the workers that have these resources, and takes none of them from the tasks that it awaits."""
    return dict.fromkeys(resources, 0)


@dataclass(frozen=True)
class Workers:
    """The scheduler's account of its workers, by address, for tasks that each need `resources`."""

    known: Mapping[str, Json]
    resources: Mapping[str, float]

    @classmethod
    def of(cls, client: Client, resources: Mapping[str, float]) -> "Workers":
        return cls(client.scheduler_info(n_workers=-1)["workers"], resources)

    def _room(self, worker: Json) -> int:
        # In binary, 1 // 0.2 is 4.
        shares = [worker["resources"].get(name, 0) / need + 1e-9 for name, need in self.resources.items() if need]
        return int(min([worker["nthreads"], *shares]))

    def slots(self) -> dict[str, int]:
        """How many of the tasks each worker can run at once, for those that can run any."""
        rooms = {address: self._room(worker) for address, worker in self.known.items() if worker["status"] == "running"}
        return {address: room for address, room in rooms.items() if room}

    def unlimited_slots(self) -> dict[str, int]:
        """Of the workers whose threads cannot outrun their resources, and so may solve without claiming them."""
        return {address: room for address, room in self.slots().items() if room == self.known[address]["nthreads"]}

    def short_of_memory(self) -> str | None:
        limits = [worker["memory_limit"] for worker in self.known.values() if worker["memory_limit"]]
        if limits and min(limits) < _LEAST_MEMORY:
            return f"a worker's memory limit is only {format_bytes(min(limits))}: {_MORE_MEMORY}"
        return None

    def hindrances(self) -> list[str]:
        found = []
        if paused := [worker for worker in self.known.values() if worker["status"] == "paused"]:
            limit = format_bytes(paused[0]["memory_limit"] or 0)
            found.append(
                f"Dask has paused {len(paused)} of {len(self.known)} workers, which are near their memory limit of "
                f"{limit}: {_MORE_MEMORY}"
            )
        elif shortage := self.short_of_memory():
            found.append(shortage)
        if self.known and not any(map(self._room, self.known.values())):
            wanted = ",".join(f"{name}={need:g}" for name, need in self.resources.items())
            found.append(f"no worker has the resources that each task needs: start one with --resources {wanted}")
        return found


def freest(slots: Mapping[str, int], taken: Counter[str | None]) -> str | None:
    """The worker with the most free slots, if any has one. Ties fall by chance, so that runs do not crowd."""
    free = {address: count - taken[address] for address, count in slots.items()}
    most = max(free.values(), default=0)
    return random.Random().choice([address for address in free if free[address] == most]) if most > 0 else None
