"""Checkpoints: named arrays in Orbax, and a card of JSON. The only package that knows Orbax."""

from iqa_jax.checkpoints.series import (
    FINAL,
    HELD_OUT,
    finished,
    newest,
    newest_card,
    open_model,
    peek,
    prune,
    set_aside,
    steps,
)
from iqa_jax.checkpoints.single import FORMAT, Arrays, Card, check_format, digest, load, save

__all__ = [
    "FINAL",
    "FORMAT",
    "HELD_OUT",
    "Arrays",
    "Card",
    "check_format",
    "digest",
    "finished",
    "load",
    "newest",
    "newest_card",
    "open_model",
    "peek",
    "prune",
    "save",
    "set_aside",
    "steps",
]
