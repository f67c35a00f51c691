"""The data, checkpoints and scorer that a user's own loop works with."""

import numpy as np
import pytest
from flax import nnx
from PIL import Image

import iqa_jax
from iqa_jax import models
from iqa_jax.training import trainer
from tests.helpers import BACKBONES, picture, read_csv, read_json, small_config, tiny_config
from tests.test_docs import blocks


@pytest.mark.slow
def test_the_batches_are_those_that_the_trainer_sees(rated, tmp_path, monkeypatch):
    seen, batches = [], trainer.training_batches

    def spy(*arguments, **options):
        seen[:] = batches(*arguments, **options)
        yield from seen

    monkeypatch.setattr(trainer, "training_batches", spy)
    config = tiny_config(rated, "dfss", splits=2, max_steps=3, seed=5)  # it has a sampler
    iqa_jax.train_and_evaluate(config, tmp_path)
    ours = iqa_jax.load_batches("folder", split=1, config=config, path=rated)
    assert len(ours) == 3
    for batch, theirs in zip(ours, seen, strict=True):
        np.testing.assert_array_equal(batch.views, theirs.inputs / np.float32(255))
        np.testing.assert_array_equal(batch.labels.mos, theirs.labels.mos)
    np.testing.assert_array_equal(next(iter(ours[2:])).views, ours[2].views)

    test = iqa_jax.load_batches("folder", "test", split=1, config=config, batch_size=5, path=rated)
    assert test.names.tolist() == read_json(tmp_path / "split_1/images.json")["test"]
    model, forward = iqa_jax.load(tmp_path / "split_1").model, nnx.jit(models.Model.__call__)
    found = np.concatenate([forward(model, batch.views, batch.mask).mos for batch in test])
    expected = [
        float(r["mos"]) for r in read_csv(tmp_path / "predictions.csv") if r["split"] == "1"
    ]
    np.testing.assert_allclose(test.scale.from_unit(found), expected, atol=1e-3)


def test_images_with_fewer_tiles_are_padded(tmp_path):
    for number in range(10):
        picture(number, (8 * (number + 1), 8)).save(tmp_path / f"{number}.png")
    (tmp_path / "labels.csv").write_text("".join(f"{n}.png,{10 * n + 5}\n" for n in range(10)))
    tiles = iqa_jax.Preprocessing(8, whole=False, crops=-1, train_crops=1)
    (batch,) = test = iqa_jax.load_batches("folder", "test", views=tiles, path=tmp_path)
    for name, views, mask in zip(test.names, batch.views, batch.mask, strict=True):
        pixels = np.asarray(Image.open(tmp_path / name))
        np.testing.assert_allclose(np.hstack(views[mask]), pixels / 255, atol=1e-6)
    assert not batch.mask.all()
    with pytest.raises(iqa_jax.UserError, match=r"no validation part.*protocol\.validation"):
        iqa_jax.load_batches("folder", "validation", path=tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("mode", ["tuned", "cached"])
def test_orbax_and_flax_alone_restore_a_run_into_a_public_module(mode, rated, tmp_path):
    """By the manual's own function. A cached run's head goes onto the published backbone."""
    keys = {"backbone__mode": mode, "model__attention": True, "max_steps": 3}
    iqa_jax.train_and_evaluate(small_config(rated, **keys), tmp_path)
    (code,) = (code for code in blocks("docs/library.md", "python") if "def restore" in code)
    exec(code, names := {})
    assert "iqa_jax" not in code

    pooling = models.Pooling(("average", "second_order"), stages=0, standardize=True, overviews=1)
    backbone, rngs = iqa_jax.load_backbone(BACKBONES / "resnet"), nnx.Rngs(1)
    model = models.LabelMapperNetwork(
        backbone, np.eye(5), pooling=pooling, hidden_features=16, feature_length=0, rngs=rngs
    )
    folder = tmp_path / "split_0/checkpoints/3"
    names["restore"](*((model, folder) if mode == "tuned" else (model.head, folder, "head.")))
    model.eval()

    scorer = iqa_jax.load(tmp_path)
    (expected,) = scorer.score(picture())
    views = scorer.preprocessing(picture())[None] / np.float32(255)
    found = nnx.jit(models.Model.__call__)(model, views)
    np.testing.assert_allclose(found.distribution[0], expected.distribution, atol=1e-5)
    with pytest.raises(KeyError):
        names["restore"](models.GatedMemoryGCN(8, width=4, rngs=rngs), folder)


def test_a_scorer_of_ones_own_module_keeps_a_copy_in_evaluation_mode():
    class Brightness(nnx.Module):
        def __init__(self):
            self.gain, self.dropout = nnx.Param(np.float32(1)), nnx.Dropout(0.5, rngs=nnx.Rngs(0))

        def __call__(self, images):
            return self.gain[...] * self.dropout(images).mean((1, 2, 3))

    model, views = models.Model(Brightness()), iqa_jax.Preprocessing(8, crops=2)
    scorer = iqa_jax.Scorer.from_model(model, views, scale=(1, 5))
    model.encoder.gain.set_value(np.float32(0))
    grey = Image.new("RGB", (20, 12), (51, 51, 51))
    assert scorer.score(grey)[0].mos == pytest.approx(1 + 4 * 0.2)
    assert scorer.apply(np.asarray(grey) / 255) == pytest.approx(1 + 4 * 0.2, abs=1e-4)
    assert scorer.model.encoder.dropout.deterministic and not model.encoder.dropout.deterministic
    with pytest.raises(iqa_jax.UserError, match=r"Model\(your_module\)"):
        iqa_jax.Scorer.from_model(Brightness(), views)
