import re
from typing import Any

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.labels import Scale
from iqa_jax.runtime import log

from ._shared import entries_by_name, rated_names


class Cid2013(Builder):
    SUMMARY = "CID2013: 474 photos of eight scenes, from 79 cameras."
    HOMEPAGE = "https://zenodo.org/records/2647033"
    CITATION = "Virtanen, Nuutinen, Vaahteranoksa, Oittinen and Häkkinen, IEEE TIP 24(1), 2015."
    URLS = (f"{HOMEPAGE}/files/CID2013.7z?download=1",)
    OPTIONS = ("path", "labels", "columns")
    BUILDER_CONFIGS = variants(
        realigned="The MOS realigned across the six image sets.",
        unaligned="The MOS within each set, and its SOS where the table has one.",
    )

    def _list(self, files: Files) -> Listing:
        table = files.labels("CID2013 data - version 12112014.xlsx")
        columns = self.options.get("columns", "")
        if self.builder_config_name == "realigned" and not columns:
            tops = [c for sheet in sheets.sheets(table) for r in sheet.rows[:20] for c in r.cells]
            if not files.given_labels or "realigned mos" in map(str.lower, tops):
                columns = "score=Realigned MOS,sos="  # an SD there belongs to the other score
            else:
                log.warning("%s has no 'Realigned MOS' column: taking its score.", table.path)
        return Listing(entries_by_name(rated_names(table, columns), files, _scene), Scale(0, 100))


def _scene(name: str) -> dict[str, Any]:
    return {"reference": re.findall(r"_(C\d+)_", name.upper())[0]}
