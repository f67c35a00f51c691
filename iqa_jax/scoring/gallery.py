"""`score --report`: a self-contained page of the scored images, to sort and filter."""

import io
import itertools
import os
import urllib.parse
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import iqa_jax
from iqa_jax.images.decoding import ImageError, decoded
from iqa_jax.images.finding import Source
from iqa_jax.images.sources import taken, weight
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.labels import LEVELS
from iqa_jax.pages import data_uri, render
from iqa_jax.runtime import in_threads
from iqa_jax.scoring.provenance import model_name, viewing
from iqa_jax.scoring.scorer import Score, Scorer

_FOR_BROWSERS = (".jpg", ".jpeg", ".jfif", ".png", ".bmp", ".webp", ".gif", ".avif")
_DETAIL = 256  # the side of the part that is kept of an image which a browser cannot open
_DETAIL_BYTES = 2**24  # of all those parts together


class Gallery:
    def __init__(self, home: Path):
        """`home` is the page's folder. Links lead from there, so it can move with its images."""
        self._home = home.resolve()
        self._looks: list[dict[str, str]] = []
        self._room = _DETAIL_BYTES

    def with_thumbnails(self, sources: Iterable[Source]) -> Iterator[Source]:
        """Passes the images on to be scored. Those in an archive come by only once."""
        for source, look in in_threads(self._look, map(taken, sources), weight):
            self._room -= len(look["detail"])
            self._looks.append(look if self._room >= 0 else look | {"detail": ""})
            yield source

    def page(
        self,
        scores: list[Score],
        scorer: Scorer,
        faults: Sequence[str] = (),
        *,
        checkpoint: str | None = None,
        title: str = "",
    ) -> str:
        """`scores` are those of the images that passed. `faults` are to show and filter by.

        `checkpoint` is the name that `scorer` was loaded by.
        """
        paths = [(score.path or "").replace(os.sep, "/") for score in scores]
        folder = _common_folder(paths)
        cards = [
            _card(score, bool(faults)) | look | {"name": path.removeprefix(folder)}
            for score, look, path in zip(scores, self._looks, paths, strict=True)
        ]
        return render(
            "scoring/gallery.html",
            title=title or f"{len(cards)} scored image{'s' * (len(cards) != 1)}",
            model=model_name(checkpoint),
            viewing=viewing(scorer),
            version=iqa_jax.__version__,
            spreads=any(score.sos is not None for score in scores),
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
        shown = link.lower().endswith(_FOR_BROWSERS)
        detail = _centre(source.content) if picture and not shown and self._room > 0 else ""
        return source, {"picture": picture, "link": link, "whole": link * shown, "detail": detail}

    def _link(self, path: str) -> str:
        real = Path(path).parent.resolve() / Path(path).name
        try:
            relative = os.path.relpath(real, self._home).replace(os.sep, "/")
        except ValueError:  # on another drive
            return real.as_uri()
        return urllib.parse.quote(os.fsencode(relative))


def _centre(content: str | bytes) -> str:
    """The middle of an image at its own pixels, without loss. Empty if it cannot be read."""
    file = io.BytesIO()
    try:
        with decoded(content) as image:
            width, height = (min(side, _DETAIL) for side in image.size)
            left, top = (image.width - width) // 2, (image.height - height) // 2
            image.crop((left, top, left + width, top + height)).save(file, "PNG", compress_level=1)
    except ImageError:
        return ""
    return data_uri(file.getvalue(), "png")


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
