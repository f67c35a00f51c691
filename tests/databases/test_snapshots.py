"""Preparing a database again never changes what a running job reads."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import tensorflow_datasets as tfds

from iqa_jax.databases import records, snapshots
from iqa_jax.databases.database import builders, open_database
from iqa_jax.errors import UserError
from tests.helpers import FIXTURES, make_rated, picture


@pytest.fixture
def own(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "SHARD_BYTES", 10_000)  # a shard opens only when it is read
    return make_rated(tmp_path / "images", references=2)


def add_a_first_row(folder, seed=99):
    picture(seed).save(folder / f"a{seed}.png")
    with (folder / "labels.csv").open("a") as table:
        table.write(f"a{seed}.png,50,12,,,\n")


def no_hard_links(self, target):
    raise PermissionError


@pytest.mark.parametrize("links", [True, False])
def test_an_open_database_keeps_its_images(own, monkeypatch, links):
    if not links:
        monkeypatch.setattr(Path, "hardlink_to", no_hard_links)
    first = open_database("folder", path=own)
    fingerprint = first.fingerprint
    add_a_first_row(own)
    second = open_database("folder", path=own)
    assert (len(first), len(second), first.fingerprint) == (12, 13, fingerprint)
    for database in (first, second):
        for row, name in enumerate(database.names):
            assert database[row] == (own / name).read_bytes()


def test_a_data_source_keeps_its_records(own, tmp_path):
    builders()
    where = {"split": "images", "data_dir": tmp_path / "tfds", "builder_kwargs": {"path": own}}
    first = tfds.data_source("folder", **where)
    add_a_first_row(own)
    assert tfds.data_source("folder", **where)[0]["name"] == b"a99.png"
    assert [r["name"].decode() for r in first] == sorted(p.name for p in own.glob("r*_*.png"))


def test_old_records_stay_for_another_process_and_go_after_it(own):
    home = Path(open_database("folder", path=own).builder.data_dir).with_name(".snapshots")
    (old,) = home.iterdir()
    with snapshots._held.pop(old) as held:  # the child inherits its lock
        wait = [sys.executable, "-S", "-c", "input()"]
        reader = subprocess.Popen(wait, stdin=subprocess.PIPE, pass_fds=[held.fileno()])
    with reader:
        add_a_first_row(own)
        open_database("folder", path=own)
        kept = list(old.glob("*array_record*"))
        reader.kill()
    assert kept
    open_database("folder", path=own)
    assert len(list(home.iterdir())) == 1
    assert not old.exists()


def test_a_released_dataset_opens_from_a_folder_that_is_not_ours(tmp_path, monkeypatch):
    builders()
    folder = shutil.copytree(FIXTURES / "format_1/prepared", tmp_path / "prepared")
    before = set(folder.rglob("*"))
    monkeypatch.setattr(os, "access", lambda path, mode: False)
    assert tfds.data_source("folder", split="images", data_dir=folder)[0]["score"] == 75
    assert set(folder.rglob("*")) == before


@pytest.mark.parametrize("name", ["metadata.json", "dataset_info.json"])
def test_a_damaged_description_is_made_again(own, name):
    first = open_database("folder", path=own)
    Path(first.builder.data_dir, name).write_text("{")
    assert open_database("folder", path=own).fingerprint == first.fingerprint


def test_names_that_are_not_utf8(own, tmp_path, monkeypatch):
    odd = os.fsdecode(b"caf\xe9")
    (outer := tmp_path / "outer").mkdir()
    own.rename(outer / odd)
    assert open_database("folder", path=outer).names[0] == f"{odd}/r0_blur_1.png"
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path / odd))
    with pytest.raises(UserError, match=r"not UTF-8\. Set IQA_JAX_CACHE"):
        open_database("folder", path=outer)
