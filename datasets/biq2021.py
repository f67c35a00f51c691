import hashlib

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import records
from iqa_jax.labels import Scale


class Biq2021(Builder):
    SUMMARY = "BIQ2021: 12,000 photos with authentic distortions, each rated by 30 people."
    HOMEPAGE = "https://github.com/nisarahmedrana/BIQ2021"
    CITATION = "Ahmed and Asif, Journal of Electronic Imaging 31(5), 2022."
    ACCESS = "Clone the authors' repository."
    OPTIONS = ("path", "photos")
    OWN_SPLIT = True
    BUILDER_CONFIGS = variants(
        all="With the authors' split into 10,000 and 2,000.",
        train="Their training images alone.",
        test="Their test images alone.",
    )

    def list_entries(self, files: Files) -> Listing:
        """`photos` keeps so many of the training images, always the same ones."""
        both, entries = self.builder_config_name == "all", []
        for part in ("train", "test") if both else (self.builder_config_name,):
            table = files.need(f"{part.title()} (Images and MOS).csv")
            rows = [(r["Image Name"], r["MOS"]) for r in records(table, "Image Name", "MOS")]
            rows.sort(key=lambda row: hashlib.sha256(row[0].lower().encode()).digest())
            for name, score in rows[: self.options.get("photos") if part == "train" else None]:
                entries.append(Entry(name, files.image(name), float(score), split=part * both))
        return Listing(entries, Scale(0, 1))
