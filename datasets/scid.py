from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.datasets._shared import numbered_entry
from iqa_jax.labels import Scale

_TYPES = (
    *("gaussian_noise", "gaussian_blur", "motion_blur", "contrast_change", "jpeg", "jpeg2000"),
    *("saturation", "hevc_screen_content", "dithered_quantisation"),
)


class Scid(Builder):
    SUMMARY = "SCID: 1,800 screen-content images, nine distortions of 40 references."
    HOMEPAGE = "https://eezkni.github.io/publications/ESIM.html"
    CITATION = "Ni, Ma, Zeng, Chen, Cai and Ma, IEEE TIP 26(10), 2017."
    ACCESS = "Get the images and MOS_SCID.txt from the authors."

    def list_entries(self, files: Files) -> Listing:
        lines = sheets.fields(files.labels("MOS_SCID.txt"), 3)
        entries = [numbered_entry(f"{n}.bmp", float(mos), files, _TYPES) for _, n, mos in lines]
        return Listing(entries, Scale(0, 100))
