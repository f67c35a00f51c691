"""BRISQUE and NIQE."""

import jax
import numpy as np
import onnxruntime
import pytest
from PIL import Image, ImageFilter
from scipy import stats
from skimage import data

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.models import brisque, niqe, scene_statistics
from iqa_jax.scoring.export import exported
from tests.helpers import FIXTURES, picture, read_csv

PYIQA = np.load(FIXTURES / "scene_statistics.npz")


@pytest.mark.parametrize(
    ("name", "features"),
    [
        ("brisque", lambda tiles: brisque.features_of(brisque.BRISQUEEncoder()(tiles))),
        ("niqe", lambda tiles: niqe.NIQEEncoder()(tiles)[:, :-1]),
    ],
)
def test_features_equal_pyiqas(name, features):
    """Its table of shapes has steps of 0.001."""
    ours = jax.jit(features)(PYIQA["tiles"] / np.float32(255))
    np.testing.assert_allclose(ours, PYIQA[name], rtol=3e-3, atol=1e-4)


@pytest.mark.slow
def test_the_fit_finds_the_shape_and_width_of_scipys_distribution():
    shapes = np.geomspace(0.2, 10, 40)
    variance = stats.gennorm.var(shapes)
    magnitude, half = stats.halfgennorm.mean(shapes), np.full(40, 0.5)
    moments = np.float32([magnitude, variance / 2, variance / 2, half, half]).T
    fit = jax.jit(scene_statistics.fit_asymmetric)(moments)
    np.testing.assert_allclose(fit.shape, shapes, rtol=2e-4)
    np.testing.assert_allclose(fit.width * fit.left, 1, rtol=1e-3)


@pytest.mark.slow
def test_the_distance_is_the_papers_without_flat_or_padded_tiles():
    rng = np.random.default_rng(0)
    mixing = rng.normal(size=(36, 36)) * np.geomspace(1e-3, 1, 36)
    clean, own = rng.normal(size=(300, 36)) @ mixing, rng.normal(0.5, 2, (20, 36)) @ mixing
    pooled, gap = (np.cov(clean.T) + np.cov(own.T)) / 2, clean.mean(0) - own.mean(0)
    (distance := niqe.GaussianDistance()).fit(clean)
    tiles = np.r_[np.c_[own, np.ones(20)], np.zeros((2, 37)), np.ones((2, 37))]
    unit = jax.jit(lambda *xs: distance(*xs).mos)(tiles[None], np.arange(24)[None] < 22).item()
    assert niqe.SCALE.from_unit(unit) == pytest.approx(
        -np.sqrt(gap @ np.linalg.solve(pooled, gap)), rel=1e-4
    )


@pytest.mark.slow
def test_the_shipped_niqe_prefers_the_clean_photo_also_as_onnx():
    photo, scorer = Image.fromarray(data.coffee()), iqa_jax.load("niqe")
    noise = np.random.default_rng(0).normal(0, 20, (400, 600, 3))
    damaged = [photo.filter(ImageFilter.GaussianBlur(2)), np.uint8((photo + noise).clip(0, 255))]
    clean, *others = (s.mos for s in scorer.score([photo, *damaged, Image.new("RGB", photo.size)]))
    assert -6 < clean < -2
    assert np.isfinite(others).all() and max(others) < clean - 2
    session = onnxruntime.InferenceSession(exported(scorer, ".onnx", (1, 400, 600)))
    (mos,) = session.run(["mos"], {"images": np.asarray(photo)[None]})
    assert mos == pytest.approx([clean], abs=0.02)


@pytest.mark.slow
def test_a_refitted_niqe_prefers_what_it_was_fitted_to(tmp_path, capsys):
    (photos := tmp_path / "photos").mkdir()
    words = ["refit", str(photos), "--output", str(tmp_path / "model")]
    assert main(words) == 2
    picture(size=(600, 400)).save(photos / "a.png")
    assert main(words) == 1
    assert "24 different sharp tiles" in capsys.readouterr().err
    picture(1, size=(1400, 1400)).save(photos / "b.bmp")
    assert main(words) == 0
    blocks, photo = iqa_jax.load(tmp_path / "model").score([picture(2, (600, 400)), data.coffee()])
    assert blocks.mos > -4 > photo.mos
    assert main(words) == 2  # and the model stays


@pytest.mark.slow
def test_brisque_learns_and_repeats_its_test_scores(rated, tmp_path):
    keys = {"data.name": "folder", "data.path": rated, "views.size": 48, "views.crops": 2}
    config = iqa_jax.load_config("brisque", keys | {"max_steps": 100, "batch_size": 8})
    assert iqa_jax.train_and_evaluate(config, tmp_path)["plcc"] > 0.8
    row, scorer = read_csv(tmp_path / "predictions.csv")[0], iqa_jax.load(tmp_path)
    score, flat = scorer.score([rated / row["name"], Image.new("RGB", (1, 1))])
    assert score.mos == pytest.approx(float(row["mos"]), abs=0.02)
    assert np.isfinite(flat.mos)
