from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import rated_names
from iqa_jax.labels import Scale
from iqa_jax.runtime import log


class Sr4kiqa(Builder):
    SUMMARY = "SR4KIQA: 24 scenes, enlarged to 4K by several methods. People saw every pixel."
    HOMEPAGE = "https://github.com/mb21100/SR4KIQA"
    CITATION = "A third party's copy of the SR4KIQA database."
    ACCESS = "Clone the repository."

    def list_entries(self, files: Files) -> Listing:
        """Copies often lack the largest files, so the images that are there are enough."""
        rows = rated_names(files.labels("MOS.csv"), "image=1,score=3")
        entries = [
            Entry(row.name, file, row.score, reference=row.name.split("_")[0].lower())
            for row in rows
            if (file := files.find(row.name))
        ]
        if not entries:
            raise files.error(f"None of the rated images is in {files.root}. Check the path.")
        if len(entries) < len(rows):
            log.warning("%s has %d of the %d rated images.", files.root, len(entries), len(rows))
        return Listing(entries, Scale.of_grades(1, 5))
