"""Images in, rows out, with what `--details` tells of each file."""

import collections
import contextlib
import dataclasses
import hashlib
from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, Any

from iqa_jax.images import stores
from iqa_jax.images.decoding import ImageError, describe, explained
from iqa_jax.images.finding import Source
from iqa_jax.images.limits import MAX_MEMBER_BYTES
from iqa_jax.images.sources import taken, weight
from iqa_jax.runtime import in_threads
from iqa_jax.scoring.rows import Layout, Row

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Score, Scorer


def scored(
    scorer: "Scorer", sources: Iterable[Source], layout: Layout
) -> Iterator[tuple[Source, "Score", Row]]:
    """Each source, without its content, with its score and its row."""
    waiting: collections.deque[tuple[Source, Row]] = collections.deque()
    model = {"model": scorer.name}

    def noted() -> Iterator[Any]:
        plain: Iterator[tuple[Source, Row]] = ((source, {}) for source in sources)
        pairs = in_threads(measured, map(taken, sources), weight) if layout.details else plain
        for source, details in pairs:
            waiting.append((dataclasses.replace(source, content=None), details))
            yield source

    for score in scorer.stream(noted()):
        source, details = waiting.popleft()
        yield source, score, layout.row(score, details | model)


def measured(source: Source) -> tuple[Source, Row]:
    """As many details as can be had, and the source with the very bytes that they are of."""
    details: Row = {}
    with contextlib.suppress(ImageError), explained():  # scoring it tells what is wrong
        if isinstance(path := source.content, str):
            with stores.open_file(path) as file:
                content = file.read(MAX_MEMBER_BYTES + 1)
                if len(content) > MAX_MEMBER_BYTES:  # too large to hold while others are read
                    return source, details
            source = dataclasses.replace(source, content=content)
        if isinstance(content := source.content, bytes):
            details = {"bytes": len(content), "sha256": hashlib.sha256(content).hexdigest()}
            details |= zip(("width", "height", "format"), describe(content), strict=True)
    return source, details
