from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.datasets._shared import numbered_entry
from iqa_jax.labels import Scale

_TYPES = (
    *("gaussian_noise", "colour_noise", "correlated_noise", "masked_noise"),
    *("high_frequency_noise", "impulse_noise", "quantisation_noise", "gaussian_blur", "denoise"),
    *("jpeg", "jpeg2000", "jpeg_transmission", "jpeg2000_transmission", "pattern_noise"),
    *("local_blocks", "intensity_shift", "contrast_change", "saturation", "multiplicative_noise"),
    *("comfort_noise", "compressed_noise", "dithered_quantisation", "chromatic_aberration"),
    "sparse_sampling",
)


class Tid2013(Builder):
    SUMMARY = "TID2013: 3,000 images, 24 synthetic distortions of 25 references."
    HOMEPAGE = "https://www.ponomarenko.info/tid2013.htm"
    CITATION = "Ponomarenko et al., Signal Processing: Image Communication 30, 2015."
    URLS = ("https://www.ponomarenko.info/tid2013/tid2013.rar",)

    def list_entries(self, files: Files) -> Listing:
        # mos_std.txt is far too small for a spread of opinions, so there is no SOS.
        lines = sheets.fields(files.labels("mos_with_names.txt"), 2)
        entries = [numbered_entry(name, float(mos), files, _TYPES) for mos, name in lines]
        return Listing(entries, Scale(0, 9))
