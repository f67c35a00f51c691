"""Backbones of a user's own."""

from collections.abc import Callable

from flax import nnx

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Backbone
from iqa_jax.registry import Registry
from iqa_jax.weights.catalogue import CATALOGUE

BACKBONES: Registry[Callable[..., Backbone]] = Registry("backbone", lambda: CATALOGUE)


def register_backbone(name: str, make: Callable[..., Backbone]) -> None:
    """Lets `backbone.name` and checkpoints name a backbone of your own, in this process.

    The commands find a backbone through an entry point in the group `iqa_jax.backbones` instead.

    Args:
        name: What a config has as its `backbone.name`.
        make: Is called as `make(pretrained=..., rngs=...)`, and returns a `models.Backbone`.
            With `pretrained=False` it must read and download nothing: restoring calls it so, under
            `nnx.eval_shape`, and then fills in the checkpoint's weights.
    """
    BACKBONES.add(name, make)


def build(name: str, rngs: nnx.Rngs, pretrained: bool) -> Backbone:
    BACKBONES.check(name)
    backbone = BACKBONES[name](pretrained=pretrained, rngs=rngs)
    if not (isinstance(backbone, Backbone) and hasattr(backbone, "widths")):
        raise UsageError(
            f"The backbone '{name}' must be an iqa_jax.models.Backbone that sets `widths`."
        )
    return backbone
