from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.generated.distortions import STRENGTHS
from iqa_jax.datasets._shared import numbered_entry, records
from iqa_jax.labels import Scale


class Kadid10k(Builder):
    SUMMARY = "KADID-10k: 10,125 images, 25 synthetic distortions of 81 references."
    HOMEPAGE = "https://database.mmsp-kn.de/kadid-10k-database.html"
    CITATION = "Lin, Hosu and Saupe, QoMEX 2019."
    URLS = ("https://datasets.vqa.mmsp-kn.de/archives/kadid10k.zip",)

    def list_entries(self, files: Files) -> Listing:
        # Despite their names, a higher `dmos` is better, and `var` is a standard deviation.
        rows = records(files.labels("dmos.csv"), "dist_img", "dmos", "var")
        types = list(STRENGTHS)
        entries = [
            numbered_entry(row["dist_img"], float(row["dmos"]), files, types, float(row["var"]))
            for row in rows
        ]
        return Listing(entries, Scale.of_grades(1, 5))
