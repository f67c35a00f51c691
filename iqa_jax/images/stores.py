"""Files on disk and at addresses such as `s3://bucket/key`, read the same way.

What is not there raises `FileNotFoundError`, as on disk. Any other failure of a store is a
`StoreError`, which says nothing about the file, and so must never become an image's error row.
"""

import errno
import functools
import glob
import io
import os
import re
import time
import urllib.parse
from collections.abc import Callable
from pathlib import Path
from typing import IO, Any, NamedTuple, TypeVar

from iqa_jax.errors import UserError

_ADDRESS = re.compile(r"(?:\w+::)*([a-zA-Z][\w+.-]+)://")
_EXTRAS = {"s3": "s3", "s3a": "s3", "gs": "gcs", "gcs": "gcs"}
_PAUSES = (0.5, 1, 2, 4, 8)  # seconds between the tries of one request
_BLOCK = 4 * 2**20  # bytes that one request fetches, and so the most that a cut connection costs
_BLOCKS_KEPT = 4  # a Parquet reader goes back and forth between columns
_STAMPS = ("ETag", "etag", "generation", "blob_id", "Last-Modified", "mtime", "created")

T = TypeVar("T")


class StoreError(UserError):
    """A store cannot be reached, refuses access, or changed a file while it was read."""


class Status(NamedTuple):
    size: int  # -1 where a web server does not tell it
    stamp: str  # the store's ETag, or the time of modification
    is_folder: bool


def is_address(path: object) -> bool:
    return isinstance(path, str) and bool(_ADDRESS.match(path)) and not os.path.lexists(path)


def name_of(path: str) -> str:
    """The last part of a path or an address, without a web address's query."""
    if address := _ADDRESS.match(path):  # in a chain, the first address names the file
        path = path[address.start(1) :].partition("::")[0]
    if path.startswith(("http://", "https://")):
        path = urllib.parse.urlsplit(path).path
    return os.path.basename(path.rstrip("/"))  # noqa: PTH119


def status(path: str) -> Status:
    if not is_address(path):
        found = Path(path).stat()
        return Status(found.st_size, str(found.st_mtime_ns), Path(path).is_dir())
    return retried(path, _status)


def exists(path: str) -> bool:
    return _found(path) is not None if is_address(path) else os.path.lexists(path)


def is_folder(path: str) -> bool:
    if not is_address(path):
        return os.path.isdir(path)  # noqa: PTH112  # which, unlike pathlib, never raises
    return (found := _found(path)) is not None and found.is_folder


def open_file(path: str) -> IO[bytes]:
    """A seekable binary file. One in a store is fetched in blocks, each with retries."""
    return io.BufferedReader(_Remote(path)) if is_address(path) else Path(path).open("rb")


def read_bytes(path: str) -> bytes:
    if not is_address(path):
        return Path(path).read_bytes()
    return retried(path, lambda system, key: system.cat_file(key))


def below(address: str) -> list[str]:
    """The names of all files under a folder in a store, from that folder."""

    def names(system: Any, key: str) -> list[str]:
        system.invalidate_cache()
        found = (name.removeprefix(key).lstrip("/") for name in system.find(key))
        return [name for name in found if name and not name.endswith("/")]

    return retried(address, names)


def matches(folder: str, pattern: str) -> list[str]:
    """What a glob `pattern` matches in `folder`, which is taken literally and is empty or ends
    in a slash. Each match starts with `folder`."""
    if not is_address(folder):
        return glob.glob(glob.escape(folder) + pattern, recursive=True)  # noqa: PTH207

    def names(system: Any, key: str) -> list[str]:
        system.invalidate_cache()
        found = system.glob(f"{glob.escape(key.rstrip('/'))}/{pattern}")
        return [folder + name.removeprefix(key).lstrip("/") for name in found]

    try:
        return retried(folder, names)
    except FileNotFoundError:
        return []


def _found(address: str) -> Status | None:
    try:
        return status(address)
    except FileNotFoundError:
        return None


def _status(system: Any, key: str) -> Status:
    system.invalidate_cache()  # or a listing of long ago would answer
    info = system.info(key)
    stamp = next((str(info[name]).strip('"') for name in _STAMPS if info.get(name)), "")
    return Status(-1 if info["size"] is None else info["size"], stamp, info["type"] == "directory")


def file_system(address: str) -> tuple[Any, str]:
    """The fsspec file system of an address, and the address as that system knows it."""
    scheme = _ADDRESS.match(address)[1]  # type: ignore[index]
    try:
        import fsspec

        return fsspec.core.url_to_fs(address)
    except ImportError as error:
        extra = _EXTRAS.get(scheme, "curation")
        raise StoreError(
            f"{scheme}:// addresses need a package that is missing ({error}). "
            f"Install it, or the extra '{extra}': pip install '.[{extra}]'"
        ) from error
    except ValueError as error:
        raise StoreError(f"Cannot open {address} ({error}). Check the address.") from error


def retried(address: str, request: Callable[[Any, str], T]) -> T:
    """Calls `request(file system, key)` until it succeeds, or until the tries are used up."""
    pauses = list(_PAUSES)
    while True:
        try:
            return request(*file_system(address))
        except StoreError:
            raise
        except Exception as raised:  # each store's library has errors of its own
            error = _cause(raised)
            code = getattr(error, "status", None) or getattr(error, "code", None)
            reason = " ".join(str(error).split()) or type(error).__name__
            if isinstance(error, FileNotFoundError) or code == 404:
                raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT), address) from error
            lacks_keys = "Credential" in type(error).__name__
            if isinstance(error, PermissionError) or code in (401, 403) or lacks_keys:
                raise StoreError(
                    f"There is no access to {address} ({reason}). Check your credentials. A public "
                    "bucket needs FSSPEC_S3_ANON=true or FSSPEC_GS_TOKEN=anon."
                ) from error
            if not pauses:
                raise StoreError(
                    f"Cannot reach {address}, after {len(_PAUSES) + 1} tries ({reason}). "
                    "Check the connection to the store, and run this again."
                ) from error
        time.sleep(pauses.pop(0))


def _cause(error: BaseException) -> BaseException:
    """Over HTTP, fsspec calls every failure a missing file."""
    cause = error.__cause__
    failed = isinstance(cause, OSError) or type(cause).__module__.startswith("aiohttp")
    return cause if cause and failed and isinstance(error, FileNotFoundError) else error


class _Remote(io.RawIOBase):
    def __init__(self, address: str):
        self.name, self._position = address, 0
        self._file: Any = None
        self._block = functools.lru_cache(_BLOCKS_KEPT)(self._fetch)
        self._status = status(address)
        if self._status.size < 0:
            raise StoreError(f"The server does not tell the size of {address}. Download it first.")

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        position = offset + (0, self._position, self._status.size)[whence]
        if position < 0:
            raise OSError(errno.EINVAL, os.strerror(errno.EINVAL))
        self._position = position
        return position

    def readinto(self, buffer: Any) -> int:
        if self._position >= self._status.size:
            return 0
        index, start = divmod(self._position, _BLOCK)
        piece = memoryview(self._block(index))[start : start + len(buffer)]
        buffer[: len(piece)] = piece
        self._position += len(piece)
        return len(piece)

    def close(self) -> None:
        self._block.cache_clear()
        if self._file is not None:
            self._file.close()
        super().close()

    def _fetch(self, index: int) -> bytes:
        changed = f"{self.name} was changed or removed while it was read. Run this again."
        size = min(_BLOCK, self._status.size - index * _BLOCK)

        def request(system: Any, key: str) -> bytes:
            file, self._file = self._file, None  # after a failure it is opened anew
            if file is None:
                file = system.open(key, "rb", cache_type="none")
                if _status(system, key) != self._status:
                    raise StoreError(changed)
            file.seek(index * _BLOCK)
            if len(block := file.read(size)) != size:
                raise ConnectionError("the answer ended early")
            self._file = file
            return block

        try:
            return retried(self.name, request)
        except FileNotFoundError as error:
            raise StoreError(changed) from error
