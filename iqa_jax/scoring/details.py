"""Images in, rows out."""

import collections
import dataclasses
from collections.abc import Iterable, Iterator

from iqa_jax.images.finding import Source
from iqa_jax.scoring.rows import Layout, Row
from iqa_jax.scoring.scorer import Score, Scorer


def scored(
    scorer: Scorer, sources: Iterable[Source], layout: Layout
) -> Iterator[tuple[Source, Score, Row]]:
    """Each source, without its content, with its score and its row."""
    waiting: collections.deque[Source] = collections.deque()

    def noted() -> Iterator[Source]:
        for source in sources:
            waiting.append(dataclasses.replace(source, content=None))
            yield source

    for score in scorer.stream(noted()):
        yield waiting.popleft(), score, layout.row(score, {})
