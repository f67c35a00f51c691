"""`score --resume`: match an output's rows to the images by path, and go on with the others."""

import collections
import os
import statistics
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from iqa_jax.errors import UsageError
from iqa_jax.images.finding import Source
from iqa_jax.images.sources import taken
from iqa_jax.runtime import log
from iqa_jax.scoring.identity import Settings, check_same
from iqa_jax.scoring.output import Output
from iqa_jax.scoring.rows import Layout, Row
from iqa_jax.scoring.saved_rows import spellings
from iqa_jax.scoring.scorer import Scorer

_SCORED_AGAIN = 5
# The median change of a score that a precision explains between machines, as a share of the scale.
_EXPLAINED = {"float32": 0.0005, "bfloat16": 0.005, "int8": 0.015}


class Resumption:
    """The finished rows of an output's newest file. Only `carry_on` changes that file."""

    def __init__(self, output: Output, layout: Layout, shard: tuple[int, int]):
        self._output, self._layout, self._shard = output, layout, shard
        self._file: Path = output.files()[-1]
        self._scores: dict[str, float | None] = {}
        self._unmatched: collections.Counter[str] = collections.Counter()  # a path may repeat
        for row in output.rows(self._file, layout):
            self._scores[row["path"]] = row["mos"]
            self._unmatched[row["path"]] += 1
        self._finished: dict[int, str] = {}  # a row's path, by its image's place in the input
        self._respelt: dict[str, str] = {}
        self._samples: list[tuple[Any, float]] = []  # images to score again, with their MOS

    def carry_on(self, sources: Iterable[Source], scorer: Scorer, settings: Settings) -> None:
        """Refuses other settings and other images, and then makes the file ready for more rows."""
        recorded = self._output.recorded(self._file, self._scores)
        if recorded:
            check_same(self._file, recorded, settings)
        self._match(sources, samples=0 if recorded else _SCORED_AGAIN)
        gone = self._check_images(bool(recorded))
        if not recorded and any(mos is not None for mos in self._scores.values()):
            self._score_again(scorer, settings["precision"])
        if earlier := self._output.files()[:-1]:
            log.info("Carrying on from %s. Delete it to prefer %s.", self._file, earlier[-1])
        if gone:
            log.warning("Images that are gone keep their rows: %d, such as %s", len(gone), gone[0])
        self._output.carry_on(self._file, self._layout, self._rows())

    def remaining(
        self, sources: Iterable[Source], done: Callable[[Source, float | None], None]
    ) -> Iterator[Source]:
        """This shard's images without a row. Those with one go to `done`, with their MOS."""
        (index, count), last = self._shard, max(self._finished, default=-1)
        shifted = self._shifted()
        for place, source in enumerate(sources):
            if place in self._finished:
                done(source, self._scores[self._finished[place]])
            elif shifted and place > last and (place - last) % count == 0:
                yield source  # images before it came or went, and the other shards shift alike
            elif not shifted and place % count == index:
                yield source

    def __len__(self) -> int:
        return len(self._finished)

    def _match(self, sources: Iterable[Source], samples: int) -> None:
        left = self._unmatched.total()
        for place, source in enumerate(sources):
            if not left:
                break
            assert source.path is not None
            path = next((p for p in spellings(source.path) if self._unmatched[p]), None)
            if path is None:
                continue
            self._unmatched[path] -= 1
            self._finished[place], left = path, left - 1
            if path != source.path:
                self._respelt[path] = source.path
            if len(self._samples) < samples and (mos := self._scores[path]) is not None:
                self._samples.append((taken(source), mos))

    def _shifted(self) -> bool:
        index, count = self._shard
        return any(place % count != index for place in self._finished)

    def _check_images(self, recorded: bool) -> list[str]:
        """Returns the scored images that no longer exist."""
        gone = [path for path in +self._unmatched if self._scores[path] is not None]
        others = [path for path in gone if os.path.exists(path)]  # noqa: PTH110
        if not self._finished:  # all may have been deleted, but hardly with their folders
            others += [path for path in gone if not os.path.isdir(Path(path).parent)]  # noqa: PTH112
        if others:
            raise UsageError(
                f"{self._file} is for other images: it has a row for {others[0]}, which is not "
                "among the paths. Give the same paths as before, from the same folder."
            )
        if self._shifted() and not recorded:
            raise UsageError(
                f"The rows of {self._file} are not those of --shard {self._shard[0]}/"
                f"{self._shard[1]}. Give the same paths and shard as before."
            )
        return gone

    def _score_again(self, scorer: Scorer, precision: str) -> None:
        scores = scorer.stream(source for source, _ in self._samples)
        gaps = [
            (abs(score.mos - was), score.path, was, score.mos)
            for score, (_, was) in zip(scores, self._samples, strict=True)
            if score.mos is not None
        ]
        if not gaps:
            raise UsageError(
                f"{self._file} has no record of its model, and its first images can no longer be "
                "read to tell. Pass another --output."
            )
        (gap, path, was, now), (low, high) = statistics.median_low(gaps), scorer.scale
        if gap > _EXPLAINED[precision] * (high - low):
            raise UsageError(
                f"{self._file} was made with another model, viewing size or precision: {path} has "
                f"the MOS {was:.6g} there, and {now:.6g} now. Pass the same --checkpoint, "
                "--viewing-size and --precision as before, or another --output. `default` and "
                "`fast` mean the newest models; earlier ones have names such as default-1."
            )

    def _rows(self) -> Iterator[Row]:
        """All but the errors of paths that are no longer asked for."""
        matched = set(self._finished.values())
        for row in self._output.rows(self._file, self._layout):
            if row["mos"] is not None or row["path"] in matched:
                yield row | {"path": self._respelt.get(row["path"], row["path"])}
