from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import entries_by_name, rated_names
from iqa_jax.labels import Scale


class Spaq(Builder):
    SUMMARY = "SPAQ: 11,125 photos from 66 smartphones."
    HOMEPAGE = "https://github.com/h4nwei/SPAQ"
    CITATION = "Fang, Zhu, Zeng, Ma and Wang, CVPR 2020."
    ACCESS = "Download TestImage and Annotations from the authors' Google Drive or Baidu folder."
    OPTIONS = ("path", "labels", "columns")

    def list_entries(self, files: Files) -> Listing:
        table = files.labels("MOS and Image attribute scores.xlsx")
        rated = rated_names(table, self.options.get("columns", ""))
        return Listing(entries_by_name(rated, files, lambda name: {}), Scale(0, 100))
