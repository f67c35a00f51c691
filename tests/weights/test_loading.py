"""The short cuts of loading never show a file's earlier content."""

import hashlib
import os
import shutil
import time

import numpy as np
import pytest

from iqa_jax.nn.arrays import named_arrays
from iqa_jax.weights import sources
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES


def test_a_digest_is_remembered_until_the_file_changes(tmp_path, monkeypatch):
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path))
    (file := tmp_path / "weights").write_bytes(b"one")
    one, two = (hashlib.sha256(content).hexdigest() for content in (b"one", b"two"))
    assert sources.known_sha256(file) == one
    assert not list(tmp_path.glob("digests/*"))  # the file is too new to trust its times
    monkeypatch.setattr(sources, "_CLOCK_SECONDS", -1)
    assert sources.known_sha256(file) == one
    with monkeypatch.context() as patch:
        patch.setattr(sources, "sha256", lambda path: pytest.fail("read again"))
        assert sources.known_sha256(file) == one
    next(tmp_path.glob("digests/*")).write_text(one[:9])
    assert sources.known_sha256(file) == one

    before = file.stat()
    while file.stat().st_ctime_ns == before.st_ctime_ns:
        time.sleep(0.01)
        file.write_bytes(b"two")
    os.utime(file, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert sources.known_sha256(file) == two


def test_a_loaded_backbone_does_not_follow_its_file(tmp_path):
    home = shutil.copytree(BACKBONES / "siglip", tmp_path / "siglip")
    loaded = named_arrays(load_backbone(str(home))[0])
    with (home / "model.safetensors").open("r+b") as file:
        file.write(bytes((home / "model.safetensors").stat().st_size))
    for name, array in named_arrays(load_backbone(str(BACKBONES / "siglip"))[0]).items():
        np.testing.assert_array_equal(loaded[name], array)
