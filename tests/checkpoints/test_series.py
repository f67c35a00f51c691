"""Which checkpoint a location means."""

import json

import numpy as np
import pytest
from etils import epath

from iqa_jax import checkpoints
from iqa_jax.checkpoints import single
from iqa_jax.checkpoints.series import open_model


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    """Each checkpoint's only array is its step."""
    folder = epath.Path(tmp_path_factory.mktemp("run"))
    for split, step in [(0, 9), (0, 10), (1, 3)]:
        progress = {"step": step, "finished": step == 10}
        card = {"progress": progress, "config": {"protocol": {"name": "random"}}}
        path = folder / f"split_{split}/checkpoints/{step}"
        checkpoints.save(path, card, {"model": {"step": np.array([step])}})
    return folder


@pytest.mark.parametrize(
    ("place", "split", "step", "warned"),
    [
        ("", 0, 10, False),
        ("", 1, 3, True),
        ("", 2, 10, False),
        ("split_1", 0, 3, True),
        ("split_0/checkpoints/9", 0, 9, False),
    ],
)
def test_a_location_means_its_splits_latest_step(run, place, split, step, warned, caplog):
    assert open_model(str(run / place), split)[1]["step"].tolist() == [step]
    assert ("unfinished run" in caplog.text) == warned


def test_arrays_that_are_not_those_saved_are_damage(tmp_path):
    checkpoints.save(path := epath.Path(tmp_path / "1"), {}, {"model": {"w": np.zeros(2)}})
    stored = json.loads((path / single.CARD).read_text())
    stored["custom_metadata"]["checksums"]["model"] = checkpoints.digest({"w": np.ones(2)})
    (path / single.CARD).write_text(json.dumps(stored))
    with pytest.raises(single.DamagedError, match="checksum"):
        checkpoints.load(path, ("model",))
