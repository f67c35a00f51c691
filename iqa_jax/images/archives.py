"""Files on disk and inside zip and tar archives, read the same way and never extracted."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import lzma
import os
import shlex
import shutil
import tarfile
import tempfile
import threading
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from iqa_jax.errors import UserError
from iqa_jax.runtime import cache_dir

ARCHIVE_SUFFIXES = (".zip", ".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".rar", ".7z")
_COMPRESSORS: dict[bytes, Callable] = {b"\x1f\x8b": gzip.open, b"BZ": bz2.open, b"\xfd7": lzma.open}
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# What Windows, Linux, Synology and QNAP leave: thumbnails, deleted files and snapshots.
_LITTER = frozenset(
    {"$recycle.bin", "recycler", "system volume information", "thumbs.db", "desktop.ini"}
    | {"lost+found", "@eadir", "#recycle", "#snapshot", "@recycle", "@recently-snapshot"}
    | {"@__thumb", "@transcode"}
)


@dataclasses.dataclass(frozen=True)
class File:
    path: str  # with forward slashes, from the top of its folder or archive
    size: int
    stamp: str  # changes whenever the content may have
    read: Callable[[], bytes] = dataclasses.field(repr=False, compare=False)


class Member(NamedTuple):
    path: str
    size: int  # as its header gives it
    open: Callable[[], IO[bytes]]  # until the next member is asked for


def on_disk(path: Path, name: str | None = None) -> File:
    status = path.stat()
    stamp = f"{status.st_mtime_ns}-{status.st_ctime_ns}"  # `cp -p` keeps the first only
    return File(name or path.as_posix(), status.st_size, stamp, path.read_bytes)


def walk(folder: Path, on_error: Callable[[OSError], None] | None = None) -> Iterator[Path]:
    """The visible files below `folder` in a fixed order, through links but not round loops."""
    seen = set()
    for parent, folders, names in os.walk(folder, onerror=on_error, followlinks=True):
        real = os.path.realpath(parent)
        folders[:] = [] if real in seen else sorted(filter(visible, folders))
        if real not in seen:
            yield from (Path(parent, name) for name in sorted(filter(visible, names)))
        seen.add(real)


def visible(name: str) -> bool:
    return not name.startswith((".", "__MACOSX", "~$")) and name.lower() not in _LITTER


def members(archive: Path, stack: contextlib.ExitStack) -> list[File]:
    """The files in an archive, readable until `stack` closes."""
    magic = _magic(archive)
    try:
        files = _zip(archive, stack) if magic[:2] == b"PK" else _tar(archive, magic, stack)
    except (zipfile.BadZipFile, tarfile.TarError, EOFError, gzip.BadGzipFile, lzma.LZMAError) as e:
        raise UserError(
            f"{archive} is neither a folder nor a whole zip or tar archive ({e}). "
            "If it is a download, fetch it again."
        ) from e
    return [file for file in files if all(map(visible, file.path.split("/")))]


def stream(archive: Path) -> Iterator[Member]:
    """The files in an archive in their stored order, in one pass and with no copy on disk."""
    for member in _stream_zip(archive) if _magic(archive)[:2] == b"PK" else _stream_tar(archive):
        if all(visible(part) for part in member.path.split("/") if part not in (".", "..")):
            yield member


def _magic(archive: Path) -> bytes:
    with archive.open("rb") as file:
        magic = file.read(4)
    if magic == b"Rar!":
        raise _extract_first(archive, "a RAR archive", "unrar x {archive} {folder}/")
    if magic == b"7z\xbc\xaf":
        raise _extract_first(archive, "a 7z archive", "7z x {archive} -o{folder}")
    return magic


def _extract_first(archive: Path, kind: str, command: str) -> UserError:
    folder = shlex.quote(str(archive.with_suffix("")))
    command = command.format(archive=shlex.quote(str(archive)), folder=folder)
    return UserError(f"{archive} is {kind}. Run `{command}` and give {folder} as the path.")


def _zip_items(archive: zipfile.ZipFile, path: Path) -> list[zipfile.ZipInfo]:
    items = [item for item in archive.infolist() if not item.is_dir()]
    if any(item.flag_bits & 1 for item in items):
        raise _extract_first(path, "protected by a password", "7z x {archive} -o{folder}")
    if any(item.compress_type not in _ZIP_METHODS for item in items):
        raise _extract_first(path, "compressed in a rare way", "7z x {archive} -o{folder}")
    return items


def _zip(path: Path, stack: contextlib.ExitStack) -> list[File]:
    archive = stack.enter_context(zipfile.ZipFile(path))
    items, read = _zip_items(archive, path), functools.partial
    return [File(_tidy(i.filename), i.file_size, str(i.CRC), read(archive.read, i)) for i in items]


def _tar(path: Path, magic: bytes, stack: contextlib.ExitStack) -> list[File]:
    plain: IO[bytes]
    if magic[:2] in _COMPRESSORS:  # seeking in a compressed stream would start it over each time
        plain = stack.enter_context(tempfile.TemporaryFile(dir=cache_dir()))  # noqa: SIM115
        with _COMPRESSORS[magic[:2]](path) as packed:
            shutil.copyfileobj(packed, plain)
        plain.seek(0)
    else:
        plain = stack.enter_context(path.open("rb"))
    archive = stack.enter_context(tarfile.open(fileobj=plain, mode="r:"))  # noqa: SIM115
    lock, stamp = threading.Lock(), on_disk(path).stamp

    def read(item: tarfile.TarInfo) -> bytes:
        with lock:
            return archive.extractfile(item).read()  # type: ignore[union-attr]

    items = [item for item in archive.getmembers() if item.isfile() or item.islnk()]
    return [File(_tidy(i.name), i.size, stamp, functools.partial(read, i)) for i in items]


def _stream_zip(path: Path) -> Iterator[Member]:
    with zipfile.ZipFile(path) as archive:
        for item in _zip_items(archive, path):
            yield Member(
                _tidy(item.filename), item.file_size, functools.partial(archive.open, item)
            )


class _WholeHeader(tarfile.TarInfo):
    """Python takes a damaged or missing header for the end of the archive."""

    @classmethod
    def fromtarfile(cls, archive: tarfile.TarFile) -> Self:
        try:
            return super().fromtarfile(archive)
        except tarfile.HeaderError as error:
            if type(error).__name__ == "EOFHeaderError":
                raise
            raise tarfile.ReadError(str(error)) from error


def _stream_tar(path: Path) -> Iterator[Member]:
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(tarfile.open(path, tarinfo=_WholeHeader))
        index = functools.cache(lambda: stack.enter_context(tarfile.open(path)))
        while item := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # or it remembers them all
            if item.isfile() or item.islnk():  # a hard link's content came earlier
                home = index() if item.islnk() else archive
                stored = home.getmember(item.linkname) if item.islnk() else item
                opener: Any = functools.partial(home.extractfile, stored)
                yield Member(_tidy(item.name), stored.size, opener)


def _tidy(name: str) -> str:
    return name.replace("\\", "/").removeprefix("./")
