"""JPEG 2000. Pillow is right for 8 bits and for deep grey; in deep colour, white wraps to black."""

import io
import struct
from typing import IO

import numpy as np
from PIL import Image

from iqa_jax.images import colour
from iqa_jax.images.formats.base import boxes, content, opened
from iqa_jax.images.limits import needed
from iqa_jax.images.reading import Reading

_CODESTREAM = b"\xff\x4f\xff\x51"


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    size, profile = _header(file)
    image = opened(file, reading, "JPEG2000")
    depths = {(kind & 0x7F) + 1 for kind in size[42::3][: int.from_bytes(size[40:42])]}
    bits = max(depths, default=8)
    right = bits == 8 or image.mode in ("P", "PA") or (image.mode == "I;16" and bits <= 16)
    if (right and not (bits > 8 and colour.is_linear(profile))) or not reading.corrects():
        image.load()
        if profile and reading.corrects():  # Pillow passes over it
            image.info["icc_profile"] = profile
        return image
    codecs = needed("imagecodecs", "jpeg2000", f"JPEG 2000 of {bits} bits")
    samples = np.atleast_3d(codecs.jpeg2k_decode(_without_profile(file, profile), planar=False))
    if samples.dtype.kind == "i":
        samples = samples.astype(np.int64) + 2 ** (bits - 1)
    result = colour.from_samples(samples, 2**bits - 1, profile, reading)
    if image.mode != "CMYK":
        return result
    inks = Image.merge("CMYK", result.split())
    inks.info = result.info
    return inks


def _header(file: IO[bytes]) -> tuple[bytes, bytes | None]:
    """The start of the codestream, with its SIZ segment; and the container's ICC profile."""
    start, profile = file.read(54), None
    file.seek(0)
    for kind, size in () if start.startswith(_CODESTREAM) else boxes(file):
        if kind == b"jp2h":
            header = io.BytesIO(file.read(size))
            spaces = [header.read(size) for kind, size in boxes(header) if kind == b"colr"]
            profile = spaces[0][3:] if spaces and spaces[0][:1] in (b"\2", b"\3") else None
        if kind == b"jp2c":
            start = file.read(54)
            break
    return start, profile


def _without_profile(file: IO[bytes], profile: bytes | None) -> bytes:
    """The decoder would apply the profile itself, to some layouts only."""
    data = content(file)
    if not profile:
        return data
    start = data.index(profile) - 3
    return data[:start] + struct.pack(">B2xI", 1, 0) + data[start + 7 :]
