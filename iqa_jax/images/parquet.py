"""A column of images in a Parquet file or an Arrow table: bytes, or {bytes, path} records."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from iqa_jax.errors import UserError, unknown
from iqa_jax.images import formats, stores
from iqa_jax.images.limits import needed

SUFFIXES = (".parquet", ".pq")
_BATCH_BYTES, _BATCH_ROWS = 4 * 2**20, 1024
_TRIED_ROWS = 16  # looked at to tell images from other bytes


class NoImageColumn(UserError):
    """A table holds no images."""


@contextlib.contextmanager
def opened(path: str) -> Iterator[Any]:
    """A `pyarrow.parquet.ParquetFile` that reads page by page, not whole row groups."""
    parquet = needed("pyarrow.parquet", "curation", "Parquet")
    with stores.open_file(path) as file:  # given an address, PyArrow would use its own clients
        yield parquet.ParquetFile(file, buffer_size=2**18, pre_buffer=False)


def batches(table: Any, columns: Sequence[str] | None = None) -> Iterator[Any]:
    """The rows of an `opened` file, as record batches of a few megabytes within a row group."""
    for index in range(table.num_row_groups):
        group = table.metadata.row_group(index)
        rows = _BATCH_BYTES * group.num_rows // max(group.total_byte_size, 1)
        size = min(max(rows, 1), _BATCH_ROWS)
        yield from table.iter_batches(size, [index], columns, use_threads=False)


def column_of(table: Any, name: str | None = None) -> str:
    """The image column of an `opened` file. `name` chooses it."""

    def start(column: str) -> Any:
        return next(table.iter_batches(_TRIED_ROWS, columns=[column]), {column: []})[column]

    return image_column(table.schema_arrow, start, name)


def image_column(schema: Any, values: Callable[[str], Any], name: str | None = None) -> str:
    """The only column that holds images; or among several, the one called "image"."""
    names = [field.name for field in schema if _may_hold_images(field.type)]
    if name in names:
        return name  # type: ignore[return-value]
    if name in schema.names:
        raise NoImageColumn(f"the column '{name}' holds {schema.field(name).type}, not images")
    if name is not None:
        raise NoImageColumn(str(unknown("column", name, schema.names)))
    if "image" in names:
        return "image"
    if len(names) > 1:
        names = [n for n in names if any(map(_is_image, values(n)[:_TRIED_ROWS]))] or names
    if not names:
        columns = ", ".join(schema.names)
        raise NoImageColumn(f"none of its columns ({columns}) holds images, as bytes or as files")
    if len(names) > 1:
        raise UserError(f"several columns hold images ({', '.join(names)}); name the one to score")
    return names[0]


def _may_hold_images(kind: Any) -> bool:
    import pyarrow as pa

    kind = getattr(kind, "storage_type", kind)
    if pa.types.is_struct(kind):
        return {"bytes", "path"} <= {field.name for field in kind}
    kind = kind.value_type if pa.types.is_dictionary(kind) else kind
    return kind in (pa.binary(), pa.large_binary(), pa.binary_view())


def _is_image(cell: Any) -> bool:
    value = cell.as_py()
    if isinstance(value, dict):
        value = value["bytes"]
    return value is not None and formats.is_known(value[: formats.HEAD])
