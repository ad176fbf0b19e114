"""Growing Zarr arrays, with a running checksum so that a lost chunk is never read as zeros."""

import contextlib
import zlib
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, ZstdCodec

from ubdask.arrays import Json
from ubdask.store.files import Lost, Place, patiently

CHUNK_ROWS = 2**14
# A damaged chunk is lost whole, and a solve may have taken an hour.
_MOST_SOLVES_IN_CHUNK = 32
# Only these are ever decoded: a store cannot name a codec that unpickles.
_CODECS, _TYPES = ["bytes", "zstd"], ("float64", "int64")
_ACROSS = {"inputs": "input", "outputs": "output", "u": "unknown", "quantities": "quantity"}


class _LocalStore(zarr.storage.LocalStore):
    async def set_if_not_exists(self, key: str, value: Any) -> None:
        """Zarr's own needs hard links, which exFAT and gcsfuse lack. A segment has one writer, so there is no race."""
        if not await self.exists(key):
            await self.set(key, value)


def _zarr_store(place: Place, read_only: bool) -> Any:
    if place.is_local:
        return _LocalStore(place.root, read_only=read_only)
    return zarr.storage.FsspecStore.from_url(place.url, {"use_listings_cache": False}, read_only=read_only)


def checksum(rows: NDArray, before: int) -> int:
    return zlib.crc32(np.ascontiguousarray(rows, dtype=rows.dtype.newbyteorder("<")).tobytes(), before)


def rows_in_chunk(row_name: str, columns: Mapping[str, NDArray], quick_solves: bool) -> int:
    """Solves are wide and committed one by one, and each commit writes its whole chunk again. Draws come at once."""
    if row_name == "solve":
        fitting = max(1, CHUNK_ROWS // sum(rows[0].size for rows in columns.values()))
        return fitting if quick_solves else min(fitting, _MOST_SOLVES_IN_CHUNK)
    return len(columns["weight"]) if row_name == "draw" else CHUNK_ROWS


def checksum_of_rows(columns: Mapping[str, NDArray], before: int = 0) -> int:
    """Row after row, with the columns by name and as float64, so that it can go on as a chunk fills."""
    return checksum(np.column_stack([columns[name] for name in sorted(columns)]).astype(float), before)


def extend_chunk_checksums(piece: Json, columns: Mapping[str, NDArray]) -> None:
    """For rows that are about to follow those that `piece` counts."""
    sums, size, before = piece.setdefault("chunk_checksums", []), piece["chunk_rows"], piece["rows"]
    for first in range(-(before % size), len(next(iter(columns.values()))), size):
        part = {name: rows[max(first, 0) : first + size] for name, rows in columns.items()}
        sums.append(checksum_of_rows(part, sums.pop() if first < 0 else 0))


def create_column(place: Place, path: str, like: NDArray, row_name: str, chunk_rows: int) -> zarr.Array:
    across = _ACROSS.get(path.rpartition("/")[2], "parameter")
    create = partial(
        zarr.create_array,
        _zarr_store(place, read_only=False),
        name=path,
        shape=(0, *like.shape[1:]),
        chunks=(chunk_rows, *like.shape[1:]),
        dtype=like.dtype,
        serializer=BytesCodec(),
        compressors=ZstdCodec(level=1),
        dimension_names=(row_name, across)[: like.ndim],
        config={"write_empty_chunks": True},
        zarr_format=3,
        overwrite=place.is_local,  # for a second try; at a URL it would delete by a pattern, and so other stores
    )
    return patiently(create)


def write_rows(column: zarr.Array, first: int, rows: NDArray) -> None:
    patiently(lambda: column.resize((first + len(rows), *rows.shape[1:])))
    patiently(lambda: column.__setitem__(slice(first, None), rows))


def _open_column(place: Place, path: str) -> zarr.Array:
    metadata = place.read_metadata(path)
    if metadata is None:
        raise place.lost(f"the array {path} is missing")
    with _decoding(place, path):
        if [codec["name"] for codec in metadata["codecs"]] != _CODECS or metadata["data_type"] not in _TYPES:
            raise ValueError("its encoding is not one that ubdask writes")
        return zarr.open_array(_zarr_store(place, read_only=True), path=path, mode="r", zarr_format=3)


@contextlib.contextmanager
def _decoding(place: Place, path: str) -> Iterator[None]:
    """A network that fails has lost nothing."""
    with place.reporting("read"):
        try:
            yield
        except (ValueError, RuntimeError, LookupError, TypeError, ArithmeticError) as error:
            raise place.lost(f"the array {path} cannot be read ({error})") from None


def read_column(place: Place, path: str, rows: int, expected: int) -> Iterator[NDArray]:
    """The first `rows` rows, a few chunks at a time. The checksum is tested after the last of them."""
    column, found = _open_column(place, path), 0
    for first in range(0, rows, 16 * CHUNK_ROWS):
        with _decoding(place, path):
            part = np.asarray(column[first : min(rows, first + 16 * CHUNK_ROWS)])
        found = checksum(part, found)
        yield part
    if found != expected:
        raise place.lost(f"the array {path} fails its checksum")


def salvage_column(place: Place, path: str, rows: int, chunk_rows: int, expected: int | None) -> list[NDArray | None]:
    """Each chunk, or None for one that is lost. If an `expected` checksum fails and no chunk shows why, all are."""
    firsts = range(0, rows, chunk_rows)
    chunks: list[NDArray | None] = [None] * len(firsts)
    with contextlib.suppress(Lost):
        column = _open_column(place, path)
        for number, first in enumerate(firsts):
            end = min(rows, first + chunk_rows)
            with contextlib.suppress(Lost), _decoding(place, path):
                if end <= column.shape[0] and place.exists(f"{path}/c/{number}" + "/0" * (column.ndim - 1)):
                    chunks[number] = np.asarray(column[first:end])
    found = [chunk for chunk in chunks if chunk is not None]
    if expected is not None and found and len(found) == len(chunks) and checksum(np.concatenate(found), 0) != expected:
        return [None] * len(chunks)
    return chunks
