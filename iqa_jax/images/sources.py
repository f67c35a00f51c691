"""One image or many, however a caller holds them, as a stream of images that stay as they are."""

import dataclasses
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
from PIL import Image

from iqa_jax.errors import UserError
from iqa_jax.images import parquet
from iqa_jax.images.archives import Member
from iqa_jax.images.decoding import content_of, decoded, explained, untouched_file
from iqa_jax.images.finding import NO_IMAGE, Source, find
from iqa_jax.images.limits import ImageError
from iqa_jax.images.pixels import as_array, is_array

_SINGLE = (str, os.PathLike, bytes, bytearray, memoryview, Image.Image, Source)


def sources(images: Any) -> Iterator[Source]:
    """Each is taken before the next is asked for, since an iterator may reuse or close its item."""
    one = isinstance(images, _SINGLE) or hasattr(images, "read") or is_array(images)
    one = one or _is_record(images) or _is_arrow(images)
    many = isinstance(images, Iterable) or hasattr(images, "__getitem__")
    for item in images if many and not one else [images]:
        yield from map(taken, _within(item))


def taken(source: Source) -> Source:
    """With content of its own, which threads can decode later."""
    try:
        with explained():
            return dataclasses.replace(source, content=_own(source.content))
    except ImageError as error:
        return dataclasses.replace(source, content=None, error=str(error))


def weight(source: Source) -> int:
    """The bytes that a taken source holds."""
    content = source.content
    if isinstance(content, Image.Image):
        return 4 * content.width * content.height
    return len(content) if isinstance(content, bytes) else getattr(content, "nbytes", 0)


def _within(item: Any) -> Iterator[Source]:
    if isinstance(item, Source):
        yield item
    elif isinstance(item, str | os.PathLike):
        yield from find(os.fsdecode(item))
    elif _is_arrow(item):
        yield from _in_arrow(item)
    elif _is_record(item):
        yield _from_record(item)
    elif is_array(item):
        yield from _in_array(item)
    else:
        name = getattr(item, "name", None) if hasattr(item, "read") else None
        yield Source(name if isinstance(name, str) else None, item)


def _is_record(item: Any) -> bool:
    """Whether it is an image as Hugging Face stores one."""
    return isinstance(item, Mapping) and ("bytes" in item or set(item) == {"path"})


def _from_record(record: Mapping[str, Any]) -> Source:
    content, path = record.get("bytes"), record.get("path")
    path = os.fsdecode(path) if isinstance(path, str | os.PathLike) else None
    if content is None and not path:
        return Source(None, error=NO_IMAGE)
    return Source(path, path if content is None else content)


def _is_arrow(item: Any) -> bool:
    pa = sys.modules.get("pyarrow")  # whoever holds one has imported it
    kinds = (pa.Array, pa.ChunkedArray, pa.Scalar, pa.Table, pa.RecordBatch) if pa else ()
    return isinstance(item, kinds)


def _in_arrow(item: Any) -> Iterator[Source]:
    """Cell by cell, since NumPy would copy a whole column, which may be mapped from disk."""
    if hasattr(item, "schema"):
        try:
            item = item[parquet.image_column(item.schema, item.column)]
        except UserError as error:
            raise UserError(f"Pass one column of this table: {error}.") from error
    for cell in [item] if hasattr(item, "as_py") else item:
        value = cell.as_py()
        yield from [Source(None, error=NO_IMAGE)] if value is None else _within(value)


def _in_array(item: Any) -> Iterator[Source]:
    if getattr(item, "ndim", 0) < 4 or not isinstance(item, Iterable):  # a batch may be on disk
        try:
            item = as_array(item)
        except ImageError as error:
            yield Source(None, error=str(error))
            return
        if item.dtype.kind in "OUT":  # of paths, or of images
            item = item.flat
        elif item.ndim < 4:
            yield Source(None, item)
            return
    for part in item:
        yield from _within(part)


def _own(content: Any) -> Any:
    if isinstance(content, Member):
        with content.open() as file:  # type: ignore[misc]  # a lost link is an error already
            return content_of(file)
    if isinstance(content, Image.Image):
        if unread := untouched_file(content):
            return content_of(unread)
        with decoded(content) as image:  # now, since a copy would lose its tags
            return image.copy() if image is content else image
    if isinstance(content, bytearray | memoryview):
        return bytes(content)
    if isinstance(content, np.ndarray):
        return content.copy()
    return content_of(content) if hasattr(content, "read") else content
