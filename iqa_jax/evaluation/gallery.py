"""`score --report`: a self-contained page of the scored images, the worst first."""

from iqa_jax.data.labels import LEVELS
from iqa_jax.evaluation.pages import render, thumbnail
from iqa_jax.runtime import in_threads, progress
from iqa_jax.scoring import Score, Scorer


def render_gallery(scores: list[Score], scorer: Scorer) -> str:
    scores = sorted(scores, key=lambda score: (score.mos is not None, score.mos or 0))
    pictures = in_threads(lambda score: thumbnail(score.path or "", 200), scores)
    cards = list(zip(scores, progress(pictures, "Thumbnails", total=len(scores)), strict=True))
    return render(
        "gallery.html", cards=cards, scale=scorer.scale, levels=LEVELS, note=scorer._card["proxy"]
    )
