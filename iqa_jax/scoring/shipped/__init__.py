"""The models that come with the package, as checkpoints in this folder."""

from pathlib import Path

from iqa_jax import checkpoints

# A numbered name never changes its scores. A plain one means the first of its list.
GENERATIONS = {
    "default": ("default-3", "default-2", "default-1"),
    "fast": ("fast-3", "fast-2", "fast-1"),
}
SHIPPED = tuple(name for names in GENERATIONS.values() for name in names)
BASELINES = ("niqe",)  # `iqa-jax refit` made it, from no ratings and with no backbone
NAMES = (*GENERATIONS, *SHIPPED, *BASELINES)


def open_model(location: str, split: int = 0) -> tuple[checkpoints.Card, checkpoints.Arrays]:
    """`location` is a shipped model's name, or what `checkpoints.open_model` takes."""
    if location in NAMES:
        location = str(Path(__file__).parent / GENERATIONS.get(location, (location,))[0])
    return checkpoints.open_model(location, split)
