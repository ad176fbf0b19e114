"""Reads a store as of its last commit. Safe while it is written, and never runs or unpickles anything."""

import contextlib
import copy
import os
import re
from collections import deque
from collections.abc import Collection, Iterator

import numpy as np
from numpy.typing import NDArray

from ubdask.arrays import Json
from ubdask.errors import InputError, StoreError
from ubdask.store.files import FORMAT_VERSION, Lost, Place
from ubdask.store.lease import is_live

# No result is made from these alone, so a run can do without their damaged chunks.
TABLES_OF_SOLVES = ("solves", "examples")
DRAWS = "draws"


def draws_of(picture: str) -> str:
    """The table of the weighted draws from which this document was made."""
    return picture.replace("picture", DRAWS)


def segment_name(number: int) -> str:
    return f"segments/{number}"


def rows_kept(pieces: list[Json], among_first: float = np.inf) -> int:
    """Of a table's rows, or of its first so many, those that have not been written off."""
    kept = 0
    for piece in pieces:
        rows, size = int(min(piece["rows"], max(among_first, 0))), piece["chunk_rows"]
        kept += rows - sum(min(max(rows - chunk * size, 0), size) for chunk in piece.get("lost_chunks", ()))
        among_first -= piece["rows"]
    return kept


def _empty_record() -> Json:
    return {"progress": None, "tables": {}, "documents": {}}


class StoreReader:
    """`description` never changes. The rest is as of the moment this object was made."""

    def __init__(self, store: str | os.PathLike[str] | Place):
        self.place = place = store if isinstance(store, Place) else Place(store)
        self.version, self.description = self._read_description()
        self._check_kind()
        numbers = sorted(int(name) for name in place.children("segments") if name.isdecimal())
        self.last_segment = numbers[-1] if numbers else -1
        # The lease comes first: a writer commits its end before it lets go. One that a power cut has left
        # empty is nobody's, and should its writer live after all, the next segment fences it off.
        self.lease = place.read_if_whole(f"{segment_name(self.last_segment)}/lease") if numbers else None
        self.record = self._read_record(numbers)

    def _check_kind(self) -> None:
        if "forecast" in self.description:
            raise InputError(
                f"{self.place.url} holds a forecast, not a run: `ubdask status`, `report` and `export` read it, and "
                "`ubdask predict` goes on with it"
            )

    def _read_description(self) -> tuple[int, Json]:
        place = self.place
        metadata = place.read_metadata("")
        if metadata is None and place.exists("segments"):
            raise place.damaged("zarr.json is missing")
        if metadata is None and not place.exists():
            raise InputError(f"no such store: {place.url}")
        attributes = (metadata or {}).get("attributes")
        version = attributes.get("format_version") if isinstance(attributes, dict) else None
        if not isinstance(version, int) and place.exists("segments"):
            raise place.damaged("it has no format version")
        if metadata is None or not isinstance(version, int):
            raise InputError(f"{place.url} is not a ubdask store")
        if version > FORMAT_VERSION:
            raise StoreError(
                f"the store {place.url} has format version {version}, which is newer than this ubdask "
                f"reads ({FORMAT_VERSION}): upgrade ubdask"
            )
        return version, place.content("", metadata)

    def _read_record(self, numbers: list[int]) -> Json:
        for number in reversed(numbers):
            segment = segment_name(number)
            # Listed before the record is read, since a writer makes its record before anything else.
            used = set(self.place.children(segment)) - {"lease", "cancel"}
            record = self.place.read(segment)
            if record is not None:
                return record
            if any(not name.startswith("zarr.json") for name in used):
                raise self.place.damaged(f"the commit record of {segment} is missing")
        return _empty_record()

    def earlier_records(self) -> Iterator[Json]:
        """Each writer's last commit, from the latest back, and then that of a store with nothing in it."""
        for number in range(self.last_segment, -1, -1):
            record = None
            with contextlib.suppress(StoreError):
                record = self.place.read(segment_name(number))
            if record:
                yield record
        yield _empty_record()

    @property
    def has_live_writer(self) -> bool:
        return is_live(self.lease)

    def document(self, name: str) -> Json | None:
        if name not in self.record["documents"]:
            return None
        path = f"{segment_name(int(self.record['documents'][name]))}/documents/{name}"
        content = self.place.read(path)
        if content is None:
            raise self.place.lost(f"{path} is missing")
        return content

    def _pieces(self, table: str) -> list[Json]:
        return list(self.record["tables"].get(table, []))

    def _arrays(self, table: str, piece: Json) -> list[tuple[str, str, int]]:
        """Column, array path and checksum."""
        folder = f"{segment_name(int(piece['segment']))}/{table}"
        return [(column, f"{folder}/{column}", checksum) for column, checksum in piece["checksums"].items()]

    def _read_piece(self, table: str, piece: Json) -> Iterator[tuple[str, NDArray]]:
        """Each column's rows, in parts and in order."""
        from ubdask.store.columns import read_column  # zarr is slow to import

        if not piece.get("lost_chunks"):
            for column, path, checksum in self._arrays(table, piece):
                yield from ((column, part) for part in read_column(self.place, path, piece["rows"], checksum))
            return
        for number, (_, found) in enumerate(self._salvage_piece(table, piece)):
            if number not in piece["lost_chunks"]:
                if found is None:
                    raise self.place.lost(f"chunk {number} of {segment_name(piece['segment'])}/{table} is garbled")
                yield from found.items()

    def table(self, name: str) -> dict[str, NDArray]:
        """Every committed row that has not been written off, by column."""
        parts: dict[str, list[NDArray]] = {}
        for piece in self._pieces(name):
            for column, part in self._read_piece(name, piece):
                parts.setdefault(column, []).append(part)
        return {column: np.concatenate(arrays) for column, arrays in parts.items()}

    def salvage(self, table: str) -> Iterator[tuple[int, dict[str, NDArray] | None]]:
        """Chunk by chunk, the number of rows and their columns, or None if one of these is lost."""
        for piece in self._pieces(table):
            yield from self._salvage_piece(table, piece)

    def _salvage_piece(self, table: str, piece: Json) -> Iterator[tuple[int, dict[str, NDArray] | None]]:
        from ubdask.store.columns import checksum_of_rows, salvage_column

        rows, size, sums = piece["rows"], piece["chunk_rows"], piece.get("chunk_checksums")
        columns = {
            column: salvage_column(self.place, path, rows, size, None if sums else checksum)
            for column, path, checksum in self._arrays(table, piece)
        }
        for number, first in enumerate(range(0, rows, size)):
            found = {name: chunk for name, chunks in columns.items() if (chunk := chunks[number]) is not None}
            is_whole = len(found) == len(columns) and (not sums or checksum_of_rows(found) == sums[number])
            yield min(size, rows - first), found if is_whole else None

    def write_off_damage(self, table: str) -> int:
        """Go on without the table's damaged chunks, here and in a writer made from this. Returns their rows."""
        from ubdask.store.columns import checksum_of_rows

        pieces = self._pieces(table)
        before = rows_kept(pieces)
        for piece in pieces:
            try:
                deque(self._read_piece(table, piece), maxlen=0)
            except Lost:
                chunks = [found for _, found in self._salvage_piece(table, piece)]
                lost = {number for number, found in enumerate(chunks) if found is None}
                piece["lost_chunks"] = sorted(lost.union(piece.get("lost_chunks", ())))
                piece.setdefault("chunk_checksums", [found and checksum_of_rows(found) for found in chunks])
        return before - rows_kept(pieces)

    def check_solves(self) -> None:
        """They are worth the reading: a user who does not know of their loss may delete another copy."""
        if kept := rows_kept(self._pieces("solves")):
            twin = copy.copy(self)
            twin.record = {"tables": {"solves": copy.deepcopy(self._pieces("solves"))}}
            if lost := twin.write_off_damage("solves"):
                damage = self.place.damaged(f"{lost:,} of its {kept:,} kept solves cannot be read")
                raise Lost(f"{damage}. `ubdask resume` keeps the others, and all results so far")

    def check_complete(self, skipping: Collection[str] = ()) -> None:
        """Check by one listing that every committed file is there."""
        with self.place.reporting("read"):
            found = self.place.fs.find(self.place.path("segments"), detail=True)
        files = {name for name, details in found.items() if details.get("size")}
        chunks = {re.sub(r"(/c/\d+)/0$", r"\1", name) for name in files}
        for table in self.record["tables"].keys() - set(skipping):
            for name in self._files(table):
                # A listing can miss a file that is being replaced.
                if self.place.path(name) not in chunks and not self._has_content(name):
                    raise self.place.lost(f"{name} is missing or empty")
        for name in self.record["documents"]:
            self.document(name)

    def _files(self, table: str) -> Iterator[str]:
        for piece in self._pieces(table):
            numbers = sorted({*range(-(-piece["rows"] // piece["chunk_rows"]))} - {*piece.get("lost_chunks", ())})
            for _, path, _ in self._arrays(table, piece) if numbers else ():
                yield from (f"{path}/zarr.json", *(f"{path}/c/{number}" for number in numbers))

    def _has_content(self, name: str) -> bool:
        paths = (self.place.path(name), self.place.path(f"{name}/0"))
        return any(self.place.fs.isfile(path) and self.place.fs.size(path) for path in paths)

    def verify(self, skipping: Collection[str] = ()) -> None:
        """Read every committed row and test its checksum, in bounded memory."""
        self.check_complete(skipping)
        for table in self.record["tables"].keys() - set(skipping):
            for piece in self._pieces(table):
                deque(self._read_piece(table, piece), maxlen=0)

    def request_cancel(self) -> None:
        """The one write that is not the writer's: an empty group, which the writer looks out for."""
        self.place.write(f"{segment_name(self.last_segment)}/cancel")

    @property
    def cancel_requested(self) -> bool:
        return self.place.exists(f"{segment_name(self.last_segment)}/cancel/zarr.json")


class ForecastReader(StoreReader):
    """A forecast's store has the same layout as a run's, and other contents."""

    def _check_kind(self) -> None:
        if "forecast" not in self.description:
            raise InputError(f"{self.place.url} holds a run, and a forecast needs a store of its own: name a new one")

    @staticmethod
    def finds_one(store: str | os.PathLike[str]) -> bool:
        """What is wrong with any other store is left for its own reader to say."""
        with contextlib.suppress(InputError, StoreError):
            return "forecast" in (Place(store).read("") or {})
        return False
