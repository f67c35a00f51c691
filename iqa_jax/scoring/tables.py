"""Rows of scores as Parquet."""

import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from typing import IO, Any

from iqa_jax.errors import UserError
from iqa_jax.scoring.rows import Row, kind_of
from iqa_jax.scoring.saved_rows import valid_text

try:
    import pyarrow as pa
    import pyarrow.parquet as pq
except ImportError as error:
    raise UserError("Parquet needs the extra 'curation': pip install '.[curation]'") from error

_TYPES = {str: pa.string(), int: pa.int64(), float: pa.float64()}
_KEY = "iqa_jax"
_GROUP = 4096  # rows, which is all that is held in memory


def write(file: IO[bytes], columns: Sequence[str], rows: Iterable[Row], note: Any) -> None:
    """`note` goes into the file's metadata as JSON, as it is once the last row has come."""
    schema, rows = pa.schema([(name, _TYPES[kind_of(name)]) for name in columns]), iter(rows)
    with pq.ParquetWriter(file, schema, compression="zstd") as writer:
        while group := [_storable(row) for row in itertools.islice(rows, _GROUP)]:
            writer.write_table(pa.Table.from_pylist(group, schema))
        writer.add_key_value_metadata({_KEY: json.dumps(note)})


def read(file: IO[bytes], columns: Sequence[str] | None = None) -> Iterator[Row]:
    table = pq.ParquetFile(file, pre_buffer=False)
    for batch in table.iter_batches(_GROUP, columns=columns, use_threads=False):
        yield from batch.to_pylist()


def note_of(file: IO[bytes]) -> Any:
    """What `write` noted, or None for any other file."""
    try:
        return json.loads((pq.read_metadata(file).metadata or {})[_KEY.encode()])
    except (ValueError, KeyError):
        return None


def _storable(row: Row) -> Row:
    return row | {name: valid_text(row[name]) for name in ("path", "error") if row[name]}
