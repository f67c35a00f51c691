"""The images that a path stands for: a file, or those in a folder, an archive or a Parquet file.

A path may be a pattern, and an address in a store.
"""

import collections
import dataclasses
import itertools
import os
import posixpath
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, Literal

from iqa_jax.errors import UserError
from iqa_jax.images import archives, formats, parquet, patterns, stores
from iqa_jax.images.decoding import ALL_SUFFIXES, looks_like_image
from iqa_jax.images.limits import MAX_MEMBER_BYTES
from iqa_jax.images.stores import StoreError
from iqa_jax.runtime import log

Kind = Literal["folder", "archive", "parquet", "image"]
NO_IMAGE = "this row holds no image"
_PASSED_OVER = {  # in an archive
    "packed": "Archives within an archive are not read, so extract it first",
    "link": "Links that lead to no file within their archive were passed over",
    "damaged": "Damaged files that are not named as images were passed over",
}


@dataclasses.dataclass(frozen=True)
class Source:
    """What becomes one row: an image, or why there is none."""

    path: str | None
    content: Any = None  # what `decoded` takes, or a member of an archive
    error: str | None = None
    group: str = ""  # the folder, archive or pattern that was asked for, if any


def find(path: str, column: str | None = None) -> Iterator[Source]:
    """A named file is always tried. Others need an image's extension or first bytes.

    What is wrong with a file is a source with an error. Only a `StoreError` is raised. `column`
    names the image column of Parquet files.
    """
    if patterns.is_pattern(path):
        found = _in_pattern(path, column)
    elif (kind := kind_of(path)) == "image":
        yield Source(path, path)
        return
    else:
        found = (_in_folder if kind == "folder" else _in_packed)(path, column)
    empty = True
    for source in found:
        empty = False
        yield dataclasses.replace(source, group=path)
    if empty:
        yield Source(path, error=f"there are no images in {path}; check the path", group=path)


def expanded(path: str, column: str | None = None) -> Iterator[str]:
    """The files and folders that a pattern stands for; or `path` itself, if it is none.

    A name that braces spell out is given even if it is missing, so that a lost shard is noticed;
    and so is a glob that matches nothing.
    """
    for name in patterns.spelled_out(path) if patterns.is_pattern(path) else [path]:
        matches = patterns.matches(name) if patterns.is_pattern(name) else ()
        wanted = (m for m in matches if is_image(m) or is_packed(m, column) or stores.is_folder(m))
        yield next(wanted, name)
        yield from wanted


def contents(path: str, column: str | None = None) -> Iterator[Source]:
    """The images of one archive or Parquet file. If that cannot be read, a `UserError`."""
    is_table = _packing(path) == "parquet"
    try:
        yield from _in_parquet(path, column) if is_table else _in_archive(path)
    except UserError:
        raise
    except (PermissionError, FileNotFoundError) as error:
        raise UserError(str(error.strerror).lower()) from error
    except Exception as error:  # a damaged file raises whatever its codec does
        reason = str(error).splitlines()[0].rstrip(":") if str(error) else type(error).__name__
        kind = "Parquet file" if is_table else "zip or tar archive"
        raise UserError(f"not a whole {kind} ({reason}); fetch it again") from error


def count(path: str) -> int | None:
    """About how many rows `find` gives. None where archives or stores would have to be read."""
    if stores.is_address(path):
        return None
    total = 0
    for name in expanded(path):
        kind = kind_of(name)
        images = sum(map(is_image, files_in(name))) if kind == "folder" else kind == "image"
        if not images:
            return None
        total += images
    return total


def kind_of(path: str) -> Kind:
    """Files go by their names. One that is missing, or that nothing else claims, is an image."""
    if stores.is_address(path):
        if _named_as_image(path):  # which saves a request for each
            return "image"
        return "folder" if stores.is_folder(path) else _packing(path) or "image"
    if stores.is_folder(path):
        return "folder"
    packing = _packing(path)
    return packing if packing and os.path.isfile(path) else "image"  # noqa: PTH113


def files_in(folder: str, on_error: Callable[[OSError], None] | None = None) -> Iterator[str]:
    """All visible files below a folder, in the same order on disk and in a store."""
    if not stores.is_address(folder):
        return map(str, archives.walk(Path(folder), on_error))
    names = [name.split("/") for name in stores.below(folder)]
    names.sort(key=lambda parts: (parts[:-1], parts[-1]))
    shown = (parts for parts in names if all(map(archives.visible, parts)))
    return ("/".join([folder.removesuffix("/"), *parts]) for parts in shown)


def is_image(path: str) -> bool:
    """Of a file that was not named. In a store, only one without an extension is looked into."""
    if not stores.is_address(path):
        return looks_like_image(Path(path))
    if _suffix(stores.name_of(path)):
        return _named_as_image(path)
    try:
        with stores.open_file(path) as file:
            return formats.is_known(file.read(formats.HEAD))
    except FileNotFoundError:
        return False


def _suffix(name: str) -> str:
    return posixpath.splitext(name)[1].lower()  # pathlib would intern each of millions of names


def _named_as_image(path: str) -> bool:
    return _suffix(stores.name_of(path)) in ALL_SUFFIXES


def _packing(path: str) -> Kind | None:
    name = stores.name_of(path).lower()
    if name.endswith(archives.ARCHIVE_SUFFIXES):
        return "archive"
    return "parquet" if name.endswith(parquet.SUFFIXES) else None


def is_packed(path: str, column: str | None) -> bool:
    """Of a file that was not named. Parquet files of mere metadata often lie beside shards."""
    if not _packing(path) or (kind := kind_of(path)) not in ("archive", "parquet"):
        return False
    if kind == "parquet" and column is None:
        try:
            with parquet.opened(path) as table:
                parquet.column_of(table)
        except StoreError:
            raise
        except Exception as error:  # any other is told when the file is read
            return not isinstance(error, parquet.NoImageColumn)
    return True


def _in_pattern(pattern: str, column: str | None) -> Iterator[Source]:
    for name in expanded(pattern, column):
        if patterns.is_pattern(name):
            yield Source(name, error="no such file, and no images match it as a pattern")
        else:
            yield from find(name, column)


def _in_folder(folder: str, column: str | None) -> Iterator[Source]:
    """Its archives count only if it has no images: else they are most likely those images again."""
    unreadable: list[OSError] = []
    packed, images, others, example = [], 0, 0, ""
    for file in files_in(folder, unreadable.append):
        if is_image(file):
            images += 1
            yield Source(file, file)
        elif is_packed(file, column):
            packed.append(file)
        else:
            others, example = others + 1, example or stores.name_of(file)
    for error in unreadable:
        yield Source(error.filename, error=f"cannot read this folder: {error.strerror}".lower())
    if others and (images or packed):
        log.info("Not images, so passed over: %d in %s, such as %s", others, folder, example)
    if packed and images:
        log.warning(
            "Archives passed over: %d, such as %s. Name one to score it.", len(packed), packed[0]
        )
    elif packed:
        for file in packed:
            yield from _in_packed(file, column)


def _in_packed(path: str, column: str | None) -> Iterator[Source]:
    try:
        yield from contents(path, column)
    except StoreError:
        raise
    except UserError as error:
        yield Source(path, error=str(error))


def _in_archive(path: str) -> Iterator[Source]:
    counts: collections.Counter[str] = collections.Counter()
    examples: dict[str, str] = {}
    for member in archives.stream(path):
        name, role = f"{path}/{member.path}", _role(member)
        counts[role] += 1
        examples.setdefault(role, name)
        if role != "image":
            continue
        if member.open is None:
            yield Source(name, error="a link to a file that is not in this archive")
        elif member.size > MAX_MEMBER_BYTES:
            limit = f"{MAX_MEMBER_BYTES / 2**30:g} GiB"
            yield Source(name, error=f"more than {limit} when unpacked; extract it first")
        else:
            yield Source(name, member)
    for role, warning in _PASSED_OVER.items():
        if counts[role]:
            log.warning("%s: %d, such as %s", warning, counts[role], examples[role])


def _role(member: archives.Member) -> str:
    """A key of `_PASSED_OVER`, "image" or "other"."""
    if _suffix(member.path) in ALL_SUFFIXES:
        return "image"
    if member.open is None:
        return "link"
    try:
        with member.open() as file:
            if formats.is_known(file.read(formats.HEAD)):
                return "image"
    except StoreError:
        raise
    except Exception:  # a zip's other members are still whole; a tar fails again at the next
        return "damaged"
    return "packed" if _packing(member.path) else "other"


def _in_parquet(path: str, column: str | None) -> Iterator[Source]:
    with parquet.opened(path) as table:
        column = parquet.column_of(table, column)
        batches = (batch[column] for batch in parquet.batches(table, [column]))
        for row, cell in enumerate(itertools.chain.from_iterable(batches)):
            yield _in_cell(f"{path}/{row}", cell.as_py(), path)


def _in_cell(name: str, cell: Any, table: str) -> Source:
    content, file = (cell["bytes"], cell["path"]) if isinstance(cell, dict) else (cell, None)
    if content is not None:
        return Source(name, content)
    if not file:
        return Source(name, error=NO_IMAGE)
    # A table may be a stranger's, and must not make us contact the hosts that it names.
    if stores.is_address(file) or stores.is_address(table):
        return Source(name, error=f"this row only names its image, {file}; embed the bytes")
    file = next(filter(os.path.isfile, (str(Path(table).parent / file), file)), None)
    return Source(name, file, None if file else "the file that this row names is missing")
