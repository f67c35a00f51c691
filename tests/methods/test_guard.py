"""Training a guard, on tiny networks. `test_shipped` holds what the real one achieves."""

import numpy as np
import pytest
from PIL import Image
from skimage import data

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.databases.database import open_database
from iqa_jax.databases.generated import local
from iqa_jax.models.faults import FAULTS
from iqa_jax.models.guard import SIGNS, Verdict
from iqa_jax.scoring import shipped
from iqa_jax.training.guarding import add_guard
from tests.helpers import BACKBONES, picture, read_csv, small_config, tiny_config

pytestmark = pytest.mark.slow
DINO = str(BACKBONES / "dinov2")


@pytest.fixture(scope="module")
def photos(tmp_path_factory):
    folder = tmp_path_factory.mktemp("photos")
    for photo in (data.coffee, data.astronaut):
        Image.fromarray(photo()).reduce(4).save(folder / f"{photo.__name__}.png")
    return folder


def guard_config(rated, photos, **keys):
    others = {f"data{number}__name": "" for number in range(2, 7)}
    keys = {"backbone__name": DINO, "data7__path": photos, "protocol__validation": 0} | keys
    return small_config(rated, "guard", **others | keys)


@pytest.fixture(scope="module")
def runs(rated, photos, tmp_path_factory):
    """A ridge model on one backbone, a guard for it, and a ridge model on two."""
    folder = tmp_path_factory.mktemp("runs")
    keys = {"max_steps": 4, "data4__name": "everyday", "data4__path": photos, "data4__per_photo": 2}
    for name, more in (("one", {"backbone__name": DINO}), ("two", {})):
        iqa_jax.train_and_evaluate(tiny_config(rated, "ridge", **keys | more), folder / name)
    config = guard_config(rated, photos, init=folder / "one", model__sign_strength=1e-4)
    iqa_jax.train_and_evaluate(config, folder / "guard")
    return folder


def test_each_photo_has_each_change_and_each_change_shows(photos):
    database = open_database("local_damage", path=photos)
    kinds = database.column("distortion")[: len(database)]
    assert database.proxy and len(set(database.digests[: len(database)])) == len(database) == 40
    assert {"soft_subject", "soft_ground", "watermark", "corrupt", "small_copy"} < set(kinds)
    assert (database.labels().mos[: len(database)][kinds != ""] < 0.8).all()


@pytest.mark.parametrize("seed", range(3))
def test_silent_corruption_shows_and_a_graded_photo_keeps_its_top(seed):
    photo = Image.fromarray(data.coffee())
    broken = local.corrupt(photo, np.random.default_rng(seed), (12, 255), silent=True)
    graded = local.graded(photo, np.random.default_rng(seed))
    for changed in (broken, graded):
        gaps = np.abs(np.asarray(changed, int) - np.asarray(photo))
        assert gaps[-20:].mean() > 2 * gaps[:20].mean()


@pytest.mark.parametrize("sign", SIGNS)
def test_a_sign_keeps_the_order_of_scores_and_costs_a_poor_picture_too(sign):
    mos, zeros = np.linspace(0, 1, 21), np.zeros(21)
    signs = dict.fromkeys(SIGNS, zeros) | {sign: zeros + 1}
    lowered = Verdict(zeros, signs, ceiling=0.5 * mos - 0.04, nudge=zeros).score(mos.copy())
    assert (np.diff(lowered) > 0).all() and (lowered < mos - 0.05).all()


def test_the_guarded_model_keeps_its_arrays(runs):
    before, after = (shipped.open_model(str(runs / name))[1] for name in ("one", "guard"))
    for name in before:
        if name.startswith("head."):
            np.testing.assert_array_equal(after[name], before[name], name)


def test_a_guard_moves_to_a_model_with_a_further_backbone(runs, photos, tmp_path):
    add_guard(str(runs / "two"), str(runs / "guard"), str(tmp_path / "both"))
    plain, guarded = iqa_jax.load(runs / "two"), iqa_jax.load(tmp_path / "both")
    assert (plain.faults, guarded.faults) == (FAULTS, (*FAULTS, "blank", "watermark", "corrupt"))
    database = open_database("local_damage", path=photos)
    kinds = database.column("distortion")[: len(database)].tolist()
    for kind, score in zip(kinds, guarded.score(map(database.__getitem__, range(40))), strict=True):
        named = {"watermark", "corrupt"} & score.noticeable.keys()
        assert named == {kind} & {"watermark", "corrupt"}
    (white,) = guarded.score(Image.new("RGB", (90, 70), "white"))
    assert white.fault == "blank" and white.mos < 20

    picture().save(path := tmp_path / "a.png")
    words = ["score", str(path), "--checkpoint", str(tmp_path / "both"), "--explain"]
    words += ["--output", str(tmp_path / "a.csv")]
    assert main(words) == main([*words, "--resume"]) == 0
    (row,) = read_csv(tmp_path / "a.csv")
    assert list(row)[9:] == ["fault", *guarded.faults]


def test_mistakes_are_refused(runs, rated, photos, tmp_path):
    with pytest.raises(iqa_jax.UserError, match="a run of the config 'guard'"):
        add_guard(str(runs / "guard"), str(runs / "two"), str(tmp_path / "a"))
    with pytest.raises(iqa_jax.UserError, match="other features"):
        add_guard("fast-2", str(runs / "guard"), str(tmp_path / "a"))
    for match, keys in {
        "Set init": {"init": ""},
        "local_damage": {"init": runs / "one", "data7__name": ""},
    }.items():
        with pytest.raises(iqa_jax.UserError, match=match):
            iqa_jax.train_and_evaluate(guard_config(rated, photos, **keys), tmp_path / match)
