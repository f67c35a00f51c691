from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import records
from iqa_jax.labels import Scale

_SITE = "https://s2.smu.edu/~eclarson"
_TYPES = ("awgn", "jpeg", "jpeg2000", "fnoise", "blur", "contrast")  # as in the file names


class Csiq(Builder):
    SUMMARY = "CSIQ: 866 images, six synthetic distortions of 30 references."
    HOMEPAGE = f"{_SITE}/csiq.html"
    CITATION = "Larson and Chandler, Journal of Electronic Imaging 19(1), 2010."
    URLS = tuple(
        f"{_SITE}/csiq/{name}" for name in ("csiq.DMOS.xlsx", "src_imgs.zip", "dst_imgs.zip")
    )

    def list_entries(self, files: Files) -> Listing:
        table = files.labels("csiq.DMOS.xlsx", "csiq.beta.xlsx")
        entries = []
        for row in records(table, "image", "dst_idx", "dst_lev", "dmos_std", "dmos"):
            reference, distortion = row["image"], _TYPES[int(row["dst_idx"]) - 1]
            name = f"{reference}.{distortion}.{row['dst_lev']}.png"
            entry = Entry(
                name,
                files.image(name),
                float(row["dmos"]),
                float(row["dmos_std"]),
                reference=reference,
                reference_image=files.find(f"{reference}.png"),
                distortion=distortion,
                level=int(row["dst_lev"]),
            )
            entries.append(entry)
        return Listing(entries, Scale(0, 1, higher_is_better=False))
