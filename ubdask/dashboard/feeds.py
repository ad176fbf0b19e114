"""Where snapshots come from: one store, a folder of stores, or a scheduler's metadata."""

import json
import time
from typing import TYPE_CHECKING, Protocol

from ubdask.arrays import Json
from ubdask.cluster.registry import SNAPSHOTS
from ubdask.errors import InputError, UbdaskError
from ubdask.estimators.draws.outline import outline_draws
from ubdask.runs.snapshot import DEAD_WARNING, make_snapshot, may_go_on, stored_progress
from ubdask.runs.summary.quotes import kind_of
from ubdask.store.files import Place
from ubdask.store.lease import QUEUED_SECONDS
from ubdask.store.reader import StoreReader
from ubdask.wording import duration

if TYPE_CHECKING:
    from distributed import Scheduler

_SILENCE_SECONDS = 15.0


class Feed(Protocol):
    """`nothing` is what to say while there are no runs."""

    nothing: str

    def choices(self) -> dict[str, str]:
        """A label for each run's key, newest first."""

    def snapshot(self, key: str) -> Json: ...


class StoreFeed:
    """Keeps the outline of the posterior draws, which are most of what there is to read."""

    def __init__(self, store: str):
        self._place = Place(store)
        self._posterior: tuple[str, str | None] | None = None
        self._outline: Json | None = None
        self.may_go_on = True

    def snapshot(self) -> Json:
        reader = StoreReader(self._place)
        # Asked first, so that the snapshot is never older than the news that the run has ended.
        self.may_go_on = may_go_on(reader)
        progress = stored_progress(reader)
        posterior = (reader.description["id"], progress.get("picture"))
        if posterior != self._posterior:
            self._outline, self._posterior = outline_draws(reader.document(posterior[1] or "")), posterior
        return make_snapshot(reader.description, progress, self._place.url, self._outline)


class FolderFeed:
    def __init__(self, folder: str):
        self._place = Place(folder)
        self.nothing = f"There are no stores in {self._place.url} yet."
        self._created: dict[str, str] = {}
        self._stores: dict[str, StoreFeed] = {}

    def choices(self) -> dict[str, str]:
        if not self._place.exists():
            raise InputError(f"no such folder: {self._place.url}")
        self._created = {
            name: self._created.get(name) or self._read_created(name)
            for name in self._place.children()
            if name in self._created or self._place.exists(f"{name}/segments")
        }
        return {name: name for name in sorted(self._created, key=self._created.__getitem__, reverse=True)}

    def _read_created(self, name: str) -> str:
        """A damaged store is listed last, and says what is wrong when it is chosen."""
        try:
            return StoreReader(f"{self._place.url}/{name}").description["created"]
        except UbdaskError:
            return ""

    def snapshot(self, key: str) -> Json:
        if key not in self._stores:
            self._stores[key] = StoreFeed(f"{self._place.url}/{key}")
        return self._stores[key].snapshot()


class SchedulerFeed:
    """Runs on the scheduler's event loop, so it reads no store, and parses only the snapshot asked for."""

    nothing = "No run has been submitted to this scheduler yet."

    def __init__(self, scheduler: "Scheduler"):
        self._scheduler = scheduler
        self._labels: dict[str, str] = {}

    def _texts(self) -> dict[str, str]:
        return self._scheduler.get_metadata([SNAPSHOTS], {})

    def keys(self) -> list[str]:
        """Newest first: the metadata keeps runs in the order of their first report."""
        return list(reversed(self._texts()))

    def choices(self) -> dict[str, str]:
        self._labels = {key: self._labels.get(key) or _label(self.snapshot(key)) for key in self.keys()}
        return self._labels

    def snapshot(self, key: str) -> Json:
        snapshot = json.loads(self._texts()[key])
        status, silence = snapshot["status"], time.time() - snapshot["published"]
        if status["state"] == "running" and silence > QUEUED_SECONDS:
            status.update(state="interrupted", seconds_left=None, warnings=[*status["warnings"], DEAD_WARNING])
        elif status["state"] == "running" and silence > _SILENCE_SECONDS:
            status["warnings"].append(f"this run has not reported for {duration(silence)}")
        return snapshot


def _label(snapshot: Json) -> str:
    status = snapshot["status"]
    where = status["store"].rpartition("/")[2] if status["store"] else f"no store, {snapshot['id'][:6]}"
    when = snapshot["created"][:19].replace("T", " ")
    return f"{status['problem']}: {kind_of(status)}, {when} UTC ({where})"
