"""`Scorer.apply`: the same scores, as a function that JAX can transform."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import iqa_jax
from iqa_jax.images.array_images import ArrayImages
from iqa_jax.images.preprocessing import Preprocessing
from tests.helpers import picture


@pytest.fixture(scope="module")
def scorer(workdir):
    return iqa_jax.load(workdir)


@pytest.fixture(scope="module")
def images():
    return np.stack([picture(seed) for seed in range(2)])


@pytest.mark.slow
@settings(max_examples=6)
@given(width=st.integers(1, 300), height=st.integers(1, 300), whole=st.booleans())
def test_views_of_arrays_are_pillows(width, height, whole):
    views = Preprocessing(16, whole, squares=2, crops=5, inset=True, viewing_size=24, mirror=True)
    image = picture(size=(width, height))
    cut = jax.jit(lambda x: [v.pixels[0] for v in views.views(ArrayImages(x, rounded=True))])
    errors = np.abs(np.stack(cut(np.asarray(image, np.float32)[None])) - views(image))
    assert errors.max() <= 1
    assert errors.mean() < 0.02


@pytest.mark.slow
def test_it_gives_the_scores_of_score(scorer, images):
    expected = [score.mos for score in scorer.score(images)]
    np.testing.assert_allclose(scorer.apply(images), expected, atol=0.01)
    for apply in (scorer.apply, jax.jit(scorer.apply), jax.vmap(scorer.apply)):
        np.testing.assert_allclose(apply(images / 255), expected, atol=0.5)
    assert scorer.apply(images[0]).shape == ()
    assert scorer.apply(images[None]).shape == (1, 2)


@pytest.mark.slow
def test_the_gradient_is_the_slope_and_is_finite_on_flat_images(scorer, images):
    gradient = jax.jit(jax.grad(scorer.apply))
    for grey in (0.0, 0.5, 1.0):
        assert np.isfinite(gradient(jnp.full(images.shape[1:], grey))).all()
    image = np.random.default_rng(0).uniform(0.25, 0.75, images.shape[1:])  # no ties in a maximum
    slope = gradient(image)
    step = 0.003 * slope / jnp.linalg.norm(slope)
    rise = scorer.apply(image + step) - scorer.apply(image - step)
    assert rise > 0
    np.testing.assert_allclose(rise, 2 * (slope * step).sum(), rtol=0.1)


@pytest.mark.parametrize(
    "pixels", [np.zeros((3, 8, 8)), np.zeros((8, 3)), np.zeros((8, 8, 3), int), np.zeros((0, 8, 3))]
)
def test_other_arrays_are_refused(scorer, pixels):
    with pytest.raises(iqa_jax.UserError, match=r"\(\.\.\., height, width, 3\)"):
        scorer.apply(pixels)


@pytest.mark.slow
def test_floats_on_another_range_never_get_a_score(scorer, images):
    unit = (images / 255).astype(np.float32)
    for wrong in (255 * unit, 2 * unit - 1):
        with pytest.raises(iqa_jax.UserError, match="by 255"):
            scorer.apply(wrong)
    overshot = 1.4 * unit[0] - 0.2
    found = jax.jit(scorer.apply)(np.stack([overshot, 255 * unit[1]]))
    np.testing.assert_allclose(found, [scorer.apply(overshot), np.nan], atol=0.01)
    assert np.isfinite(found[0])
    assert np.isnan(jax.jit(jax.grad(scorer.apply))(255 * unit[0])).any()
    with pytest.raises(iqa_jax.UserError, match="not str"):
        scorer.apply("photo.jpg")


@pytest.mark.slow
def test_its_first_use_may_be_under_jit(workdir):
    scorer, pixels = iqa_jax.load(workdir), np.asarray(picture())
    np.testing.assert_allclose(jax.jit(scorer.apply)(pixels), scorer.apply(pixels), rtol=1e-6)
