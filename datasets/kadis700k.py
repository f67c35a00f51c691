from typing import Any, ClassVar

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets.distorted import Distorted
from iqa_jax.images.decoding import SUFFIXES


class Kadis700k(Distorted):
    SUMMARY = "KADIS-700k's 140,000 clean photos, each under five distortions, for pretraining."
    HOMEPAGE = "https://database.mmsp-kn.de/kadid-10k-database.html"
    CITATION = "Lin, Hosu and Saupe, DeepFL-IQA, arXiv:2001.08113, 2020."
    ACCESS = (
        "Download kadis700k.zip (45 GB); only its folder ref_imgs is read. Every distorted image "
        "is stored, so set data.photos unless there are hundreds of GB to spare."
    )
    OPTIONS: ClassVar[Any] = ("path", "photos", "per_photo")

    def listing(self) -> Any:
        """Unlike `distorted`, it has no photos to fall back on."""
        return Builder.listing(self)

    def list_entries(self, files: Files) -> Listing:
        files.open_archives()
        photos = {}
        for file in files.all:
            *folders, name = f"{files.root.name}/{file.path}".lower().split("/")
            if folders[-1] == "ref_imgs" and name.endswith(tuple(SUFFIXES)):
                photos[name] = file
        if not photos:
            raise files.error(f"There is no folder ref_imgs in {files.root}. {self.how_to_get()}")
        self.options.setdefault("per_photo", 5)
        return self._distort(sorted(photos.items()))
