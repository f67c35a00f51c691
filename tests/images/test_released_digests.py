"""Release ddbfe52's runs on images whose decoding has been corrected since."""

import shutil
from pathlib import Path

import pytest

import iqa_jax
from iqa_jax.images.decoding import decoded, pixel_digest, released_digest
from tests.fixtures import make_digests
from tests.helpers import BACKBONES, FIXTURES, read_json

HOME = FIXTURES / "digests_ddbfe52"
RESULTS = read_json(HOME / "results.json")


@pytest.fixture(autouse=True)
def stored(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(HOME, tmp_path / "stored"))
    Path("resnet").symlink_to(BACKBONES / "resnet")


def test_former_digests_are_those_in_the_releases_card():
    own, former = {}, {}
    for path in Path("images").glob("*[0-9].*"):
        with decoded(path) as image:
            own[path.name], former[path.name] = pixel_digest(image), released_digest(path, image)
    assert len(set(own.values())) == 20
    assert all((digest is None) == name.startswith("plain") for name, digest in former.items())
    trained = {former[name] or own[name] for name in own if name not in RESULTS["tested"]}
    assert trained == set(iqa_jax.load("finished").card["seen"])


@pytest.mark.slow
def test_a_stopped_run_resumes_on_the_same_split(caplog):
    with caplog.at_level("INFO", "iqa_jax"):
        iqa_jax.train_and_evaluate(iqa_jax.load_config("gcn_mapper", RESULTS["keys"]), "stopped")
    assert "Resuming from step 3" in caplog.text
    assert make_digests.tested("stopped") == RESULTS["tested"]


@pytest.mark.slow
def test_a_checkpoint_knows_the_images_that_it_has_seen():
    assert make_digests.left_out() == RESULTS["left_out"] == 20 - len(RESULTS["tested"])
