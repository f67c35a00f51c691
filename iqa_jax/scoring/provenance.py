"""What made a score, in words for a page or a table."""

from iqa_jax.scoring.scorer import Scorer
from iqa_jax.scoring.shipped import GENERATIONS, NAMES


def model_name(checkpoint: str | None) -> str:
    """A shipped model's numbered name, since a plain one moves on; or else the path."""
    name = checkpoint or "default"
    if name in NAMES:
        return GENERATIONS.get(name, (name,))[0]
    return name


def viewing(scorer: Scorer) -> str:
    """The size at which the model judges images."""
    views = scorer.preprocessing
    if views.stretch or not views.crops:
        return f"resized to {views.stretch or views.size} pixels"
    return f"viewing size {views.viewing_size or 'native'}"
