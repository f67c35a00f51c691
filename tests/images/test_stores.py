"""Addresses, against a real S3 server and a web server on 127.0.0.1."""

import functools
import http.server
import math
import sys
import threading

import numpy as np
import pyarrow as pa
import pytest

from iqa_jax.images import stores
from iqa_jax.images.sources import sources
from iqa_jax.images.stores import StoreError
from tests.helpers import encode, picture
from tests.images.bucket import Proxy, bucket, s3_server  # noqa: F401
from tests.images.files import pack, parquet, pixels

# ruff: noqa: F811
PNGS = [encode(picture(seed)) for seed in range(8)]


def contents(path):
    return [source.error or source.content for source in sources(path)]


def packed(path):
    if path.suffix == ".parquet":
        return parquet(path, pa.table({"image": PNGS}), row_group_size=2).read_bytes()
    return pack(path, {f"{index}.png": png for index, png in enumerate(PNGS)}).read_bytes()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.tar", "a.tar.gz", "a.zip", "a.parquet"])
def test_a_cut_is_mended_and_an_outage_is_no_damaged_image(bucket, tmp_path, monkeypatch, name):
    data = packed(tmp_path / name)
    monkeypatch.setattr(stores, "_BLOCK", len(data) // 3 + 1)
    address = bucket.put(name, data)
    bucket.proxy.cut(after=len(data) // 2, times=3)
    assert contents(address) == PNGS
    assert bucket.proxy.cuts == 3
    assert bucket.proxy.passed < 1.4 * len(data) + 8000  # it did not start over
    monkeypatch.setattr(stores, "_PAUSES", ())
    for share in (0, 0.2, 0.6):
        bucket.proxy.cut(after=int(share * len(data)), times=math.inf)
        with pytest.raises(StoreError, match="Check the connection"):
            for source in sources(address):
                assert not source.error


@pytest.mark.slow
def test_folders_and_patterns_in_a_bucket_are_as_on_disk(bucket, tmp_path):
    files = {"p/b.png": PNGS[0], "p/a/x": PNGS[1], "p/a.b/y.png": PNGS[2], "p/b.txt": b"caption"}
    files |= {"p/.old/c.png": PNGS[3], "p [1]/{a,b}.png": PNGS[4], "pp.png": PNGS[5]}
    files |= {f"s/{name}": packed(tmp_path / name) for name in ("00.tar", "01.tar", "t.parquet")}
    for name, content in files.items():
        bucket.put(name, content)
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(content)
    counts = {"p": 3, "p/": 3, "p/**/*.png": 2, "p/*": 3, "p [1]/*.png": 1, "p [1]/{a,b}.png": 1}
    for name, count in (counts | {"s": 24, "s/{00..01}.tar": 16, "s/*.parquet": 8}).items():
        here, there = (list(sources(f"{root}/{name}")) for root in (tmp_path, bucket.url))
        assert len(there) == count
        for ours, theirs in zip(here, there, strict=True):
            assert theirs.path == ours.path.replace(str(tmp_path), bucket.url)
            np.testing.assert_array_equal(pixels(theirs.content), pixels(ours.content))
    assert contents(f"{bucket.url}/s/{{01..02}}.tar")[8:] == ["no such file or directory"]
    bucket.proxy.cut(times=math.inf)
    with pytest.raises(StoreError):
        pixels(f"{bucket.url}/pp.png")


def test_a_file_that_is_replaced_meanwhile_is_never_mixed(bucket, monkeypatch):
    monkeypatch.setattr(stores, "_BLOCK", 10_000)
    address = bucket.put("a", b"a" * 30_000)
    before = stores.status(address)
    with stores.open_file(address) as file:
        assert file.read(1) == b"a"
        bucket.put("a", b"b" * 30_000)
        with pytest.raises(StoreError, match="was changed"):
            file.read()
    assert stores.status(address).size == before.size == 30_000
    assert stores.status(address).stamp != before.stamp


def test_a_web_server_that_is_down_is_no_missing_file(tmp_path, monkeypatch):
    monkeypatch.setattr(stores, "_PAUSES", (0,))
    packed(tmp_path / "a.tar")
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        with Proxy(server.server_port) as proxy:
            assert contents(f"{proxy.url}/a.tar?download=true") == PNGS
            assert contents(f"{proxy.url}/b.tar") == ["no such file or directory"]
            proxy.cut(times=math.inf)
            with pytest.raises(StoreError, match="after 2 tries"):
                contents(f"{proxy.url}/a.tar")
            proxy.shutdown()
        server.shutdown()


def test_a_chain_of_addresses_goes_by_its_inner_name(tmp_path):
    (source,) = sources(f"zip://0.png::{pack(tmp_path / 'a.zip', {'0.png': PNGS[0]})}")
    np.testing.assert_array_equal(pixels(source.content), pixels(PNGS[0]))


def test_a_file_of_unknown_size_is_not_taken_for_an_empty_one(monkeypatch):
    unknown = {"size": None, "type": "file"}
    monkeypatch.setattr("fsspec.implementations.memory.MemoryFileSystem.info", lambda *_: unknown)
    with pytest.raises(StoreError, match="does not tell the size"):
        contents("memory://a.tar")


def test_what_an_address_lacks_is_named(monkeypatch):
    with pytest.raises(StoreError, match="Check the address"):
        contents("nosuchscheme://a.tar")
    monkeypatch.setitem(sys.modules, "fsspec", None)
    with pytest.raises(StoreError, match=r"pip install '\.\[s3\]'"):
        contents("s3://bucket/a.tar")
