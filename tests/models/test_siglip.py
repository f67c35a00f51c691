import numpy as np
import pytest
from flax import nnx

from iqa_jax.models.pooling import PooledStages
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.weights.backbones import build_backbone, load_backbone
from iqa_jax.weights.catalogue import CATALOGUE
from tests.helpers import BACKBONES, parameters
from tests.models.test_backbones import published

PIXELS = np.random.RandomState(0).rand(1, 48, 64, 3).astype(np.float32)


@pytest.mark.slow
@pytest.mark.parametrize("which", ["tiny", pytest.param("published", marks=pytest.mark.network)])
def test_stages_and_embedding_match_pytorch(which):
    backbone, _ = published(str(BACKBONES / "siglip") if which == "tiny" else "siglip_base")
    stages = nnx.jit(lambda backbone, x: backbone.with_tokens(x))(backbone, PIXELS)
    corners = [np.asarray(x)[0, [0, -1], [0, -1], :64] for x, _ in stages]
    ours = np.concatenate([np.ravel(corners), stages[-1][1][0]])
    np.testing.assert_allclose(ours, np.load(BACKBONES / "siglip/golden.npz")[which], 1e-3, 1e-3)


def test_only_the_vision_tower_is_held():
    architecture = CATALOGUE["siglip_base"].architecture
    assert parameters(nnx.eval_shape(lambda: build_backbone(architecture, nnx.Rngs(0)))) == 92884224


@pytest.mark.slow
def test_backbones_together_give_each_ones_features_side_by_side():
    def features(backbone):
        return nnx.jit(lambda encoder, x: encoder(x))(PooledStages(backbone, True, 0, True), PIXELS)

    names = [str(BACKBONES / name) for name in ("dinov2", "siglip")]
    both, origin = load_backbone("+".join(names))
    apart = np.concatenate([features(load_backbone(name)[0]) for name in names], axis=-1)
    np.testing.assert_allclose(features(both), apart, atol=1e-5)
    rebuilt = nnx.eval_shape(lambda: build_backbone(origin.architecture, nnx.Rngs(0)))
    assert named_arrays(rebuilt).keys() == named_arrays(both).keys() and not origin.hub
