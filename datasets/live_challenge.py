from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.datasets._shared import matlab
from iqa_jax.labels import Scale


class LiveChallenge(Builder):
    SUMMARY = "LIVE In the Wild Challenge: 1,162 photos with authentic distortions."
    HOMEPAGE = "https://live.ece.utexas.edu/research/ChallengeDB/index.html"
    CITATION = "Ghadiyaram and Bovik, IEEE TIP 25(1), 2016."
    ACCESS = "Fill in the authors' form to get ChallengeDB_release.zip."
    OPTIONS = ("path",)

    def list_entries(self, files: Files) -> Listing:
        variables = ("AllImages_release", "AllMOS_release", "AllStdDev_release")
        columns = [matlab(files.need(f"{name}.mat"), name) for name in variables]
        entries = [
            Entry(name, files.image(name), mos, sos)
            for name, mos, sos in zip(*columns, strict=True)
            if not name.startswith("t")  # t1 to t7 only trained the raters
        ]
        return Listing(entries, Scale(0, 100))
