"""Several backbones as one."""

import itertools

from flax import nnx

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, Saliency, Stages


class ConcatenatedBackbones(Backbone):
    """Runs several backbones side by side.

    It maps images of shape (batch, height, width, 3) to its members' feature maps, one member
    after another.

    Args:
        members: The backbones.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> members = [models.AlexNet(rngs=rngs), models.VGG(rngs=rngs)]
        >>> stages = models.ConcatenatedBackbones(members)(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (8, (2, 14, 14, 512))
    """

    def __init__(self, members: list[Backbone]):
        self.members = nnx.List(members)
        self.widths = tuple(width for member in members for width in member.widths)
        self.has_class_token = all(member.has_class_token for member in members)

    def __call__(self, images: Images) -> list[FeatureMap]:
        return [stage for member in self.members for stage in member(images)]

    def with_tokens(self, images: Images) -> Stages:
        if not self.has_class_token:
            return super().with_tokens(images)
        return [stage for member in self.members for stage in member.with_tokens(images)]

    def above(self, stages: int) -> list[nnx.Module]:
        return [part for member in self.members for part in member.above(stages)]

    def saliency(self, stages: Stages) -> Saliency:
        rest = iter(stages)
        return [
            weights
            for member in self.members
            for weights in member.saliency(list(itertools.islice(rest, len(member.widths))))
        ]
