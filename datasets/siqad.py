import itertools

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import matlab, numbered_entry, rated_names
from iqa_jax.labels import Scale

_TYPES = (
    *("gaussian_noise", "gaussian_blur", "motion_blur", "contrast_change", "jpeg", "jpeg2000"),
    "layer_segmentation",
)


class Siqad(Builder):
    SUMMARY = "SIQAD: 980 screen-content images, seven distortions of 20 references."
    HOMEPAGE = "https://sites.google.com/site/subjectiveqa/"
    CITATION = "Yang, Fang and Lin, IEEE TIP 24(11), 2015."
    ACCESS = "Get the images and DMOS_SIQAD.mat from the authors."
    OPTIONS = ("path", "labels", "columns")

    def list_entries(self, files: Files) -> Listing:
        file = files.labels("DMOS_SIQAD.mat")
        if file.path.lower().endswith(".mat"):  # it has no names: a column for each reference
            numbers = itertools.product(range(1, 21), range(1, 8), range(1, 8))
            names = ["cim{}_{}_{}.bmp".format(*number) for number in numbers]
            scores = list(zip(names, matlab(file, "DMOS"), strict=True))
        else:
            scores = [(r.name, r.score) for r in rated_names(file, self.options.get("columns", ""))]
        entries = [numbered_entry(name, score, files, _TYPES) for name, score in scores]
        return Listing(entries, Scale(0, 100, higher_is_better=False))
