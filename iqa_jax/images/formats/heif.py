"""HEIC and AVIF, which share their container."""

import io
import struct
from typing import IO, Any

import numpy as np
import pi_heif
from PIL import Image

from iqa_jax.images import cicp
from iqa_jax.images.formats.base import Admit, boxes, opened

if "HEIF" not in Image.OPEN:  # or the program has its own, perhaps with an encoder
    pi_heif.register_heif_opener()


def read(file: IO[bytes], admit: Admit) -> Image.Image:
    image = opened(file, admit, "AVIF", "HEIF")
    if image.format == "AVIF":
        image.info["nclx_profile"] = _nclx(file)
    code = colour(image.info)
    if code and image.info.get("bit_depth", 8) > 8:  # Pillow would keep 8 of them
        file.seek(0)
        deep = pi_heif.open_heif(file, convert_hdr_to_8bit=False, hdr_to_16bit=True)
        return cicp.to_srgb(np.asarray(deep), code, 16)  # upright already
    image.load()
    return image


def colour(info: dict[Any, Any]) -> cicp.Cicp | None:
    """Unless it is sRGB, or an ICC profile overrules it. The decoder has dealt with the range."""
    nclx = info.get("nclx_profile")
    if not nclx or info.get("icc_profile"):
        return None
    code = cicp.Cicp(nclx["color_primaries"], nclx["transfer_characteristics"])
    return None if code.is_srgb else code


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
