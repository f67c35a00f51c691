"""The accelerators' way of scoring, on a CPU."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx
from hypothesis import given
from hypothesis import strategies as st

import iqa_jax
from iqa_jax import Preprocessing, Scorer, models
from iqa_jax.runtime import WORKERS
from iqa_jax.scoring import chunks, inference
from tests.helpers import picture
from tests.training.processes import finish, started
from tests.waits import counted_waits

SIZE, CHUNK = 8, 64  # a view's side, and the views in a device's chunk
VIEWS = {
    "three views": Preprocessing(SIZE, crops=2),
    "more views than a chunk": Preprocessing(SIZE, crops=80),
    "tiles": Preprocessing(SIZE, whole=False, crops=-1, train_crops=1),
    "native": Preprocessing(SIZE, whole=False, crops=1, native=True),
}


class Brightness(nnx.Module):
    def __call__(self, views):
        return views.mean((1, 2, 3))


class LaterViewsCountMore(nnx.Module):
    def __call__(self, scores, mask):
        return jnp.average(scores, 1, weights=jnp.cumsum(mask, 1) * mask)


def feed(patch):
    patch.setattr(inference, "_on_cpu", lambda: False)
    patch.setattr(inference, "_ACCELERATOR_PIXELS", CHUNK * SIZE**2)


@pytest.fixture(autouse=True)
def sent(monkeypatch):
    """The sizes of the chunks that go to the devices."""
    feed(monkeypatch)
    sizes, start = [], inference.Encoder.start
    monkeypatch.setattr(
        inference.Encoder, "start", lambda self, x: sizes.append(len(x)) or start(self, x)
    )
    return sizes


def scorer_of(views):
    return Scorer.from_model(models.Model(Brightness(), LaterViewsCountMore()), views, scale=(0, 1))


def by_numpy(views, image):
    brightness = views(image).mean((1, 2, 3)) / 255
    return np.average(brightness, weights=1 + np.arange(len(brightness)))


def check_scores(views):
    sizes = itertools.cycle([(8, 8), (40, 24), (40, 24), (136, 96), (16, 16)])
    images = [b"bad" if n % 7 < 2 else picture(n, next(sizes)) for n in range(37)]
    expected = [None if image == b"bad" else by_numpy(views, image) for image in images]
    scorer = scorer_of(views)
    assert [score.mos for score in scorer.stream(images)] == pytest.approx(expected, abs=1e-5)
    features = list(scorer.encode(views(image) for image in images if image != b"bad"))
    each = [prediction.mos.item() for prediction in scorer.predict_each(features)]
    assert each == pytest.approx(list(filter(None, expected)), abs=1e-5)


@pytest.mark.parametrize("name", VIEWS)
def test_each_image_gets_its_own_score_in_its_own_place(name):
    check_scores(VIEWS[name])


@pytest.mark.slow
def test_so_it_does_on_three_devices():
    with started([__name__], devices=3) as process:
        assert finish(process)[0].split() == ["3"]


@pytest.mark.slow
def test_a_trained_model_scores_as_on_the_cpus_path(workdir, monkeypatch):
    images = [picture(seed) for seed in range(9)]
    fed = iqa_jax.load(workdir).score(images)
    monkeypatch.undo()
    for ours, plain in zip(fed, iqa_jax.load(workdir).score(images), strict=True):
        assert (ours.mos, ours.sos) == pytest.approx((plain.mos, plain.sos), abs=1e-3)
        assert ours.distribution == pytest.approx(plain.distribution, abs=1e-5)


@pytest.mark.parametrize("name", ["three views", "tiles"])
def test_there_is_one_wait_for_each_chunk(name, sent):
    scorer, images = scorer_of(VIEWS[name]), [picture(0, (24, 8))] * 105
    with counted_waits() as waits:
        assert len(scorer.score(images)) == 105
    assert len(waits) == len(sent) == 5


def test_few_images_take_a_small_chunk_and_there_are_few_sizes(sent):
    scorer = scorer_of(VIEWS["three views"])
    for count in range(1, 30):
        scorer.score([picture()] * count)
    assert sent[0] == 3
    assert set(sent) == {3, 6, 63}


def test_later_chunks_are_read_before_the_first_is_fetched_but_only_a_few():
    source = iter([picture()] * 1000)
    next(scorer_of(VIEWS["three views"]).stream(source))
    assert 4 * 21 <= 1000 - len(list(source)) <= 4 * 21 + 2 * WORKERS


def test_an_endless_row_of_bad_files_is_reported(monkeypatch):
    monkeypatch.setattr(chunks, "_MOST_IMAGES", 10)
    images = itertools.chain([picture()], itertools.repeat(b"bad"))
    first, *others = itertools.islice(scorer_of(VIEWS["three views"]).stream(images), 50)
    assert first.mos and all(score.error for score in others)


@given(st.lists(st.tuples(st.integers(0, 40), st.integers(1, 2))))
def test_packing_keeps_every_view_in_order(shapes):
    numbers = itertools.count(1)
    images = [
        np.array([np.full((side, side, 3), next(numbers)) for _ in range(count)])
        for count, side in shapes
    ]
    found = list(chunks.packed(images, lambda pixels: chunks.ladder(16 // pixels)))
    assert [count for chunk in found for count in chunk.counts] == list(map(len, images))
    views = [view[0, 0, 0] for chunk in found if chunk.parts for view in chunk.pixels()]
    assert list(filter(None, views)) == list(range(1, next(numbers)))


if __name__ == "__main__":
    feed(pytest.MonkeyPatch())
    for name in ("three views", "tiles"):
        check_scores(VIEWS[name])
    print(jax.device_count())
