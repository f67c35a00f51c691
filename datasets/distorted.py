import contextlib
import functools
import zlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.database import open_database
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.generated.distortions import STRENGTHS
from iqa_jax.databases.generated.entries import distorted_entries
from iqa_jax.errors import UserError
from iqa_jax.images.archives import File
from iqa_jax.images.decoding import SUFFIXES
from iqa_jax.labels import Scale, severities


class Distorted(Builder):
    SUMMARY = "Clean photos under KADID-10k's 25 distortions at five levels, for pretraining."
    PROXY = (
        "The labels are proxy labels, computed from the distortion level. They are not human "
        "scores. To learn those, fine-tune with --config.data.name=NAME --config.data.path=DIR."
    )
    ACCESS = (
        "Made on the spot: from the folder of clean images in data.path; from the best-rated "
        "photos of the database in data.source and data.path; or else from the demo's photos."
    )
    OPTIONS = ("path", "labels", "source", "photos", "per_photo")

    @contextlib.contextmanager
    def listing(self) -> Iterator[Listing]:
        if "source" in self.options or "path" not in self.options:
            yield self._from_database(self.options.get("source", "demo"))
        else:
            with super().listing() as listing:
                yield listing

    def list_entries(self, files: Files) -> Listing:
        photos = [(f.path, f) for f in files.all if f.path.lower().endswith(tuple(SUFFIXES))]
        if not photos:
            raise UserError(f"There are no images in {files.root}. Check the path.")
        return self._distort(photos)

    def _from_database(self, name: str) -> Listing:
        """Each photo keeps its content's name, so it falls in the same part of each split."""
        source = open_database(name, **{key: self.options.get(key) for key in ("path", "labels")})
        self._source_copies = source.copies
        rated = np.arange(len(source))
        rated = rated[source.column("distortion")[rated] == ""]
        if not len(rated):
            raise UserError(
                f"{name} has no undistorted photos. Use authentic ones, as in live_challenge."
            )
        best: dict[str, File] = {}
        for row in rated[np.argsort(-source.labels().mos[rated], kind="stable")]:
            read = functools.partial(source.__getitem__, row)
            file = File(str(source.names[row]), 0, str(source.digests[row]), read)
            best.setdefault(str(source.contents[row]), file)
        contents = {c: source.digests[source.contents == c].tolist() for c in source.all_contents}
        return replace(self._distort(list(best.items())), contents=contents)

    def _copies(self) -> list[list[str]]:
        return getattr(self, "_source_copies", [])

    def _distort(self, photos: list[tuple[str, File]]) -> Listing:
        entries = []
        # The embedded default is kept small enough for a laptop.
        count = self.options.get("per_photo", 125 if "path" in self.options else 75)
        for content, file in photos[: self.options.get("photos")]:
            # Every type comes once before any comes again, at levels that differ between photos.
            rng = np.random.RandomState(zlib.crc32(file.path.encode()))
            order = {
                name: rng.permutation(5).tolist()
                for name in rng.permutation(list(STRENGTHS)).tolist()
            }
            recipes = [
                (n, at[i] + 1, STRENGTHS[n][at[i]]) for i in range(5) for n, at in order.items()
            ]
            for entry in distorted_entries(content, file, recipes[:count]):
                severity = severities(entry.distortion)[entry.level - 1]
                entries.append(replace(entry, score=6.0 - severity))
        return Listing(entries, Scale.of_grades(1, 5))
