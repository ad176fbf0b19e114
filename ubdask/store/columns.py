"""Growing Zarr arrays, with a running checksum so that a lost chunk is never read as zeros."""

import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BytesCodec, ZstdCodec

from ubdask.store.files import Place

CHUNK_ROWS = 2**14
# Only these are ever decoded: a store cannot name a codec that unpickles.
_CODECS, _TYPES = ["bytes", "zstd"], ("float64", "int64")


def _zarr_store(place: Place, read_only: bool) -> Any:
    if place.is_local:
        return zarr.storage.LocalStore(place.root, read_only=read_only)
    return zarr.storage.FsspecStore.from_url(place.url, {"use_listings_cache": False}, read_only=read_only)


def checksum(rows: NDArray, before: int) -> int:
    return zlib.crc32(np.ascontiguousarray(rows, dtype=rows.dtype.newbyteorder("<")).tobytes(), before)


def create_column(place: Place, path: str, like: NDArray, row_name: str) -> zarr.Array:
    return zarr.create_array(
        _zarr_store(place, read_only=False),
        name=path,
        shape=(0, *like.shape[1:]),
        chunks=(CHUNK_ROWS, *like.shape[1:]),
        dtype=like.dtype,
        serializer=BytesCodec(),
        compressors=ZstdCodec(level=1),
        dimension_names=(row_name, "parameter")[: like.ndim],
        config={"write_empty_chunks": True},
        zarr_format=3,
    )


def write_rows(column: zarr.Array, first: int, rows: NDArray) -> None:
    column.resize((first + len(rows), *rows.shape[1:]))
    column[first:] = rows


def read_column(place: Place, path: str, rows: int, expected: int) -> Iterator[NDArray]:
    """The first `rows` rows, a few chunks at a time. The checksum is tested after the last of them."""
    metadata = place.read_metadata(path)
    if metadata is None:
        raise place.damaged(f"the array {path} is missing")
    found = 0
    try:
        if [codec["name"] for codec in metadata["codecs"]] != _CODECS or metadata["data_type"] not in _TYPES:
            raise ValueError("its encoding is not one that ubdask writes")
        column = zarr.open_array(_zarr_store(place, read_only=True), path=path, mode="r", zarr_format=3)
        for first in range(0, rows, 16 * CHUNK_ROWS):
            part = np.asarray(column[first : min(rows, first + 16 * CHUNK_ROWS)])
            found = checksum(part, found)
            yield part
    except Exception as error:
        raise place.damaged(f"the array {path} cannot be read ({error})") from None
    if found != expected:
        raise place.damaged(f"the array {path} fails its checksum")
