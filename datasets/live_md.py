import math
import re

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import Rated, matlab, rated_names
from iqa_jax.labels import Scale
from iqa_jax.runtime import log

_PARTS = {"blurjpeg": "Part 1", "blurnoise": "Part 2"}


class LiveMd(Builder):
    SUMMARY = "LIVE Multiply Distorted: 450 images, blur with JPEG or noise, of 15 references."
    HOMEPAGE = "https://live.ece.utexas.edu/research/Quality/live_multidistortedimage.html"
    CITATION = "Jayaraman, Mittal, Moorthy and Bovik, Asilomar 2012."
    ACCESS = "Ask the authors' form for LIVEmultidistortiondatabase.rar, and extract it."
    OPTIONS = ("path", "labels", "columns")

    def list_entries(self, files: Files) -> Listing:
        table = files.given_labels
        rated = rated_names(table, self.options.get("columns", "")) if table else _authors(files)
        entries = []
        for row in rated:
            # The 45 blur-only names are in both parts with different scores, so the folder counts.
            *folders, base = re.split(r"[\\/]", row.name.lower())
            if not folders or folders[-1] not in _PARTS:
                raise files.error(
                    f"'{row.name}' must be in blurjpeg/ or blurnoise/. Add its folder."
                )
            folder, reference = folders[-1], re.split(r"_(?:blur|jpeg|noise)\d", base)[0]
            steps = re.findall(r"_(blur|jpeg|noise)(\d)", base)
            entry = Entry(
                f"{_PARTS[folder]}/{folder}/{base}",
                files.image(f"{folder}/{base}"),
                row.score,
                row.sos,
                reference=reference,
                reference_image=files.find(f"{reference}.bmp"),
                distortion="_".join(kind for kind, _ in steps),
                level=max(int(level) for _, level in steps),
            )
            entries.append(entry)
        return Listing(entries, Scale(0, 100, higher_is_better=False))


def _authors(files: Files) -> list[Rated]:
    log.warning(
        "LIVE MD's MATLAB files are read without an SOS, so the SOS hypothesis stands in for it. "
        "The GCN mapper's paper has real ones: to match it, set data.labels to a table of them."
    )
    rated = []
    for folder, part in _PARTS.items():
        homes = [part.replace(" ", gap) for gap in (" ", "_", "")]
        names = matlab(files.need(*(f"{home}/Imagelists.mat" for home in homes)), "distimgs")
        scores = matlab(files.need(*(f"{home}/Scores.mat" for home in homes)), "DMOSscores")
        rated += [Rated(f"{folder}/{n}", s, math.nan) for n, s in zip(names, scores, strict=True)]
    return rated
