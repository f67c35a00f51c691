"""Write an archive or a Parquet file again, in its own format, with only some of its samples."""

import bz2
import contextlib
import copy
import gzip
import itertools
import lzma
import shutil
import stat
import tarfile
import zipfile
from collections.abc import Callable, Iterator, Mapping
from typing import IO, Any

from iqa_jax.curation.rules import is_tar, split_member
from iqa_jax.curation.units import Unit, owner_of, stem_of
from iqa_jax.errors import UserError
from iqa_jax.images import archives, parquet, stores
from iqa_jax.scoring.saved_rows import valid_text

_BUFFER = 2**20
_COMPRESSORS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    # With no name and time of its own, the same samples give the same file.
    b"\x1f\x8b\x08": lambda file: gzip.GzipFile("", "wb", 6, file, mtime=0),
    b"BZh": lambda file: bz2.BZ2File(file, "wb"),
    b"\xfd7z": lambda file: lzma.LZMAFile(file, "wb"),  # noqa: SIM115
}


def copy_kept(unit: Unit, kept: Mapping[str, bool], file: IO[bytes]) -> int:
    """`kept` has every sample's key. Returns how many files belong to none, and are left out."""
    if unit.kind == "parquet":
        _copy_rows(unit.address, list(kept.values()), file)
        return 0
    with stores.open_file(unit.address) as source:
        magic = source.read(4)
    fate, strays = _fates(unit, kept), 0
    with _zip(file) if magic in (b"PK\3\4", b"PK\5\6") else _tar(file, magic) as add:
        for member in archives.stream(unit.address):
            keep = fate(valid_text(member.path)) if member.open else None
            strays += keep is None
            if keep:
                with member.open() as content:  # type: ignore[misc]
                    add(member, content)
    return strays


def _fates(unit: Unit, kept: Mapping[str, bool]) -> Callable[[str], bool | None]:
    """Whether a member is kept, by its name. In a zip, as in a folder, each image is a sample."""
    if is_tar(unit):
        return lambda name: kept.get(split_member(name)[0])
    known = {stem_of(name): False for name in kept}
    known |= {stem_of(name): True for name in kept if kept[name]} | dict(kept)
    return lambda name: kept[name] if name in kept else known.get(owner_of(name, known) or "")


@contextlib.contextmanager
def _tar(file: IO[bytes], magic: bytes) -> Iterator[Callable[[archives.Member, IO[bytes]], None]]:
    with (
        _COMPRESSORS.get(magic[:3], contextlib.nullcontext)(file) as stream,
        tarfile.TarFile(fileobj=stream, mode="w", copybufsize=_BUFFER) as archive,
    ):

        def add(member: archives.Member, content: IO[bytes]) -> None:
            header: Any = member.header
            if header.type != tarfile.REGTYPE or header.sparse:  # a link's target may be dropped
                header = copy.copy(header)
                header.type, header.size, header.linkname = tarfile.REGTYPE, member.size, ""
                header.pax_headers = {}
            archive.addfile(header, content)
            archive.members.clear()  # type: ignore[attr-defined]  # or it remembers them all

        yield add


@contextlib.contextmanager
def _zip(file: IO[bytes]) -> Iterator[Callable[[archives.Member, IO[bytes]], None]]:
    with zipfile.ZipFile(file, "w") as archive:

        def add(member: archives.Member, content: IO[bytes]) -> None:
            old: Any = member.header
            header = zipfile.ZipInfo(member.path, old.date_time)
            header.file_size, header.compress_type = member.size, old.compress_type
            if not stat.S_ISLNK(old.external_attr >> 16):
                header.create_system, header.external_attr = old.create_system, old.external_attr
            with archive.open(header, "w") as target:
                shutil.copyfileobj(content, target, _BUFFER)

        yield add


def _copy_rows(address: str, kept: list[bool], file: IO[bytes]) -> None:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with parquet.opened(address) as table:
        if table.metadata.num_rows != len(kept):
            raise UserError("its rows are not those that were scored; score it again")
        start, schema = 0, table.schema_arrow
        with pq.ParquetWriter(file, schema, compression=_codec(table.metadata)) as writer:
            for batch in parquet.batches(table):
                mask = kept[start : (start := start + batch.num_rows)]
                if pieces := [batch[run] for run in _runs(mask)]:  # `filter` lacks some types
                    writer.write_table(pa.Table.from_batches(pieces))
            notes = (table.metadata.metadata or {}).items()  # some lie outside the schema
            writer.add_key_value_metadata({k: v for k, v in notes if k != b"ARROW:schema"})


def _runs(mask: list[bool]) -> Iterator[slice]:
    start = 0
    for keep, run in itertools.groupby(mask):
        rows = slice(start, start := start + len(list(run)))
        if keep:
            yield rows


def _codec(metadata: Any) -> str:
    """That of the largest column, which is the images'."""
    group = metadata.row_group(0) if metadata.num_row_groups else None
    columns = [group.column(index) for index in range(group.num_columns)] if group else []
    largest = max(columns, key=lambda column: column.total_compressed_size, default=None)
    codec = largest.compression if largest else "UNCOMPRESSED"
    return codec if codec in ("SNAPPY", "GZIP", "BROTLI", "LZ4", "ZSTD") else "NONE"
