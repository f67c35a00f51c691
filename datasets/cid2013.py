import csv
import io
import re
from typing import Any

from iqa_jax.databases.builder import Builder, variants
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import squeezed
from iqa_jax.datasets._shared import entries_by_name, rated_names
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale
from iqa_jax.runtime import log

_SHEET = "CID2013 MOS"
_REALIGNED, _UNALIGNED = "Realigned MOS", "Image set specific MOS"


class Cid2013(Builder):
    SUMMARY = "CID2013: 474 photos of eight scenes, from 79 cameras."
    HOMEPAGE = "https://zenodo.org/records/2647033"
    CITATION = "Virtanen, Nuutinen, Vaahteranoksa, Oittinen and Häkkinen, IEEE TIP 24(1), 2015."
    URLS = (f"{HOMEPAGE}/files/CID2013.7z?download=1",)
    OPTIONS = ("path", "labels", "columns")
    BUILDER_CONFIGS = variants(
        realigned="The MOS realigned across the six image sets.",
        unaligned="The MOS within each set, and its SOS where the table has one.",
        paper="As `unaligned`, but split by image, not by scene, as in the GCN mapper's paper.",
    )

    def list_entries(self, files: Files) -> Listing:
        table = _score_sheet(files.labels("CID2013 data - version 12112014.xlsx"))
        columns, variant = self.options.get("columns", ""), self.builder_config_name
        tops = {
            squeezed(c) for sheet in sheets.sheets(table) for r in sheet.rows[:20] for c in r.cells
        }
        if variant == "realigned" and not columns:
            if not files.given_labels or squeezed(_REALIGNED) in tops:
                columns = f"score={_REALIGNED},sos="  # an SD there belongs to the other score
            else:
                log.warning("%s has no '%s' column: taking its score.", table.path, _REALIGNED)
        if variant != "realigned" or squeezed(_REALIGNED) not in tops:
            columns = columns or f"score={_UNALIGNED}" * (squeezed(_UNALIGNED) in tops)
        describe = (lambda name: {}) if variant == "paper" else _scene
        return Listing(entries_by_name(rated_names(table, columns), files, describe), Scale(0, 100))


def _score_sheet(table: File) -> File:
    """The authors' sheet of scores alone, if the table has it: other sheets name the images too."""
    for sheet in sheets.sheets(table):
        if squeezed(sheet.name) == squeezed(_SHEET):
            rows = {row.number: row.cells for row in sheet.rows}
            text = io.StringIO()
            csv.writer(text).writerows(rows.get(n + 1, []) for n in range(max(rows, default=0)))
            return File(table.path, table.size, table.stamp, text.getvalue().encode)
    return table


def _scene(name: str) -> dict[str, Any]:
    return {"reference": re.findall(r"_(C\d+)_", name.upper())[0]}
