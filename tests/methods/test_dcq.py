import numpy as np
import pytest

import iqa_jax
from iqa_jax.methods.score_loss import score_terms
from iqa_jax.models.prediction import Prediction
from tests.helpers import BACKBONES, abstract_model, parameters, picture, small_config

HOSTS = {
    "resnet50": {},
    "vgg16": {"backbone__name": BACKBONES / "vgg"},
    "paper": {
        "backbone__name": BACKBONES / "vgg",
        "model__width": 8,
        "model__second_stream": "random",
    },
    "cnniqa": {"backbone__name": "", "model__width": 128, "model__dropout": 0, "views__size": 16},
    "hyper_iqa": {"model__width": 16},
    "maniqa": {
        "backbone__name": BACKBONES / "vit",
        "model__width": 32,
        "model__dropout": 0,
        "optimizer__learning_rate": 0.0005,
    },
}


# ViT-B/8; channel attention; and in each stage a 1x1 layer, four Swin blocks and two 3x3 layers.
MANIQA = 85.8e6 + 12 * 784**2 + 3072 * 768 + 768 * 384
MANIQA += sum(4 * (4 * w**2 + 2 * w * 768) + 18 * w**2 for w in (768, 384)) + 2 * 384**2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("preset", "count"),
    [
        ("paper", 15_311_345),
        ("cnniqa", 50 * (49 + 1) + 800 * (100 + 1) + 800 * (800 + 1) + 801),
        ("hyper_iqa", 27_375_369),
        ("maniqa", pytest.approx(MANIQA, rel=0.002)),
    ],
)
def test_published_sizes(preset, count):
    assert parameters(abstract_model(f"dcq:{preset}")) == count


def test_each_term_is_switchable_in_any_method():
    config = iqa_jax.load_config("graph_iqa", {"loss.score": "dcq", "loss.dcq.qdc": 0})
    terms = score_terms(config.loss, Prediction(np.array([0.1, 0.4])), np.array([0.2, 0.4]))
    assert {name: float(x) for name, x in terms.items()} == pytest.approx(
        {"mse": 0.5, "qdc": 0, "qac": -1.5}
    )


@pytest.mark.slow
@pytest.mark.parametrize("preset", HOSTS)
def test_a_small_host_overfits_16_images_and_restores(preset, tmp_path):
    folder, names = tmp_path, [f"{seed}.png" for seed in range(16)]
    for seed, name in enumerate(names):
        picture(seed, size=(16, 16)).save(folder / name)
    scores = np.random.RandomState(0).permutation(16) * 4 + 20  # nothing to generalise from
    (folder / "labels.csv").write_text("".join(map("{},{}\n".format, names, scores)))
    views = {"views__whole": True, "views__crops": 0, "views__flip": False}
    protocol = {"splits": 1, "protocol__test": 0, "protocol__validation": 0, "batch_size": 16}
    steps = {"max_steps": 200, "optimizer__learning_rate": 0.01, "optimizer__warmup": 0.1}
    config = small_config(folder, f"dcq:{preset}", **views | protocol | steps | HOSTS[preset])
    iqa_jax.train_and_evaluate(config, tmp_path / "run")
    found = iqa_jax.load(tmp_path / "run").score([folder / name for name in names])
    assert np.corrcoef([score.mos for score in found], scores)[0, 1] > 0.95


@pytest.mark.slow
def test_the_second_stream_is_pretrained_and_taken_over(rated, tmp_path):
    keys = {"max_steps": 2, "splits": 1, "model__width": 8}
    with pytest.raises(iqa_jax.UserError, match="second stream needs weights"):
        iqa_jax.train_and_evaluate(small_config(rated, "dcq:paper", **keys), tmp_path / "none")
    first = small_config(rated, "dcq:second_stream", **keys, backbone__name="")
    iqa_jax.train_and_evaluate(first, tmp_path / "first")
    keys |= {"init": tmp_path / "first", "optimizer__learning_rate": 0}
    iqa_jax.train_and_evaluate(small_config(rated, "dcq:paper", **keys), tmp_path / "second")
    before, after = (iqa_jax.checkpoints.open_model(tmp_path / n)[1] for n in ("first", "second"))
    name = "encoder.second_stream.convs.0.kernel"
    np.testing.assert_array_equal(before[name], after[name])
