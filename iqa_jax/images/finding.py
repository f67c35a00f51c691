"""The images that a path stands for: a file, or those in a folder or an archive."""

import dataclasses
import os
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any

from iqa_jax.errors import UserError
from iqa_jax.images import archives, formats
from iqa_jax.images.decoding import ALL_SUFFIXES, looks_like_image
from iqa_jax.images.limits import MAX_MEMBER_BYTES
from iqa_jax.runtime import log


@dataclasses.dataclass(frozen=True)
class Source:
    """What becomes one row: an image, or why there is none."""

    path: str | None
    content: Any = None  # what `decoded` takes, or a member of an archive
    error: str | None = None
    group: str = ""  # the folder or archive that was asked for, if any


def find(path: str) -> Iterator[Source]:
    """A named file is always tried. Others need an image's extension or first bytes."""
    if os.path.isdir(path):  # noqa: PTH112  # which, unlike pathlib, never raises
        found = _in_folder(path)
    elif is_archive(path):
        found = _in_archive(path)
    else:
        yield Source(path, path)
        return
    empty = True
    for source in found:
        empty = False
        yield dataclasses.replace(source, group=path)
    if empty:
        yield Source(path, error=f"there are no images in {path}; check the path", group=path)


def count(path: str) -> int | None:
    """About how many rows `find` gives. None for archives, which would have to be read."""
    if not os.path.isdir(path):  # noqa: PTH112
        return None if is_archive(path) else 1
    return sum(map(looks_like_image, archives.walk(Path(path)))) or None


def is_archive(path: str) -> bool:
    return path.lower().endswith(archives.ARCHIVE_SUFFIXES) and os.path.isfile(path)  # noqa: PTH113


def _in_folder(folder: str) -> Iterator[Source]:
    """Its archives count only if it has no images: else they are most likely those images again."""
    unreadable: list[OSError] = []
    packed, images, others, example = [], 0, 0, ""
    for file in archives.walk(Path(folder), unreadable.append):
        if looks_like_image(file):
            images += 1
            yield Source(str(file), str(file))
        elif is_archive(str(file)):
            packed.append(str(file))
        else:
            others, example = others + 1, example or file.name
    for error in unreadable:
        yield Source(error.filename, error=f"cannot read this folder: {error.strerror}".lower())
    if others and (images or packed):
        log.info("Not images, so passed over: %d in %s, such as %s", others, folder, example)
    if packed and images:
        log.warning(
            "Archives passed over: %d, such as %s. Name one to score it.", len(packed), packed[0]
        )
    elif packed:
        for archive in packed:
            yield from _in_archive(archive)


def _in_archive(path: str) -> Iterator[Source]:
    try:
        for member in filter(_holds_image, archives.stream(Path(path))):
            name = f"{path}/{member.path}"
            if member.size > MAX_MEMBER_BYTES:
                limit = f"{MAX_MEMBER_BYTES / 2**30:g} GiB"
                yield Source(name, error=f"more than {limit} when unpacked; extract it first")
            else:
                yield Source(name, member)
    except (UserError, PermissionError) as error:
        yield Source(path, error=str(error))
    except Exception as error:  # a damaged archive raises whatever its codec does
        reason = str(error).splitlines()[0].rstrip(":") if str(error) else type(error).__name__
        yield Source(path, error=f"not a whole zip or tar archive ({reason}); fetch it again")


def _holds_image(member: archives.Member) -> bool:
    if PurePosixPath(member.path).suffix.lower() in ALL_SUFFIXES:
        return True
    with member.open() as file:
        return formats.is_known(file.read(formats.HEAD))
