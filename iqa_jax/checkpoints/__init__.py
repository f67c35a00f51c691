"""Checkpoints: named arrays in Orbax, and a card of JSON. The only package that knows Orbax."""

from iqa_jax.checkpoints.series import newest, open_model, prune, set_aside, steps
from iqa_jax.checkpoints.single import FORMAT, Arrays, Card, check_format, digest, load, save

__all__ = [
    "FORMAT",
    "Arrays",
    "Card",
    "check_format",
    "digest",
    "load",
    "newest",
    "open_model",
    "prune",
    "save",
    "set_aside",
    "steps",
]
