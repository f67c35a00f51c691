"""The shipped models, on photos that they have not seen."""

import jax
import numpy as np
import onnxruntime
import pytest
from PIL import Image, ImageFilter
from skimage import data

import iqa_jax
from benchmarks import junk
from benchmarks.monotonicity import DAMAGE, HARMLESS, documents
from iqa_jax.checkpoints.migrations import stored_config
from iqa_jax.cli import main
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.scoring import shipped
from iqa_jax.scoring.export import exported
from iqa_jax.scoring.heat_map import quality_map
from iqa_jax.training.parents import Parent
from iqa_jax.training.warm_start import warm_start
from tests.helpers import ROOT, flags, read_json

pytestmark = [pytest.mark.slow, pytest.mark.network]


@pytest.fixture(scope="module")
def fast():
    return iqa_jax.load("fast", precision="float32")


@pytest.fixture(scope="module")
def photo():
    return Image.fromarray(data.coffee())


@pytest.mark.parametrize("name", shipped.SHIPPED)
def test_each_is_small_and_is_its_committed_recipe_on_a_pinned_backbone(name):
    files = [
        path for path in (ROOT / "iqa_jax/scoring/shipped" / name).rglob("*") if path.is_file()
    ]
    assert sum(path.stat().st_size for path in files) < 20e6
    assert not any(b"/checkpoints/" in path.read_bytes() for path in files)  # a machine's path
    card, _ = shipped.open_model(name)
    method = {"1": "blend", "2": "ridge", "3": "ridge"}[name[-1]]
    preset = name if name.endswith("3") else name[:-2]
    recipe = iqa_jax.load_config(f"{method}:{preset}", {"protocol.test": 0})
    if name.endswith("3"):
        recipe.model.guard = True
        guard = stored_config(card["guard"]["config"])
        assert guard.to_dict() == iqa_jax.load_config("guard").to_dict()
    recipe.protocol.near_duplicates = card["config"]["protocol"].get("near_duplicates", False)
    assert stored_config(card["config"]).to_dict() == recipe.to_dict()
    assert Preprocessing(**card["preprocessing"]) == Preprocessing(**recipe.views)
    assert all(len(hub.partition("@")[2]) == 40 for hub in card["backbone"]["hub"].split("+"))


def test_the_default_needs_no_arguments(photo):
    scorer = iqa_jax.load()
    good, bad = scorer.score([photo, photo.filter(ImageFilter.GaussianBlur(5))])
    assert scorer.scale == (0, 100)
    assert good.mos > 60 and bad.mos < 40
    for score in (good, bad):
        assert score.mos == pytest.approx(np.dot(score.distribution, [10, 30, 50, 70, 90]), 1e-5)
        assert 10 < score.sos < 25


@pytest.mark.parametrize("kind", DAMAGE)
def test_the_score_falls_with_damage_and_names_it(fast, kind):
    (damage, strengths), photo = DAMAGE[kind], Image.fromarray(data.astronaut())
    scores = fast.score([photo, damage(photo, strengths[2]), damage(photo, strengths[4])])
    assert (np.diff([score.mos for score in scores]) < -2).all()
    assert (scores[0].fault, scores[2].fault) == (None, kind)


@pytest.mark.parametrize("change", HARMLESS)
def test_a_harmless_change_costs_little(fast, photo, change):
    before, after = fast.score([photo, HARMLESS[change](photo)])
    assert after.mos == pytest.approx(before.mos, abs=8 if change == "black and white" else 3)


def test_a_clean_document_is_good_and_damage_lowers_it(fast):
    (page,) = documents(1)
    damaged = [damage(page, strengths[3]) for damage, strengths in list(DAMAGE.values())[:4]]
    clean, *others = (score.mos for score in fast.score([page, *damaged]))
    assert clean > 60 and max(others) < clean - 10


def test_an_empty_frame_is_bad_and_blank_and_a_sparse_picture_is_not(fast, photo):
    for score in fast.score(junk.flat()[:4] + junk.nearly_flat()[::5]):
        assert score.mos < 20 and score.fault == "blank"
    page, logo, *others = fast.score(junk.sparse([photo])[:4])
    assert not any(score.faults["blank"] for score in (page, logo, *others))
    assert logo.faults["watermark"] == 0


def test_captions_misplaced_focus_copies_and_watermarks_do_not_fool_it(fast):
    made = junk.versions(Image.fromarray(data.astronaut()), 0)
    del made["zeros"], made["garbage"]
    found = dict(zip(made, fast.score(list(made.values())), strict=True))
    mos = {name: score.mos for name, score in found.items()}
    assert max(mos["caption"], mos["sticker"]) <= mos["blurred"] + 4
    assert mos["soft subject"] < min(mos["original"] - 10, mos["soft ground"])
    assert mos["original"] > mos["copy 384"] > mos["copy 256"] > mos["copy 128"]
    assert max(mos["tiled"], mos["single"]) < mos["original"] - 4
    assert found["tiled"].fault == "watermark" and found["original"].fault is None


def test_native_sees_damage_that_the_usual_size_hides(fast, photo):
    large = Image.fromarray(np.tile(photo, (6, 5, 1)))
    pair = [large, DAMAGE["compression"][0](large, 10)]
    native = iqa_jax.load("fast", precision="float32", viewing_size="native")
    (usual,), (close,) = (np.diff([s.mos for s in model.score(pair)]) for model in (fast, native))
    assert close < -10 and close < usual - 5


def test_the_map_finds_a_noisy_quarter_and_spares_a_clear_sky(fast, photo):
    pixels, corner = np.array(photo.crop((0, -112, 560, 400))), np.s_[256:, 280:]
    pixels[:230] = np.linspace((90, 140, 230), (150, 190, 240), 230)[:, None]
    pixels[corner] = DAMAGE["noise"][0](Image.fromarray(pixels[corner]), 45)
    _, scores = quality_map(fast, pixels)
    sky, clean, noisy = scores[:30].mean(), scores[400:, :80].mean(), scores[400:, 480:].mean()
    assert noisy < clean - 10 and sky > clean - 10


@pytest.mark.parametrize("half", [np.s_[:, :150], np.s_[100:]])
def test_the_map_shows_a_blurred_half(photo, half, tmp_path):
    small = photo.reduce(2)
    pixels, blurred = np.array(small), np.zeros((200, 300), bool)
    pixels[half], blurred[half] = np.asarray(small.filter(ImageFilter.GaussianBlur(3)))[half], True
    Image.fromarray(pixels).save(path := tmp_path / "half.png")
    words = ["map", str(path), "--checkpoint", "fast", "--output", str(tmp_path / "map.npy")]
    assert main(words) == 0
    scores = np.load(tmp_path / "map.npy")
    assert np.mean((scores < np.median(scores)) == blurred) > 0.85


def test_onnx_runtime_agrees(fast, photo):
    pixels = np.asarray(photo.resize((900, 601)))
    session = onnxruntime.InferenceSession(exported(fast, ".onnx", (1, 601, 900)))
    mos, sos, _ = session.run(None, {"images": pixels[None]})
    (score,) = fast.score([pixels])
    np.testing.assert_allclose([mos[0], sos[0]], [score.mos, score.sos], atol=0.1)


def test_a_step_along_the_gradient_raises_the_score(fast, photo):
    ascend = jax.jit(jax.value_and_grad(fast.apply))
    image = np.asarray(photo.reduce(2), np.float32) / 255
    before, slope = ascend(image)
    assert ascend(image + np.sign(slope) / 2550)[0] > before + 0.5
    for grey in (0, 0.5, 1):
        assert np.isfinite(ascend(np.full_like(image, grey))[1]).all()


def test_adapting_learns_another_taste(fast, photo, tmp_path):
    """This rater likes black and white, and rates on a scale of 1 to 5."""
    rng, rows = np.random.default_rng(0), ["image,mos"]
    for index in range(24):
        (x, y), (mode, mos) = rng.integers(170, size=2), [("RGB", 1.5), ("L", 4.5)][index % 2]
        photo.crop((x, y, x + 224, y + 224)).convert(mode).save(tmp_path / f"{index}.png")
        rows.append(f"{index}.png,{mos}")
    (tmp_path / "labels.csv").write_text("\n".join(rows))
    keys = {"data.path": tmp_path, "protocol.test": 0.3, "batch_size": 8, "max_steps": 100}
    words = ["train", "--config", "adapt:fast", "--workdir", str(tmp_path / "run"), *flags(keys)]
    assert main(words) == 0
    assert read_json(tmp_path / "run/metrics.json")["plcc"] > 0.7
    adapted, pair = iqa_jax.load(tmp_path / "run"), [photo, photo.convert("L")]
    assert adapted.scale == (1, 5)
    (before,), (after,) = (np.diff([s.mos for s in model.score(pair)]) for model in (fast, adapted))
    assert before < 2 and after > 0.5


def test_a_plain_name_as_init_means_the_newest_model_that_fits():
    for name, newest in (("fast-1", "fast-1"), ("fast-2", "fast-3"), ("fast-3", "fast-3")):
        own, expected = (shipped.open_model(model)[1] for model in (name, newest))
        inherited = warm_start(Parent("init", "fast"), 0, own, leaks=lambda seen: 0).arrays
        key = "head.selection.mean"
        np.testing.assert_array_equal(inherited[key], expected[key])
