"""`score --report`: a self-contained page of the scored images, to sort and filter."""

from typing import Any

from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.labels import LEVELS
from iqa_jax.pages import render
from iqa_jax.runtime import in_threads, progress
from iqa_jax.scoring.scorer import Score, Scorer


def _card(score: Score) -> dict[str, Any]:
    return {
        "path": score.path,
        "mos": score.mos,
        "sos": score.sos,
        "shares": score.distribution and [round(share, 3) for share in score.distribution],
        "error": score.error,
        "picture": thumbnail(score.path or "", 200),
    }


def render_gallery(scores: list[Score], scorer: Scorer) -> str:
    cards = list(progress(in_threads(_card, scores), "Thumbnails", total=len(scores)))
    return render(
        "scoring/gallery.html",
        cards=cards,
        scale=scorer.scale,
        levels=LEVELS,
        note=scorer._card["proxy"],
    )
