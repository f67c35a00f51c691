import importlib.resources
import zlib
from typing import ClassVar

from iqa_jax.databases.generated.entries import SimilarityLabelled
from iqa_jax.images.archives import File

# These come inside scikit-image; its other pictures would be downloaded.
_PHOTOS = (
    *("astronaut.png", "brick.png", "camera.png", "chelsea.png", "coffee.png", "coins.png"),
    *("grass.png", "gravel.png", "hubble_deep_field.jpg", "ihc.png", "motorcycle_left.png"),
    "rocket.jpg",
)


class Demo(SimilarityLabelled):
    SUMMARY = "Twelve photos from scikit-image, with five distortions at five levels."
    STRENGTHS: ClassVar = {
        "gaussian_blur": (0.6, 1, 1.7, 3, 5),
        "white_noise": (0.0003, 0.001, 0.003, 0.01, 0.03),
        "jpeg": (50, 25, 14, 8, 4),
        "jpeg2000": (25, 50, 100, 200, 400),
        "pixelate": (0.05, 0.2, 0.4, 0.55, 0.7),
    }

    def originals(self) -> list[File]:
        return photos()


def photos() -> list[File]:
    folder = importlib.resources.files("skimage") / "data"
    readers = {name.split(".")[0]: (folder / name).read_bytes for name in _PHOTOS}
    return [File(name, 0, str(zlib.crc32(read())), read) for name, read in readers.items()]
