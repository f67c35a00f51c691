"""Files on disk and inside zip and tar archives, read the same way and never extracted."""

import bz2
import contextlib
import dataclasses
import functools
import gzip
import io
import lzma
import os
import shlex
import shutil
import stat
import tarfile
import tempfile
import threading
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple, Self

from iqa_jax.errors import UserError
from iqa_jax.images import stores
from iqa_jax.images.headers import followed, name_of
from iqa_jax.images.limits import MAX_MEMBER_BYTES
from iqa_jax.runtime import cache_dir

ARCHIVE_SUFFIXES = (
    *(".zip", ".tar", ".tgz", ".tar.gz", ".tbz", ".tbz2", ".tar.bz2", ".txz", ".tar.xz"),
    *(".rar", ".7z"),
)
_COMPRESSORS: dict[bytes, Callable] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}
_DAMAGE = (
    *(zipfile.BadZipFile, tarfile.TarError, EOFError),
    *(gzip.BadGzipFile, lzma.LZMAError, zlib.error),
)
_ZIP_STARTS = (b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08", b"PK00")
_ZIP_METHODS = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA)
# What Windows, Linux, Synology and QNAP leave: thumbnails, deleted files and snapshots.
_LITTER = frozenset(
    {"$recycle.bin", "recycler", "system volume information", "thumbs.db", "desktop.ini"}
    | {"lost+found", "@eadir", "#recycle", "#snapshot", "@recycle", "@recently-snapshot"}
    | {"@__thumb", "@transcode"}
)


@dataclasses.dataclass(frozen=True)
class File:
    """A file on disk or inside an archive.

    Args:
        path: Its path, with forward slashes, from the top of its folder or archive.
        size: Its length in bytes.
        stamp: A text that changes whenever the content may have.
        read: A function that returns its bytes.
    """

    path: str
    size: int
    stamp: str
    read: Callable[[], bytes] = dataclasses.field(repr=False, compare=False)


class Member(NamedTuple):
    path: str
    size: int  # as its header gives it
    # Works until the next member is asked for. None for a link that leads to no file within.
    open: Callable[[], IO[bytes]] | None
    header: tarfile.TarInfo | zipfile.ZipInfo  # of a link, its own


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
    file = stack.enter_context(archive.open("rb"))
    magic = _magic(file, str(archive))
    try:
        if magic in _ZIP_STARTS:
            files = _zip(stack.enter_context(zipfile.ZipFile(file)), str(archive))
        else:
            files = _tar(file, magic, on_disk(archive).stamp, stack)
    except _DAMAGE as error:
        raise UserError(
            f"{archive} is neither a folder nor a whole zip or tar archive ({error}). "
            "If it is a download, fetch it again."
        ) from error
    return [file for file in files if all(map(visible, file.path.split("/")))]


def stream(archive: str) -> Iterator[Member]:
    """The files in an archive, on disk or in a store, in their stored order and in one pass."""
    with stores.open_file(archive) as file:
        read = _stream_zip if _magic(file, archive) in _ZIP_STARTS else _stream_tar
        for member in read(file, archive):
            if all(visible(part) for part in member.path.split("/") if part not in (".", "..")):
                yield member


def _magic(file: IO[bytes], archive: str) -> bytes:
    magic = file.read(4)
    file.seek(0)
    if magic == b"Rar!":
        raise _extract_first(archive, "a RAR archive", "unrar x {archive} {folder}/")
    if magic == b"7z\xbc\xaf":
        raise _extract_first(archive, "a 7z archive", "7z x {archive} -o{folder}")
    return magic


def _extract_first(archive: str, kind: str, command: str) -> UserError:
    folder = shlex.quote(os.path.splitext(archive)[0])  # noqa: PTH122  # it may be an address
    command = command.format(archive=shlex.quote(archive), folder=folder)
    return UserError(f"{archive} is {kind}. Run `{command}` and give {folder} as the path.")


def _zip_items(
    archive: zipfile.ZipFile, path: str
) -> list[tuple[zipfile.ZipInfo, zipfile.ZipInfo | None]]:
    """Each member, with the one that holds its content."""
    items = [item for item in archive.infolist() if not item.is_dir()]
    if any(item.flag_bits & 1 for item in items):
        raise _extract_first(path, "protected by a password", "7z x {archive} -o{folder}")
    if any(item.compress_type not in _ZIP_METHODS for item in items):
        raise _extract_first(path, "compressed in a rare way", "7z x {archive} -o{folder}")

    @functools.cache
    def symbolic(item: zipfile.ZipInfo) -> str | None:
        if not stat.S_ISLNK(item.external_attr >> 16):
            return None
        with contextlib.suppress(*_DAMAGE), archive.open(item) as file:
            return file.read(4096).decode(errors="replace")
        return "/"

    stored = followed(items, symbolic)
    return [(item, stored.get(item)) for item in items]


def _zip(archive: zipfile.ZipFile, path: str) -> list[File]:
    return [
        File(name_of(item), held.file_size, str(held.CRC), functools.partial(archive.read, held))
        for item, held in _zip_items(archive, path)
        if held
    ]


def _stream_zip(file: IO[bytes], path: str) -> Iterator[Member]:
    with zipfile.ZipFile(file) as archive:
        for item, held in _zip_items(archive, path):
            opener = functools.partial(archive.open, held) if held else None
            yield Member(name_of(item), (held or item).file_size, opener, item)


def _tar_items(items: Iterable[tarfile.TarInfo]) -> dict[tarfile.TarInfo, tarfile.TarInfo]:
    files = [item for item in items if item.isfile() or item.islnk() or item.issym()]
    return followed(files, lambda item: item.linkname if item.issym() else None)


def _tar(file: IO[bytes], magic: bytes, stamp: str, stack: contextlib.ExitStack) -> list[File]:
    if magic[:3] in _COMPRESSORS:  # seeking in a compressed stream would start it over each time
        with _COMPRESSORS[magic[:3]](file) as packed:
            file = stack.enter_context(tempfile.TemporaryFile(dir=cache_dir()))  # noqa: SIM115
            shutil.copyfileobj(packed, file)
        file.seek(0)
    archive = stack.enter_context(tarfile.open(fileobj=file, mode="r:"))  # noqa: SIM115
    lock = threading.Lock()

    def read(item: tarfile.TarInfo) -> bytes:
        with lock:
            return archive.extractfile(item).read()  # type: ignore[union-attr]

    return [
        File(name_of(item), held.size, stamp, functools.partial(read, held))
        for item, held in _tar_items(archive).items()
    ]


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


def _stream_tar(file: IO[bytes], path: str) -> Iterator[Member]:
    with contextlib.ExitStack() as stack:
        archive = stack.enter_context(tarfile.open(fileobj=file, tarinfo=_WholeHeader))
        links = functools.cache(lambda: _links(path, stack))
        while item := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]  # or it remembers them all
            if item.isfile():
                opener: Any = functools.partial(archive.extractfile, item)
                yield Member(name_of(item), item.size, opener, item)
            elif item.islnk() or item.issym():
                yield links().get(item.offset) or Member(name_of(item), 0, None, item)


def _links(path: str, stack: contextlib.ExitStack) -> dict[int, Member]:
    """A tar's links, by their offsets. Going back for each would unpack the archive again each
    time, so what they lead to is copied to a temporary file in one pass."""
    copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    items: list[tarfile.TarInfo] = []
    starts = {}
    with stores.open_file(path) as file, tarfile.open(fileobj=file) as archive:
        with contextlib.suppress(*_DAMAGE):  # which is told when the stream gets there
            items.extend(archive)
        links = {link: held for link, held in _tar_items(items).items() if link is not held}
        with contextlib.suppress(*_DAMAGE):
            for held in sorted(set(links.values()), key=lambda item: item.offset):
                start = copy.tell()
                if held.size <= MAX_MEMBER_BYTES:
                    shutil.copyfileobj(archive.extractfile(held), copy)  # type: ignore[arg-type]
                starts[held] = start

    def opened(held: tarfile.TarInfo) -> IO[bytes]:
        copy.seek(starts[held])
        return io.BytesIO(copy.read(held.size) if held.size <= MAX_MEMBER_BYTES else b"")

    return {
        link.offset: Member(name_of(link), held.size, functools.partial(opened, held), link)
        for link, held in links.items()
        if held in starts
    }
