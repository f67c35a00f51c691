import re
from typing import Any

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import entries_by_name, rated_names
from iqa_jax.labels import Scale


class VclFer(Builder):
    SUMMARY = "VCL@FER: 552 images, four synthetic distortions of 23 references."
    HOMEPAGE = "https://www.vcl.fer.hr/quality/vclfer.html"
    CITATION = "Zarić et al., Automatika 53(4), 2012."
    ACCESS = (
        "Accept the authors' terms (no commercial use, no redistribution), extract their RAR "
        "archive, and put results.xls in its folder."
    )
    OPTIONS = ("path", "labels", "columns")

    def list_entries(self, files: Files) -> Listing:
        def describe(name: str) -> dict[str, Any]:
            reference, distortion, level = re.findall(r"(IMG_\d+)_([A-Z2]+)_(\d)", name.upper())[0]
            return {
                "reference": reference,
                "reference_image": files.find(reference),
                "distortion": distortion.lower(),
                "level": int(level),
            }

        rated = rated_names(files.labels("results.xls"), self.options.get("columns", ""))
        return Listing(entries_by_name(rated, files, describe), Scale(0, 100))
