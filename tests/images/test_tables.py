"""Parquet files, Arrow columns and Hugging Face's dictionaries."""

import sys
import tracemalloc

import numpy as np
import pyarrow as pa
import pytest

from iqa_jax.errors import UserError
from iqa_jax.images.finding import find
from iqa_jax.images.sources import sources
from tests.helpers import encode, picture
from tests.images.files import pack, parquet

PNGS = [encode(picture(seed)) for seed in range(5)]
RECORDS = [{"bytes": png, "path": f"{index}.png"} for index, png in enumerate(PNGS)]


def contents(found):
    return [source.error or source.content for source in found]


@pytest.mark.parametrize(
    "column",
    [
        *(pa.array(PNGS, kind) for kind in (pa.binary(), pa.large_binary(), pa.binary_view())),
        pa.array(PNGS).dictionary_encode(),
        pa.array(RECORDS),
    ],
)
def test_the_image_column_is_found(tmp_path, column):
    table = pa.table({"id": range(5), "hash": [b"\0\1"] * 5, "jpg": column})
    path = parquet(tmp_path / "a.parquet", table, row_group_size=2)
    found = list(find(str(path)))
    assert [source.path for source in found] == [f"{path}/{row}" for row in range(5)]
    for images in (found, table, table["jpg"], column, list(column), table.to_batches(2)):
        assert contents(sources(images)) == PNGS


def test_a_column_is_named_where_several_hold_images(tmp_path):
    table = pa.table({"left": PNGS, "right": PNGS[::-1], "caption": list("abcde")})
    path = str(parquet(tmp_path / "a.parquet", table))
    assert contents(find(path, "right")) == PNGS[::-1]
    for column, error in {None: "(left, right)", "rigt": "'right'?", "caption": "string"}.items():
        (source,) = find(path, column)
        assert source.path == path and error in source.error
    with pytest.raises(UserError, match="Pass one column"):
        list(sources(table))


def test_rows_without_bytes(tmp_path):
    (tmp_path / "a.png").write_bytes(PNGS[0])
    names = ("a.png", "b.png", "http://127.0.0.1:1/a.png", None)
    cells = [*({"bytes": None, "path": name} for name in names), None, RECORDS[1]]
    found = contents(find(str(parquet(tmp_path / "a.parquet", pa.table({"image": cells})))))
    assert found[0] == str(tmp_path / "a.png") and found[5] == PNGS[1]
    for error, words in zip(found[1:], ["missing", "embed", "no image", "no image"], strict=False):
        assert words in error


def test_dictionaries(tmp_path):
    assert [(s.path, s.content) for s in sources(RECORDS[1])] == [("1.png", PNGS[1])]
    records = [{"bytes": None, "path": "a{1,2}.png"}, {"bytes": PNGS[0]}, {"path": None}]
    assert contents(sources(records)) == ["a{1,2}.png", PNGS[0], "this row holds no image"]
    assert contents(sources(np.array(RECORDS))) == PNGS  # as pandas holds them
    assert contents(sources(pa.array([None, PNGS[0]]))) == ["this row holds no image", PNGS[0]]


def test_tables_of_metadata_beside_shards_are_passed_over(tmp_path):
    pack(tmp_path / "0.tar", {"a.png": PNGS[0]})
    metadata = parquet(tmp_path / "0.parquet", pa.table({"url": ["a"]}))
    parquet(tmp_path / "1.parquet", pa.table({"image": PNGS[1:]}))
    assert contents(sources(tmp_path)) == contents(sources(f"{tmp_path}/*")) == PNGS
    assert "none of its columns (url)" in next(find(str(metadata))).error


def test_a_file_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    path = parquet(tmp_path / "a.parquet", pa.table({"image": PNGS}))
    path.write_bytes(path.read_bytes()[:-100])
    assert "not a whole Parquet file" in next(find(str(tmp_path))).error
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    assert "pip install '.[curation]'" in next(find(str(path))).error


def test_a_large_row_group_is_not_held_at_once(tmp_path):
    cells = [np.random.default_rng(seed).bytes(2**18) for seed in range(240)]  # 60 MiB
    path = parquet(tmp_path / "a.parquet", pa.table({"image": cells}), write_batch_size=4)
    before = pa.total_allocated_bytes()
    tracemalloc.start()  # what is read from the file is Python's, and the rest is Arrow's
    held = [
        pa.total_allocated_bytes() + tracemalloc.get_traced_memory()[0] - before
        for _ in find(str(path))
    ]
    tracemalloc.stop()
    assert len(held) == 240 and max(held) < 20 * 2**20
