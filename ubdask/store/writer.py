"""The one writer of a store.

Each writer claims the next numbered segment and writes nothing outside it, and readers follow the highest
segment's commit record. So a writer that was given up for dead and wakes can harm nothing, even if it wakes
in the middle of a commit. A commit writes rows first and then, in one atomic step, the record that counts them.
"""

import contextlib
import copy
import os
import threading
import time
from collections.abc import Mapping
from typing import Any

from numpy.typing import NDArray

from ubdask.arrays import Json
from ubdask.errors import InputError, StoreError
from ubdask.store.files import FORMAT_VERSION, Place
from ubdask.store.lease import EXPIRY_SECONDS, RENEW_SECONDS, new_lease
from ubdask.store.lease_keeper import LeaseKeeper
from ubdask.store.reader import DRAWS, TABLES_OF_SOLVES, StoreReader, segment_name

ROW_NAMES = {
    "samples": "sample",
    "trace": "checkpoint",
    "steps": "step",
    "observations": "observation",
    DRAWS: "draw",
    **dict.fromkeys(TABLES_OF_SOLVES, "solve"),
}


class Superseded(StoreError):
    """Another writer has taken the store over."""


def is_taken(place: Place) -> bool:
    return place.exists() and bool(place.fs.isfile(place.root) or _contents(place))


def refuse_existing(place: Place) -> None:
    if is_taken(place):
        raise _exists(place)


def _contents(place: Place) -> list[str]:
    return [name for name in place.children() if not name.endswith(".partial")]


def _exists(place: Place) -> InputError:
    return InputError(
        f"{place.url} already exists, and a store is never overwritten: name a new one, or continue "
        "that run with `ubdask resume`"
    )


def create_store(
    store: str | os.PathLike[str], description: Json, reader: type[StoreReader] = StoreReader
) -> StoreReader:
    place = Place(store)
    try:
        refuse_existing(place)
        place.write("", description, exclusive=True)
    except FileExistsError:
        raise _exists(place) from None
    except StoreError as error:
        raise InputError(str(error)) from None
    return reader(place)


def once_let_go(reader: StoreReader) -> StoreReader:
    """A writer commits its run's end a moment before it gives up its lease, so wait for that."""
    deadline = time.monotonic() + EXPIRY_SECONDS
    while reader.has_live_writer and time.monotonic() < deadline:
        if (reader.record["progress"] or {}).get("state", "running") == "running":
            break
        time.sleep(0.05)
        reader = type(reader)(reader.place)
    return reader


def refuse_live_writer(reader: StoreReader) -> None:
    if reader.lease and reader.has_live_writer:
        lease = reader.lease
        who = "a detached driver that is starting" if lease["queued"] else f"process {lease['pid']} on {lease['host']}"
        raise InputError(
            f"the store {reader.place.url} is being written by {who}, and can have only one writer: "
            "wait for that run, or stop it with `ubdask cancel`"
        )


class StoreWriter:
    def __init__(self, reader: StoreReader, progress: Json, queued: bool = False):
        """Claim the store as `reader` saw it. A `queued` claim holds it for a driver that has yet to start."""
        self.place, self._number = reader.place, reader.last_segment + 1
        self._segment = segment_name(self._number)
        self._record = {**copy.deepcopy(reader.record), "progress": progress}
        self._columns: dict[str, Any] = {}
        self.quick_solves = False  # and so not worth a file for every few
        self._closed = threading.Event()
        self._lease = new_lease(queued)
        self._keeper: LeaseKeeper | None = None
        try:
            self.place.write(f"{self._segment}/lease", self._lease, exclusive=True)
        except FileExistsError:
            raise InputError(f"another writer has just claimed the store {self.place.url}") from None
        self._renewer = threading.Thread(target=self._renew, name="ubdask-lease", daemon=True)
        try:
            if reader.version < FORMAT_VERSION:  # first, so that the release which wrote it refuses what follows
                self.place.write("", reader.description)
            self.place.write("segments")
            self.place.write(self._segment, self._record)
        except StoreError:
            self.close()
            raise
        if not queued:
            self._renewer.start()

    def _renew(self) -> None:
        while not self._closed.wait(RENEW_SECONDS):
            with contextlib.suppress(StoreError):  # the next commit reports a store that stays unwritable
                self.place.write(f"{self._segment}/lease", {**self._lease, "renewed": time.time()})
            if self._keeper:
                self._keeper.reassure()

    def start_lease_keeper(self) -> None:
        """For a writer whose own process solves, and whose threads may therefore be held up for hours."""
        self._keeper = LeaseKeeper(self.place.url, f"{self._segment}/lease", self._lease)

    @property
    def cancel_requested(self) -> bool:
        return self.place.exists(f"{self._segment}/cancel/zarr.json")

    def _check_not_superseded(self) -> None:
        if self.place.exists(segment_name(self._number + 1)):
            raise Superseded(f"another writer has taken over the store {self.place.url}, so this one has stopped")

    def commit(
        self,
        progress: Json,
        rows: Mapping[str, Mapping[str, NDArray]] | None = None,
        documents: Mapping[str, Json] | None = None,
        afresh: bool = False,
    ) -> None:
        """If `afresh`, the rows take the place of all that earlier writers added to their tables."""
        self._check_not_superseded()
        record: Json = {**copy.deepcopy({**self._record, "progress": None}), "progress": progress}
        for name, content in (documents or {}).items():
            self.place.write(f"{self._segment}/documents")
            self.place.write(f"{self._segment}/documents/{name}", content)
            record["documents"][name] = self._number
        with self.place.reporting("write to"):
            for table, values in (rows or {}).items():
                if table.startswith(DRAWS):  # they take the place of all earlier ones
                    record["tables"] = {name: old for name, old in record["tables"].items() if DRAWS not in name}
                if afresh:
                    record["tables"][table] = []
                self._append(record["tables"].setdefault(table, []), table, values)
        self.place.write(self._segment, record)
        self._record = record
        self._check_not_superseded()

    def commit_end(self, **changes: Any) -> None:
        """Change only these keys of the last commit, for when nothing more can be written."""
        self.commit({**self._record["progress"], **changes})

    def _append(self, pieces: list[Json], table: str, values: Mapping[str, NDArray]) -> None:
        from ubdask.store import columns  # zarr is slow to import, and a run without a store needs none of it

        row_name = ROW_NAMES[table.partition("-")[0]]
        if not pieces or pieces[-1]["segment"] != self._number:
            chunk_rows = columns.rows_in_chunk(row_name, values, self.quick_solves)
            pieces.append({"segment": self._number, "rows": 0, "chunk_rows": chunk_rows, "checksums": {}})
        piece = pieces[-1]
        for name, rows in values.items():
            path = f"{self._segment}/{table}/{name}"
            if path not in self._columns:
                self._columns[path] = columns.create_column(self.place, path, rows, row_name, piece["chunk_rows"])
            columns.write_rows(self._columns[path], piece["rows"], rows)
            piece["checksums"][name] = columns.checksum(rows, piece["checksums"].get(name, 0))
        if table in TABLES_OF_SOLVES:
            columns.extend_chunk_checksums(piece, values)
        piece["rows"] += len(rows)

    def close(self) -> None:
        """Let go of the store. Removing a file works even on a full disk."""
        self._closed.set()
        if self._renewer.is_alive():
            self._renewer.join()
        if self._keeper:
            self._keeper.dismiss()
        with contextlib.suppress(StoreError):
            self.place.remove(f"{self._segment}/lease")
