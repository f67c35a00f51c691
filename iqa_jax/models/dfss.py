"""DFSS-IQA (Chen, Zhu, Zhu, Wang and Kwong 2024): quality as a departure from N(0, 1)."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.base import Mask, Model, all_views
from iqa_jax.models.patch_network import PatchNetwork
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense
from iqa_jax.nn.modes import Modal, Noise
from iqa_jax.nn.numerics import safe_sqrt, standard_normal_divergence

Patches = Float[Array, "batch patches width"]


def _dense(inputs: int, outputs: int, rngs: nnx.Rngs) -> Dense:
    return Dense(inputs, outputs, init=nnx.initializers.normal(0.01), rngs=rngs)


def _two_layers(widths: tuple[int, int, int], slope: float, rngs: nnx.Rngs) -> nnx.Sequential:
    inputs, hidden, outputs = widths
    return nnx.Sequential(
        _dense(inputs, hidden, rngs), _Leaky(slope), _dense(hidden, outputs, rngs)
    )


class _Leaky(nnx.Module):
    def __init__(self, slope: float):
        self.slope = slope

    def __call__(self, x: Array) -> Array:
        return nnx.leaky_relu(x, self.slope)


class KLStatisticsHead(Modal):
    """Scores an image by how far its patches' features are from a standard normal distribution.

    Half of each patch's features describe its content, and half its distortion. Over an image's
    patches, each distortion channel has a mean and a variance, and so a Kullback-Leibler
    divergence from N(0, 1) (Chen et al. 2024, Eq. 10). The content weighs the divergences (Eq. 11),
    and a dense layer turns them into a loss of quality.

    Args:
        in_features: The length of a patch's feature vector, an even number. The paper has 512.
        classes: The number of classes that training tells apart: each distortion type at each
            level, and pristine. SCID has 46.
        statistics: Whether the score comes from the divergences, or from the mean features.
        attention: Whether the semantic half weighs the divergences.
        disentangle: Whether two dense layers make the halves, as in the paper, or the channels are
            split, as in the authors' code.
        variance_floor: Added to each variance, to keep its logarithm finite.
        deviation_floor: Added to the deviation that standardises features for the MMD (Eq. 5).
        output_scale: The length of the scale that the last layer works on.
        rngs: For the initial weights, and for the normal samples that the MMD loss compares with.

    Example:
        >>> import jax
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> head = models.KLStatisticsHead(512, rngs=nnx.Rngs(0))
        >>> head(jax.random.normal(jax.random.key(0), (8, 32, 512))).shape
        (8,)
    """

    def __init__(
        self,
        in_features: int,
        *,
        classes: int = 46,
        statistics: bool = True,
        attention: bool = True,
        disentangle: bool = False,
        variance_floor: float = 1e-12,
        deviation_floor: float = 1e-9,
        output_scale: float = 100.0,
        rngs: nnx.Rngs,
    ):
        half, odd = divmod(in_features, 2)
        if odd or not half:
            raise ValueError(f"The features fall into two halves, so {in_features} will not do.")
        self.statistics, self.scale, self.variance_floor = statistics, output_scale, variance_floor
        self.deviation_floor = deviation_floor
        width = half if statistics else in_features
        self.disentangle = nnx.List(
            [Dense(in_features, half, rngs=rngs) for _ in range(2 * disentangle)]
        )
        self.attention = _two_layers((half, 16, width), 0.01, rngs) if attention else None
        self.regressor = _dense(width, 1, rngs)
        self.classifier = _two_layers((width, max(1, half // 2), classes), 0.2, rngs)
        self.noise = Noise(rngs)

    def __call__(self, features: Patches, mask: Mask | None = None) -> Float[Array, " batch"]:
        """Scores each image.

        Args:
            features: Shape (batch, patches, in_features).
            mask: False for the patches that only pad. Shape (batch, patches).

        Returns:
            Scores of shape (batch,), where 1 is an image without any divergence.
        """
        return self.predict(features, mask).mos

    def predict(self, features: Patches, mask: Mask | None = None) -> Prediction:
        """Scores each image, and gives the inner values that the paper's loss needs (Eq. 13).

        Args:
            features: Shape (batch, patches, in_features).
            mask: False for the patches that only pad. Shape (batch, patches).

        Returns:
            A `Prediction`. In training mode its `extras` hold each image's "semantic" features,
            its "divergence" in each channel, and the classes' "logits"; and for the MMD, the
            "standard" distortion features of each patch, and "normal" samples of their shape.
        """
        real = (all_views(features) if mask is None else mask)[..., None]
        halves = [nnx.relu(layer(features)) for layer in self.disentangle]
        semantic, distortion = halves or jnp.split(features, 2, -1)
        semantic = semantic.mean(1, where=real)
        if self.statistics:
            mean, variance = distortion.mean(1, where=real), distortion.var(1, where=real)
            evidence = standard_normal_divergence(mean, variance, self.variance_floor)
        else:
            evidence = mean = features.mean(1, where=real)
        weighted = (
            evidence if self.attention is None else evidence * nnx.sigmoid(self.attention(semantic))
        )
        mos = 1 - self.regressor(weighted)[:, 0] / self.scale  # no divergence, no loss of quality
        if self.deterministic:
            probes = {"semantic": semantic, "distortion": mean, "kl": evidence.mean(-1)}
            return Prediction(mos, probes=probes)
        extras = {"semantic": semantic, "divergence": evidence, "logits": self.classifier(mean)}
        if self.statistics:
            deviation = safe_sqrt(distortion.var(1, ddof=1)) + self.deviation_floor
            extras["standard"] = (distortion - mean[:, None]) / deviation[:, None]
            extras["normal"] = self.noise.normal(distortion.shape)
        return Prediction(mos, extras=extras)


class DFSSIQA(Model):
    """The whole network of Chen et al. 2024, for screen content.

    A network of five stages describes each patch of 32 pixels (Eqs. 1-3), and a `KLStatisticsHead`
    scores the image. The patches are the views: a call maps an array of shape
    (batch, patches, 32, 32, 3) to a `Prediction` of scores of shape (batch,).

    Args:
        width: The channels of the first convolutions. The later ones are multiples of it.
        feature_width: The length of a patch's feature vector.
        local_contrast: Whether the pixels are normalised locally first, which the paper does not
            do. Learning then starts sooner.
        pooling_floor: Within a patch, a variance under this counts as zero, which bounds the
            gradient of its root. The authors' code has none.
        classes: The number of classes that training tells apart: each distortion type at each
            level, and pristine. SCID has 46.
        statistics: Whether the score comes from the divergences, or from the mean features.
        attention: Whether the semantic half weighs the divergences.
        disentangle: Whether two dense layers make the halves, as in the paper, or the channels are
            split, as in the authors' code.
        variance_floor: Added to each variance, to keep its logarithm finite.
        deviation_floor: Added to the deviation that standardises features for the MMD (Eq. 5).
        output_scale: The length of the scale that the last layer works on.
        rngs: For the initial weights, and for the normal samples that the MMD loss compares with.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> model = models.DFSSIQA(rngs=nnx.Rngs(0))
        >>> model(jnp.ones((2, 16, 32, 32, 3))).mos.shape
        (2,)
    """

    def __init__(
        self,
        *,
        width: int = 64,
        feature_width: int = 512,
        local_contrast: bool = False,
        pooling_floor: float = 1e-6,
        classes: int = 46,
        statistics: bool = True,
        attention: bool = True,
        disentangle: bool = False,
        variance_floor: float = 1e-12,
        deviation_floor: float = 1e-9,
        output_scale: float = 100.0,
        rngs: nnx.Rngs,
    ):
        features = feature_width // 2 * 2
        encoder = PatchNetwork(width, features, local_contrast, pooling_floor, rngs=rngs)
        head = KLStatisticsHead(
            features,
            classes=classes,
            statistics=statistics,
            attention=attention,
            disentangle=disentangle,
            variance_floor=variance_floor,
            deviation_floor=deviation_floor,
            output_scale=output_scale,
            rngs=rngs,
        )
        super().__init__(encoder, head)

    def _of_head(self, features: Patches, mask: Mask) -> Prediction:
        return self.head.predict(features, mask)
