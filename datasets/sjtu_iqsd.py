from pathlib import PurePath

from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.datasets._shared import matlab
from iqa_jax.datasets.live import SLOTS
from iqa_jax.labels import Scale

_COUNTS = {"jp2k": 169, "jpeg": 175, "wn": 145, "gblur": 145, "fastfading": 145}
_TYPES = [name for name, count in _COUNTS.items() for _ in range(count)]


class SjtuIqsd(Builder):
    SUMMARY = "SJTU IQSD: LIVE's 779 images, with ten-bin histograms of 187 votes."
    HOMEPAGE = "https://drive.google.com/drive/folders/1I4mkm_l5GjnT6Ps9hE9SMfl2qcj7Gxh5"
    CITATION = "Gao, Min, Zhu, Zhang and Zhai, IEEE TCSVT 33(6), 2023."
    ACCESS = (
        "Put LIVEhist_new.txt beside refnames_all.mat and the images 0.jpg to 778.jpg, "
        "or in the folder of LIVE release 2."
    )

    def list_entries(self, files: Files) -> Listing:
        lines = sheets.fields(files.labels("LIVEhist_new.txt"), 13)
        references = matlab(files.need("refnames_all.mat"), "refnames_all")
        paths = [f"{index}.jpg" for index in range(len(_TYPES))]
        if len(references) == len(SLOTS):
            paths, references = _in_live_release(files, references)
        entries = []
        for name, *votes, mos, sos in lines:
            index = int(PurePath(name).stem)
            reference = PurePath(references[index]).stem
            entry = Entry(
                name,
                files.image(name, paths[index]),
                float(mos),
                float(sos),
                tuple(map(float, votes)),
                reference=reference,
                reference_image=files.find(references[index]) or files.find(reference),
                distortion=_TYPES[index],
                votes=round(sum(map(float, votes))),
            )
            entries.append(entry)
        return Listing(entries, Scale(0, 100))


def _in_live_release(files: Files, references: list[str]) -> tuple[list[str], list[str]]:
    """The votes follow LIVE's folders, with each folder's distorted files sorted as text."""
    copies = matlab(files.need("dmos.mat", "dmos_realigned.mat"), "orgs")
    slots = [i for i, copy in enumerate(copies) if not copy]
    slots.sort(key=lambda i: (list(_COUNTS).index(SLOTS[i].split("/")[0]), SLOTS[i]))
    return [SLOTS[i] for i in slots], [references[i] for i in slots]
