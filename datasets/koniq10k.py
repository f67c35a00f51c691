from typing import Any

import numpy as np

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import records
from iqa_jax.labels import Scale

_ARCHIVES = "https://datasets.vqa.mmsp-kn.de/archives"
_WITH_SPLIT = "koniq10k_distributions_sets.csv"
_PARTS = {"training": "train", "validation": "validation", "test": "test"}


class Koniq10k(Builder):
    SUMMARY = "KonIQ-10k: 10,073 photos with authentic distortions, and their five-grade votes."
    HOMEPAGE = "http://database.mmsp-kn.de/koniq-10k-database.html"
    CITATION = "Hosu, Lin, Sziranyi and Saupe, IEEE TIP 29, 2020."
    URLS = (f"{_ARCHIVES}/koniq10k_scores_and_distributions.zip", f"{_ARCHIVES}/koniq10k_{{}}.zip")
    BUILDER_CONFIGS = variants(
        **{
            "1024x768": "Full size, the mean vote on 1..5.",
            "512x384": "Half size, the mean vote on 1..5.",
            "1024x768_zscore": "Full size, the mean z-score on 0..100.",
            "512x384_zscore": "Half size, the mean z-score on 0..100.",
        }
    )

    def urls(self) -> tuple[str, ...]:
        return tuple(url.format(self.builder_config_name.split("_")[0]) for url in self.URLS)

    def list_entries(self, files: Files) -> Listing:
        size, _, zscore = self.builder_config_name.partition("_")
        table = files.labels(_WITH_SPLIT, "koniq10k_scores_and_distributions.csv")
        rows = records(table, "image_name", "c1", "c5", "c_total", "MOS", "SD")
        other = "512x384" if size == "1024x768" else "1024x768"
        first = rows[0]["image_name"]
        found = files.find(f"{size}/{first}") or files.find(first)
        if found and other in found.path and size not in found.path:
            raise files.error(f"These are the {other} images. Use the name koniq10k/{other}.")
        folder = found.path[: -len(first)] if found else ""
        entries = []
        for row in rows:
            # One file has shares and the other counts; their MOS columns differ too.
            shares = np.array([float(row[f"c{grade}"]) for grade in range(1, 6)])
            votes = np.rint(shares / shares.sum() * float(row["c_total"]))
            name, part = row["image_name"], _PARTS.get(row.get("set", "").casefold(), "")
            image = files.image(folder + name)
            about: dict[str, Any] = {"split": part, "votes": int(votes.sum())}
            if zscore:  # the votes and their SD are on the other scale
                score = float(row.get("moszscore", row["MOS"]))
                entries.append(Entry(name, image, score, **about))
            else:
                score, sos = float(votes @ np.arange(1, 6) / votes.sum()), float(row["SD"])
                entries.append(Entry(name, image, score, sos, tuple(votes.tolist()), **about))
        return Listing(entries, Scale(0, 100) if zscore else Scale.of_grades(1, 5))
