"""A store's place, local or an fsspec URL, and the Zarr groups whose attributes hold its JSON documents."""

import contextlib
import json
import os
import uuid
import zlib
from collections.abc import Iterator

import fsspec

from ubdask.arrays import Json
from ubdask.errors import InputError, StoreError

FORMAT_VERSION = 3


def _checksum(content: Json) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, allow_nan=False).encode())


class Lost(StoreError):
    """Rows or a document that a commit counts are missing or wrong."""


class Place:
    def __init__(self, store: str | os.PathLike[str]):
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise InputError(f"store must be a path or a URL, not {store!r}")
        given = os.fspath(store).removeprefix("file://")
        self.is_local = "://" not in given
        self.url = os.path.abspath(os.path.expanduser(given)) if self.is_local else given.rstrip("/")
        try:
            options = {} if self.is_local else {"use_listings_cache": False, "skip_instance_cache": True}
            self.fs, self.root = fsspec.core.url_to_fs(self.url, **options)
        except (ImportError, ValueError) as error:
            raise InputError(f"cannot use the store {self.url}: {error}") from None

    def path(self, name: str) -> str:
        return f"{self.root}/{name}".rstrip("/")

    def damaged(self, how: str) -> StoreError:
        return StoreError(f"the store {self.url} is damaged: {how}")

    def lost(self, how: str) -> Lost:
        return Lost(f"{self.damaged(how)}. `ubdask resume` computes what was lost again")

    @contextlib.contextmanager
    def reporting(self, action: str) -> Iterator[None]:
        """File systems raise errors of every kind, most of them not `OSError`."""
        try:
            yield
        except (FileExistsError, InputError, StoreError):
            raise
        except Exception as error:
            cause = getattr(error, "strerror", None) or str(error) or type(error).__name__
            raise StoreError(f"cannot {action} the store {self.url}: {cause}") from None

    def exists(self, name: str = "") -> bool:
        with self.reporting("read"):
            return bool(self.fs.exists(self.path(name)))

    def children(self, name: str = "") -> list[str]:
        with self.reporting("read"):
            try:
                entries = self.fs.ls(self.path(name), detail=False)
            except FileNotFoundError:
                return []
        return [entry.rstrip("/").rpartition("/")[2] for entry in entries if entry.rstrip("/") != self.path(name)]

    def _garbled(self, node: str, how: str) -> StoreError:
        """Only what lies inside a segment can be computed again."""
        return self.lost(how) if node.count("/") > 2 else self.damaged(how)

    def read_metadata(self, node: str) -> Json | None:
        """The `zarr.json` of a group or an array, or None if there is none."""
        name = f"{node}/zarr.json".lstrip("/")
        with self.reporting("read"):
            try:
                raw = self.fs.cat_file(self.path(name))
            except (FileNotFoundError, NotADirectoryError):
                return None
        try:
            metadata = json.loads(raw)
        except ValueError:
            metadata = None
        if not isinstance(metadata, dict):
            raise self._garbled(node, f"{name} is not a JSON object")
        return metadata

    def read(self, group: str) -> Json | None:
        metadata = self.read_metadata(group)
        return None if metadata is None else self.content(group, metadata)

    def content(self, group: str, metadata: Json) -> Json:
        with contextlib.suppress(KeyError, TypeError, ValueError):
            attributes = metadata["attributes"]
            if attributes["checksum"] == _checksum(attributes["ubdask"]):
                return attributes["ubdask"]
        raise self._garbled(group, f"{group or 'the root group'} fails its checksum")

    def write(self, group: str, content: Json | None = None, exclusive: bool = False) -> None:
        """All of it or none. If `exclusive`, raises `FileExistsError` where the group is there already."""
        attributes: Json = {} if content is None else {"ubdask": content, "checksum": _checksum(content)}
        if not group:
            attributes["format_version"] = FORMAT_VERSION
        raw = json.dumps({"zarr_format": 3, "node_type": "group", "attributes": attributes}).encode()
        path = self.path(f"{group}/zarr.json".lstrip("/"))
        with self.reporting("write to"):
            if self.is_local:
                _write_local(path, raw, exclusive)
            else:
                self.fs.pipe_file(path, raw, mode="create" if exclusive else "overwrite")

    def remove(self, name: str = "") -> None:
        with self.reporting("write to"), contextlib.suppress(FileNotFoundError):
            self.fs.rm(self.path(name), recursive=True)


def _write_local(path: str, raw: bytes, exclusive: bool) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(raw)
        if not exclusive:
            os.replace(partial, path)
            return
        try:
            os.link(partial, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            open(path, "xb").close()
            os.replace(partial, path)
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
