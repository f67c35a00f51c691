import numpy as np

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables.scales import bin_votes
from iqa_jax.datasets._shared import records
from iqa_jax.labels import Scale


class Bid(Builder):
    SUMMARY = "BID: 586 photos with authentic blur, and each of their grades."
    CITATION = "Ciancio, da Costa, da Silva, Said, Samadani and Obrador, IEEE TIP 20(1), 2011."
    ACCESS = (
        "The authors' link, http://www02.smt.ufrj.br/~eduardo/eduardo_oficial/ImageDatabase.tgz, "
        "is reported dead; ask them for ImageDatabase.tgz."
    )

    def list_entries(self, files: Files) -> Listing:
        scale, entries = Scale(0, 5), []
        table = files.labels("DatabaseGrades.xls")
        for row in records(table, "Image Number", "Average Subjective Grade"):
            name = f"DatabaseImage{int(row['Image Number']):04d}.JPG"
            grades = np.array([float(v) for k, v in row.items() if k.startswith("grade#") and v])
            # In seven rows the stated average is not that of the grades. Papers use the stated one.
            score, sos = float(row["Average Subjective Grade"]), float(grades.std(ddof=1))
            counts = bin_votes(grades, scale)
            entries.append(Entry(name, files.image(name), score, sos, counts, votes=len(grades)))
        return Listing(entries, scale)
