"""A database of one's own: registered in code, or through an entry point."""

import itertools
import subprocess
import sys

import numpy as np
import pytest

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.databases import Builder, Entry, Listing, Scale, database
from iqa_jax.databases.database import open_database, register_database
from iqa_jax.errors import UserError
from iqa_jax.training.studies.files import read_study
from iqa_jax.training.studies.plans import Setting, find_paths, plan
from tests.helpers import flags, read_json, small

PLUGIN = """
import csv

from iqa_jax.databases import Builder, Entry, Listing, Scale


class {0}(Builder):
    SUMMARY = "Our own lab's pictures."

    def list_entries(self, files):
        rows = csv.DictReader(files.labels("labels.csv").read().decode().splitlines())
        entries = [
            Entry(row["image"], files.image(row["image"]), row["mos"], reference=row["reference"])
            for row in rows
        ]
        return Listing(entries, Scale(0, 100))
"""
_NUMBERS = itertools.count()  # TFDS takes each name only once in a process


@pytest.fixture(autouse=True)
def registered(monkeypatch):
    monkeypatch.setattr(database._REGISTERED, "_added", {})


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a package with an entry point, and returns the name of both."""

    def install(source=PLUGIN, entry=None):
        name = f"lab{next(_NUMBERS)}"
        (site := tmp_path / name).mkdir()
        (site / f"{name}.py").write_text(source.format(name.title()))
        (info := site / f"{name}-1.dist-info").mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1\n")
        points = f"[iqa_jax.databases]\n{entry or name} = {name}:{name.title()}\n"
        (info / "entry_points.txt").write_text(points)
        monkeypatch.syspath_prepend(site)
        return name

    return install


def own_builder(entries):
    def list_entries(self, files):
        return Listing(entries(self, files), Scale.of_grades(1, 5))

    members = {"list_entries": list_entries, "OPTIONS": ("path", "grade")}
    return register_database(type(f"Own{next(_NUMBERS)}", (Builder,), members))


def test_a_registered_builder_takes_its_own_options_and_numpys_numbers(rated):
    def entries(self, files):
        grade, votes = np.float32(self.options["grade"]), np.array([0, 1, 2, 0, 0])
        return [Entry("a", files.image("R0"), grade, histogram=votes, votes=votes.sum())]

    opened = open_database(own_builder(entries).name, path=rated, grade=2.5)
    assert (opened.column("score").tolist(), opened.votes.tolist()) == ([2.5], [3])
    assert opened[0] == (rated / "r0.png").read_bytes()


@pytest.mark.parametrize(
    ("fields", "message"),
    [(None, "lists no images"), ({}, "its score is nan"), ({"score": 1, "split": "val"}, "'val'")],
)
def test_a_faulty_listing_is_refused(rated, fields, message):
    def entries(self, files):
        return [] if fields is None else [Entry("a", files.image("r0"), **fields)]

    with pytest.raises(UserError, match=message):
        open_database(own_builder(entries).name, path=rated)


@pytest.mark.parametrize("wrong", [Builder, dict, "lab"])
def test_only_a_builder_can_be_registered(wrong):
    with pytest.raises(UserError, match=r"extends iqa_jax\.databases\.Builder"):
        register_database(wrong)


def test_an_unknown_name_says_how_to_register_it():
    with pytest.raises(UserError, match=r"register_database.*'iqa_jax\.databases'"):
        open_database("ours")


@pytest.mark.slow
def test_an_entry_point_serves_the_commands(install, rated, workdir, tmp_path, capsys):
    name = install()
    open_database("folder", path=rated)
    assert name not in sys.modules
    run = ["--config", "gcn_mapper", "--workdir", str(tmp_path / "run")]
    assert main(["train", *run, *flags(small(rated, data__name=name))]) == 0
    assert read_json(tmp_path / "run/metrics.json")["database"] == name
    assert main(["evaluate", "--dataset", name, f"--path={rated}", f"--checkpoint={workdir}"]) == 0
    (study := tmp_path / "study.toml").write_text(
        f'title = "Ours"\ndatabases = ["{name}"]\n[rows.A]\nconfig = "gcn_mapper"\n'
    )
    (cell,) = plan(read_study(str(study)), Setting(tmp_path, find_paths([f"{name}={rated}"])))
    assert (cell.run.config.data.name, cell.lacking) == (name, [])
    capsys.readouterr()
    assert main(["datasets"]) == main(["datasets", name]) == 0
    listed = capsys.readouterr().out
    assert f"{name:16}-         yes       Our own lab's pictures." in listed
    assert f"Prepared: 60 images from {rated}" in listed


def test_a_broken_entry_point_hides_no_other(install, capsys):
    broken, _ = install("import gone"), install(entry="other_name")
    assert main(["datasets"]) == 0
    listed = capsys.readouterr().out
    assert "live_challenge" in listed
    assert f"database '{broken}'" in listed
    assert "The entry point 'other_name' gives the database" in listed


def test_the_package_alone_does_not_import_tfds():
    code = "import sys, iqa_jax.databases; sys.exit('tensorflow_datasets' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(iqa_jax.databases, name) for name in iqa_jax.databases.__all__)
