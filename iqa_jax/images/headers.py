"""What the headers of an archive's members say: their names, and where their links lead."""

import contextlib
import posixpath
import struct
import tarfile
import zipfile
import zlib
from collections.abc import Callable
from typing import TypeVar

_UTF8_FLAG, _UNICODE_PATH = 0x800, 0x7075
_MOST_HOPS = 40  # from link to link, as in Linux

Item = TypeVar("Item", tarfile.TarInfo, zipfile.ZipInfo)


def name_of(item: tarfile.TarInfo | zipfile.ZipInfo) -> str:
    """The path that a member goes by in `File`, `Member` and rows."""
    name = item.name if isinstance(item, tarfile.TarInfo) else _zip_name(item)
    return name.replace("\\", "/").removeprefix("./")


def followed(items: list[Item], symbolic: Callable[[Item], str | None]) -> dict[Item, Item]:
    """The member that holds each one's content. Links to folders or to outside are left out.

    `symbolic` gives the target of a symbolic link, and None for any other member.
    """
    named: dict[str, Item] = {}
    for_hard_link: dict[Item, Item | None] = {}
    for item in items:
        if isinstance(item, tarfile.TarInfo) and item.islnk():  # its content came earlier
            earlier = named.get(posixpath.normpath(item.linkname.replace("\\", "/")))
            for_hard_link[item] = earlier and for_hard_link.get(earlier, earlier)
        named[posixpath.normpath(name_of(item))] = item

    def end(item: Item | None) -> Item | None:
        for _ in range(_MOST_HOPS):
            item = item and for_hard_link.get(item, item)
            if item is None or (target := symbolic(item)) is None:
                return item
            folder = posixpath.dirname(name_of(item))
            item = named.get(posixpath.normpath(posixpath.join(folder, target)))
        return None

    return {item: stored for item in items if (stored := end(item))}


def _zip_name(item: zipfile.ZipInfo) -> str:
    """Many programs write UTF-8 without its flag, or beside a name in their own code page."""
    if item.flag_bits & _UTF8_FLAG:
        return item.filename
    stored, extra = item.orig_filename.encode("cp437"), item.extra
    with contextlib.suppress(UnicodeDecodeError):
        while len(extra) >= 4:
            kind, size = struct.unpack_from("<HH", extra)
            field, extra = extra[4 : 4 + size], extra[4 + size :]
            # With another checksum, the member was renamed after this field was written.
            if kind == _UNICODE_PATH and field[:5] == struct.pack("<BI", 1, zlib.crc32(stored)):
                return (field[5:] or stored).decode()
        return stored.decode()
    return item.filename
