"""What an earlier release stored still opens, and a checkpoint is only data."""

import json
import pickle
import shutil

import numpy as np
import pytest
import tensorflow_datasets as tfds

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.databases.database import builders
from tests.fixtures.make_format import CHILD, KEYS, scores
from tests.helpers import BACKBONES, FIXTURES, read_json, small_config


@pytest.fixture(params=range(1, checkpoints.FORMAT + 1))
def stored(request, tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / f"format_{request.param}", tmp_path / "stored")
    monkeypatch.chdir(folder)
    return folder


def check_scores(workdir):
    np.testing.assert_allclose(scores(workdir), read_json("scores.json"), atol=0.02)


def edit_card(workdir, change):
    (path,) = workdir.glob("split_0/checkpoints/*/_CHECKPOINT_METADATA")
    content = read_json(path)
    change(content["custom_metadata"])
    path.write_text(json.dumps(content))


@pytest.mark.slow
def test_a_checkpoint_scores_without_its_data_and_without_pickle(stored, monkeypatch):
    shutil.rmtree("images")
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.delattr(pickle, name)
    check_scores("finished")


@pytest.mark.slow
def test_a_stopped_run_resumes(stored):
    (stored / "resnet").symlink_to(BACKBONES / "resnet")
    iqa_jax.train_and_evaluate(small_config("images", backbone__name="resnet", **KEYS), "stopped")
    check_scores("stopped")


@pytest.mark.slow
@pytest.mark.parametrize("stored", range(2, checkpoints.FORMAT + 1), indirect=True)
def test_a_stopped_run_knows_its_parent_in_another_place(stored):
    (stored / "resnet").symlink_to(BACKBONES / "resnet")
    shutil.move("finished", "moved")
    with pytest.raises(iqa_jax.UserError, match="init"):
        iqa_jax.train_and_evaluate(small_config("images", **CHILD | {"init": "stopped"}), "child")
    iqa_jax.train_and_evaluate(small_config("images", **CHILD | {"init": "moved"}), "child")
    np.testing.assert_allclose(scores("child"), read_json("later.json")["child"], atol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("stored", range(2, checkpoints.FORMAT + 1), indirect=True)
def test_folds_give_their_final_model_and_its_held_out_errors(stored):
    results = read_json("later.json")
    np.testing.assert_allclose(scores("folds"), results["folds"], atol=0.02)
    assert iqa_jax.load("folds").card["held_out"]["errors"] == results["errors"]


def test_a_prepared_dataset_opens(stored):
    builders()
    records = tfds.data_source("folder", split="images", data_dir="prepared", download=False)
    assert (len(records), records[0]["score"]) == (12, 75)
    assert records[0]["image"] == (stored / "images/r0_blur_1.png").read_bytes()


def test_a_newer_format_is_refused(stored):
    edit_card(stored / "finished", lambda card: card.update(format=99))
    with pytest.raises(iqa_jax.UserError, match=r"format 99.*Upgrade"):
        iqa_jax.load("finished")


def test_a_checkpoint_cannot_name_code(stored):
    edit_card(stored / "finished", lambda card: card["config"].update(method="glove"))
    with pytest.raises(iqa_jax.UserError, match="Unknown method"):
        iqa_jax.load("finished")
