"""The cache of features."""

import numpy as np

from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.models.pooling import PooledStages
from iqa_jax.training.feature_cache import FeatureCache
from iqa_jax.weights.backbones import load_backbone
from tests.helpers import BACKBONES


def test_a_file_that_was_cut_short_is_computed_again(rated):
    database, rows = Mixture([open_database("folder", path=str(rated))]), np.arange(3)
    encoder = PooledStages(load_backbone(str(BACKBONES / "resnet"))[0], False)
    cache = FeatureCache(encoder, Preprocessing(32))
    expected = list(cache(database, rows))
    for row, length in enumerate((0, -4)):
        file = cache.folder / f"{database.digests[row]}.npy"
        file.write_bytes(file.read_bytes()[:length])
    np.testing.assert_array_equal(list(cache(database, rows)), expected)


def test_features_are_filed_under_the_pixels_that_made_them(rated, tmp_path, monkeypatch):
    monkeypatch.setenv("IQA_JAX_CACHE", str(tmp_path))
    database, rows = Mixture([open_database("folder", path=str(rated))]), np.arange(4)
    encoder = PooledStages(load_backbone(str(BACKBONES / "resnet"))[0], False)
    cache = FeatureCache(encoder, Preprocessing(32))
    files = [rated / name for name in database.parts[0].names[:5]]
    expected = list(cache.encoder(map(cache.preprocessing, files)))
    assert cache.folder.parent.name != "features-v1"  # which the releases may have spoilt
    with monkeypatch.context() as patch:
        patch.setattr(Mixture, "__getitem__", lambda self, row: self.parts[0][row + 1])
        np.testing.assert_allclose(list(cache(database, rows)), expected[1:], atol=1e-5)
    np.testing.assert_allclose(list(cache(database, rows)), expected[:4], atol=1e-5)
