from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import entries_by_name, rated_names
from iqa_jax.labels import Scale


class Flive(Builder):
    SUMMARY = "FLIVE (PaQ-2-PiQ): 39,810 photos with authentic distortions, without their patches."
    HOMEPAGE = "https://github.com/niu-haoran/FLIVE_Database"
    CITATION = "Ying, Niu, Gupta, Mahajan, Ghadiyaram and Bovik, CVPR 2020."
    ACCESS = (
        "Run the authors' database_prep.ipynb, which gathers the photos from AVA, VOC, EMOTIC and "
        "CERTH Blur, and give its folder `database`."
    )

    def list_entries(self, files: Files) -> Listing:
        rated = rated_names(files.labels("labels_image.csv"))
        return Listing(entries_by_name(rated, files, lambda name: {}), Scale(0, 100))
