"""A store's place, local or an fsspec URL, and the Zarr groups whose attributes hold its JSON documents."""

import contextlib
import json
import os
import re
import time
import uuid
import zlib
from collections.abc import Callable, Iterator
from typing import TypeVar
from urllib.parse import unquote

import fsspec
from fsspec.implementations.local import make_path_posix

from ubdask.arrays import Json
from ubdask.errors import InputError, StoreError

FORMAT_VERSION = 5
# Windows refuses to replace a file while a reader or a virus scanner has it open, which is seldom for long.
_REFUSAL_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0)

T = TypeVar("T")


def patiently(action: Callable[[], T]) -> T:
    """Do `action`, which must be safe to repeat, again after a pause whenever the file system refuses it."""
    for pause in _REFUSAL_PAUSES:
        try:
            return action()
        except PermissionError:
            time.sleep(pause)
    return action()


def _local_path(given: str) -> str:
    if given.startswith("file://"):
        literal = re.sub(r"^file://(localhost(?=/))?", "", given)
        if os.name == "nt":
            literal = re.sub(r"^/(?=[A-Za-z]:)", "", literal)
        # Earlier releases did not decode a URL, and their stores are still where they put them.
        is_old = os.path.exists(literal) and not os.path.exists(unquote(literal))
        given = literal if is_old else unquote(literal)
    return os.path.abspath(os.path.expanduser(given))


def _checksum(content: Json) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True, allow_nan=False).encode())


class Lost(StoreError):
    """Rows or a document that a commit counts are missing or wrong."""


class Place:
    def __init__(self, store: str | os.PathLike[str]):
        if not isinstance(store, str | os.PathLike) or not os.fspath(store):
            raise InputError(f"store must be a path or a URL, not {store!r}")
        given = os.fspath(store)
        self.is_local = given.startswith("file://") or "://" not in given
        self.url = _local_path(given) if self.is_local else given.rstrip("/")
        if self.is_local:  # not parsed as a URL, in which `::` chains file systems
            self.fs, self.root = fsspec.filesystem("file"), make_path_posix(self.url)
            return
        if "::" in self.url.rpartition("://")[2]:
            raise InputError(f"cannot use the store {self.url}: in a URL `::` chains file systems, so name it without")
        try:
            self.fs, self.root = fsspec.core.url_to_fs(self.url, use_listings_cache=False, skip_instance_cache=True)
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

    def read_if_whole(self, group: str) -> Json | None:
        """None also for a document that is empty or garbled. A store that cannot be reached still raises."""
        with self.reporting("read"):
            try:
                raw = self.fs.cat_file(self.path(f"{group}/zarr.json"))
            except (FileNotFoundError, NotADirectoryError):
                return None
        try:
            return self.content(group, json.loads(raw))
        except (ValueError, StoreError):
            return None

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
            if self.is_local:
                patiently(lambda: self.fs.rm(self.path(name), recursive=True))
                return
            # Elsewhere `rm` reads a name as a pattern, and would take fit1.zarr for fit[1].zarr.
            for file in self.fs.find(self.path(name)):
                self.fs.rm_file(file)


def _write_local(path: str, raw: bytes, exclusive: bool) -> None:
    os.makedirs(os.path.dirname(path), exist_ok=True)
    partial = f"{path}.{uuid.uuid4().hex}.partial"
    try:
        with open(partial, "wb") as file:
            file.write(raw)
        if not exclusive:
            patiently(lambda: os.replace(partial, path))
            return
        try:
            os.link(partial, path)
        except FileExistsError:
            raise
        except OSError:  # a file system without hard links
            open(path, "xb").close()
            patiently(lambda: os.replace(partial, path))
    finally:
        with contextlib.suppress(FileNotFoundError):
            os.unlink(partial)
