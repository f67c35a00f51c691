"""HEIC and AVIF, which share their container."""

import io
import struct
from typing import IO

import numpy as np
import pi_heif
from PIL import Image, UnidentifiedImageError

from iqa_jax.images import cicp, colour
from iqa_jax.images.formats import animation
from iqa_jax.images.formats.base import boxes, content, opened
from iqa_jax.images.reading import Reading

if "HEIF" not in Image.OPEN:  # or the program has its own, perhaps with an encoder
    pi_heif.register_heif_opener()


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    try:
        image = opened(file, reading, "AVIF", "HEIF")
    except (ValueError, UnidentifiedImageError):
        # libavif refuses broken EXIF, but passes over an item of a kind that it does not know.
        file = io.BytesIO(content(file).replace(b"\0\0Exif", b"\0\0skip", 1))
        image = opened(file, reading, "AVIF", "HEIF")
    if image.format == "AVIF":
        image.info["nclx_profile"] = _nclx(file)
    code, profile = colour.nclx(image.info), image.info.get("icc_profile")
    deep = image.info.get("bit_depth", 8) > 8  # Pillow would keep 8 of them
    if deep and (code or (colour.is_linear(profile) and reading.corrects())):
        file.seek(0)
        owner = pi_heif.open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=True)
        samples = np.asarray(owner)  # a view, whose memory goes with its owner
        if code:
            return cicp.to_srgb(samples, code, 16)  # upright already
        return colour.from_samples(np.atleast_3d(samples), 65535, profile, reading)
    image.load()
    if image.format == "AVIF":
        described = image.info["nclx_profile"]
        image = animation.representative(image, file, reading)
        image.info["nclx_profile"] = described
    return image


def _nclx(file: IO[bytes]) -> dict[str, int] | None:
    """That of the primary picture. Thumbnails and gain maps have their own."""
    file.seek(0)
    meta = next((file.read(size) for kind, size in boxes(file) if kind == b"meta"), b"")
    parts = dict(_children(meta[4:]))
    if b"pitm" not in parts:
        return None
    tables = dict(_children(parts[b"iprp"]))
    properties = _children(tables[b"ipco"])
    for index in _associated(tables[b"ipma"], int.from_bytes(parts[b"pitm"][4:])):
        kind, body = properties[index - 1]
        if kind == b"colr" and body.startswith(b"nclx"):
            primaries, transfer = struct.unpack_from(">HH", body, 4)
            return {"color_primaries": primaries, "transfer_characteristics": transfer}
    return None


def _children(box: bytes) -> list[tuple[bytes, bytes]]:
    file = io.BytesIO(box)
    return [(kind, file.read(size)) for kind, size in boxes(file)]


def _associated(table: bytes, item: int) -> list[int]:
    """The numbers of an item's properties, counted from 1."""
    file = io.BytesIO(table[8:])
    item_bytes, index_bytes = 4 if table[0] else 2, 1 + (table[3] & 1)
    while name := file.read(item_bytes):
        entries = [int.from_bytes(file.read(index_bytes)) for _ in range(file.read(1)[0])]
        if int.from_bytes(name) == item:  # an entry's top bit says whether it is essential
            return [index for entry in entries if (index := entry % 2 ** (8 * index_bytes - 1))]
    return []
