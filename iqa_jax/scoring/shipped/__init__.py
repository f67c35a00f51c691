"""The models that come with the package, as checkpoints in this folder."""

from pathlib import Path

from iqa_jax import checkpoints

SHIPPED = ("default", "fast")
BASELINES = ("niqe",)  # `iqa-jax refit` made it, from no ratings and with no backbone


def open_model(location: str, split: int = 0) -> tuple[checkpoints.Card, checkpoints.Arrays]:
    """`location` is a shipped model's name, or what `checkpoints.open_model` takes."""
    if location in SHIPPED + BASELINES:
        location = str(Path(__file__).parent / location)
    return checkpoints.open_model(location, split)
