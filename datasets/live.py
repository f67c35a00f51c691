from pathlib import PurePath

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import matlab
from iqa_jax.errors import UserError
from iqa_jax.labels import Scale

_FOLDERS = {"jp2k": 227, "jpeg": 233, "wn": 174, "gblur": 174, "fastfading": 174}
_REALIGNED_URL = "https://live.ece.utexas.edu/research/quality/release2/dmos_realigned.mat"

# The image of each of the 982 places in the authors' arrays.
SLOTS = [f"{folder}/img{i}.bmp" for folder, count in _FOLDERS.items() for i in range(1, count + 1)]


class Live(Builder):
    SUMMARY = "LIVE release 2: 779 images, five synthetic distortions of 29 references."
    HOMEPAGE = "https://live.ece.utexas.edu/research/quality/subjective.htm"
    CITATION = "Sheikh, Sabir and Bovik, IEEE TIP 15(11), 2006."
    ACCESS = f"Ask the authors' form for databaserelease2.zip, and add {_REALIGNED_URL} to it."
    BUILDER_CONFIGS = variants(realigned="The realigned DMOS.", original="The DMOS in dmos.mat.")

    def list_entries(self, files: Files) -> Listing:
        if self.builder_config_name == "original":
            file, variable = files.labels("dmos.mat"), "dmos"
        else:
            file, variable = files.given_labels or files.find("dmos_realigned.mat"), "dmos_new"  # type: ignore[assignment]
        if file is None:
            raise files.error(
                f"The realigned scores are a separate download. Put {_REALIGNED_URL} in the "
                "folder or give it as the labels; or use the name live/original."
            )
        references = matlab(files.need("refnames_all.mat"), "refnames_all")
        scores, copies = matlab(file, variable), matlab(file, "orgs")
        if {len(references), len(scores)} != {len(SLOTS)}:
            raise UserError("LIVE's own .mat files have 982 entries; these were edited. Use those.")
        # dmos_std is far too small for a spread of opinions, so there is no SOS.
        entries = [
            Entry(
                name,
                files.image(name),
                score,
                reference=PurePath(reference).stem,
                reference_image=files.find(reference),
                distortion=name.split("/")[0],
            )
            for name, score, reference, copy in zip(SLOTS, scores, references, copies, strict=True)
            if not copy
        ]
        return Listing(entries, Scale(0, 100, higher_is_better=False))
