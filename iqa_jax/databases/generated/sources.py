"""The clean pictures of a generated database, and files that are made only when they are read."""

import functools
import zlib

from PIL import Image

from iqa_jax.databases.files import Files
from iqa_jax.databases.generated.entries import USUAL_BYTES, png
from iqa_jax.images.archives import File
from iqa_jax.images.decoding import SUFFIXES, decoded

_PHOTO_SIDE = 512  # the shorter one: about what people saw when they rated such damage


def shuffled_images(files: Files) -> list[File]:
    found = [file for file in files.all if file.path.lower().endswith(tuple(SUFFIXES))]
    return sorted(found, key=lambda file: zlib.crc32(file.path.encode()))


def made_file(name: str, stamp: str, make: functools.partial[Image.Image]) -> File:
    return File(name, USUAL_BYTES, stamp, lambda: _encoded(make))


@functools.lru_cache(maxsize=16)
def _encoded(make: functools.partial[Image.Image]) -> bytes:
    return png(make())


@functools.lru_cache(maxsize=4)
def opened(file: File) -> Image.Image:
    with decoded(file.read()) as image:
        return image


def clean_file(file: File, screen: bool) -> File:
    def make() -> Image.Image:
        image = opened(file)
        if screen:
            return image.crop((0, 0, min(image.width, 1600), min(image.height, 1200)))
        factor = min(1, _PHOTO_SIDE / min(image.size))
        size = round(factor * image.width), round(factor * image.height)
        image = image.resize(size, Image.Resampling.LANCZOS)
        return image if zlib.crc32(file.path.encode()) % 10 else image.convert("L").convert("RGB")

    return made_file(file.path, file.stamp, functools.partial(make))
