"""A run that an earlier release began resumes with its command, though presets have changed."""

import json
import shutil
from pathlib import Path

import pytest

import iqa_jax
from iqa_jax.checkpoints.migrations import as_begun, stored_config
from iqa_jax.training.experiment import default_workdir
from tests.fixtures.make_format import KEYS
from tests.helpers import BACKBONES, FIXTURES, read_json, small_config

RELEASES = {name: read_json(FIXTURES / f"configs_{name}.json") for name in ("a143bd7", "ddbfe52")}
RELEASED = RELEASES["a143bd7"]


def begin(folder, stored):
    Path(folder, "split_0/checkpoints/1").mkdir(parents=True)
    Path(folder, "config.json").write_text(json.dumps(stored))
    return Path(folder)


@pytest.mark.parametrize(("release", "name"), [(r, name) for r in RELEASES for name in RELEASES[r]])
def test_each_preset_returns_to_what_the_release_ran_and_finds_its_folder(
    release, name, tmp_path, monkeypatch
):
    config, stored = iqa_jax.load_config(name), RELEASES[release][name]
    resumed, _ = as_begun(config, stored)
    assert stored_config(resumed.to_dict()).to_dict() == stored_config(stored).to_dict()
    monkeypatch.chdir(tmp_path)
    folder = begin(f"runs/{config.method}-{config.data.name}-0a1b2c", stored)
    assert default_workdir(config) == folder
    assert default_workdir(iqa_jax.load_config(name, {"seed": 1})) != folder


def test_only_the_presets_own_changes_are_undone():
    def backbone(stored, **keys):
        return as_begun(iqa_jax.load_config("gcn_mapper:paper", keys), stored)[0].backbone.name

    first = RELEASED["gcn_mapper:paper"]
    chosen_today = iqa_jax.load_config("gcn_mapper:paper", {"backbone.name": "resnet50"})
    assert backbone(first) == "resnet50"
    assert backbone(first, **{"backbone.name": "resnet18"}) == "resnet18"
    assert backbone(chosen_today.to_dict()) == "resnet50_tv"


def test_a_key_that_changed_in_two_editions_returns_to_each_ones_value(monkeypatch):
    changes = {2: (4, 8), 3: (8, 16)}
    migrations = {k: {"gcn_mapper:quick": {"model.hidden": v}} for k, v in changes.items()}
    monkeypatch.setattr("iqa_jax.checkpoints.migrations.MIGRATIONS", migrations)
    today = iqa_jax.load_config("gcn_mapper", {"edition": 3})
    for edition, hidden in ((1, 4), (2, 8), (3, 16)):
        stored = iqa_jax.load_config("gcn_mapper", {"edition": edition, "model.hidden": hidden})
        assert as_begun(today, stored.to_dict())[0].to_dict() == stored.to_dict()


def test_a_further_database_needs_its_name():
    with pytest.raises(iqa_jax.UserError, match=r"--config.data2.name=folder"):
        iqa_jax.load_config("dcq", {"data2.path": "photos"})
    assert iqa_jax.load_config("dcq", {"data2.path": "a", "data2.name": "folder"}).data2.path == "a"


@pytest.mark.slow
def test_a_stopped_run_keeps_its_preset_and_backbone_each_time_it_resumes(
    tmp_path, monkeypatch, caplog
):
    monkeypatch.chdir(shutil.copytree(FIXTURES / "format_1", tmp_path / "stored"))
    shutil.copytree(BACKBONES / "resnet", "resnet")
    unread = {"image_mean": [0.1] * 3, "image_std": [0.9] * 3}  # by the first release
    Path("resnet/preprocessor_config.json").write_text(json.dumps(unread))
    revised = {"gcn_mapper:quick": {"model.hidden": (16, 4)}}
    monkeypatch.setattr("iqa_jax.checkpoints.migrations.MIGRATIONS", {2: revised})
    config = small_config("images", backbone__name="resnet", edition=2, model__hidden=4, **KEYS)
    for _ in range(2):
        found = iqa_jax.train_and_evaluate(config, "stopped")
        assert found["rmse"] == pytest.approx(read_json("finished/metrics.json")["rmse"], abs=0.02)
    assert "keeps model.hidden=16" in caplog.text
    assert config.model.hidden == 4
