import zlib

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import rated_names
from iqa_jax.datasets.flive import Flive
from iqa_jax.labels import Scale


class FliveBlur(Builder):
    SUMMARY = "The 661 photos of FLIVE that are partly out of focus, in two halves."
    HOMEPAGE = Flive.HOMEPAGE
    CITATION = Flive.CITATION
    ACCESS = (
        "Put the authors' labels_image.csv in one folder with data/train/images and "
        "data/test/images of https://github.com/WANGPeisheng1997/DefocusBlurRemoving."
    )
    OWN_SPLIT = True
    BUILDER_CONFIGS = variants(
        all="With our split into two halves.",
        train="The half that the shipped models learn from.",
        test="The other half.",
    )

    def list_entries(self, files: Files) -> Listing:
        found = {file.path.rpartition("/")[2]: file for file in files.all if "images/" in file.path}
        rated = rated_names(files.labels("labels_image.csv"))
        scores = {row.name.rpartition("/")[2].rpartition("__")[2]: row.score for row in rated}
        names = sorted(scores.keys() & found, key=lambda name: (zlib.crc32(name.encode()), name))
        wanted, entries = self.builder_config_name, []
        for index, name in enumerate(names):
            part = "test" if index % 2 else "train"
            if wanted in ("all", part):
                entries.append(
                    Entry(name, found[name], scores[name], split=part * (wanted == "all"))
                )
        return Listing(entries, Scale(0, 100))
