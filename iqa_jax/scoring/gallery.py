"""`score --report`: a self-contained page of the scored images, to sort and filter."""

import itertools
import os
import urllib.parse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

from iqa_jax.images.finding import Source
from iqa_jax.images.sources import taken, weight
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.labels import LEVELS
from iqa_jax.pages import render
from iqa_jax.runtime import in_threads
from iqa_jax.scoring.scorer import Score, Scorer


class Gallery:
    def __init__(self, home: Path):
        """`home` is the page's folder. Links lead from there, so it can move with its images."""
        self._home = home.resolve()
        self._looks: list[dict[str, str]] = []

    def with_thumbnails(self, sources: Iterable[Source]) -> Iterator[Source]:
        """Passes the images on to be scored. Those in an archive come by only once."""
        for source, look in in_threads(self._look, map(taken, sources), weight):
            self._looks.append(look)
            yield source

    def page(self, scores: list[Score], scorer: Scorer, faults: Sequence[str] = ()) -> str:
        """`scores` are those of the images that passed. `faults` are to show and filter by."""
        paths = [(score.path or "").replace(os.sep, "/") for score in scores]
        folder = _common_folder(paths)
        cards = [
            _card(score, bool(faults)) | look | {"name": path.removeprefix(folder)}
            for score, look, path in zip(scores, self._looks, paths, strict=True)
        ]
        return render(
            "scoring/gallery.html",
            cards=cards,
            folder=folder,
            scale=scorer.scale,
            levels=LEVELS,
            faults=faults,
            note=scorer.card["proxy"],
        )

    def _look(self, source: Source) -> tuple[Source, dict[str, str]]:
        on_disk = isinstance(source.content, str) and os.path.isfile(source.content)  # noqa: PTH113
        rereadable = on_disk or isinstance(source.content, bytes)  # as a pipe is not
        picture = thumbnail(source.content, 200) if rereadable else ""
        link = self._link(source.content) if picture and on_disk else ""
        return source, {"picture": picture, "link": link}

    def _link(self, path: str) -> str:
        real = Path(path).parent.resolve() / Path(path).name
        try:
            relative = os.path.relpath(real, self._home).replace(os.sep, "/")
        except ValueError:  # on another drive
            return real.as_uri()
        return urllib.parse.quote(os.fsencode(relative))


def _common_folder(paths: list[str]) -> str:
    columns = zip(*(path.rstrip("/").split("/")[:-1] for path in paths), strict=False)
    shared = itertools.takewhile(lambda parts: len(set(parts)) == 1, columns)
    return "".join(f"{parts[0]}/" for parts in shared)


def _card(score: Score, explain: bool) -> dict[str, Any]:
    return {
        "path": score.path,
        "mos": score.mos,
        "sos": score.sos,
        "shares": score.distribution and [round(share, 3) for share in score.distribution],
        "error": score.error,
        "faults": list(score.noticeable.items()) if explain else [],
    }
