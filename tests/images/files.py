"""Files of kinds that Pillow does not write."""

import io
import struct
import tarfile
import zipfile
import zlib

import numpy as np
import pillow_heif
import pyarrow.parquet
import tifffile
from PIL import Image, ImageDraw

from iqa_jax.images.decoding import decoded
from tests.helpers import encode, picture

pillow_heif.register_heif_opener()  # with the encoder

SMOOTH = picture().resize((8, 6)).resize((64, 48), Image.Resampling.BICUBIC)


def pixels(source):
    with decoded(source) as image:
        return np.asarray(image)


def gap(source, expected):
    return np.abs(pixels(source) - np.atleast_3d(np.asarray(expected, int)))


def linear(image):
    signal = np.asarray(image) / 255
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def png_chunks(width, height, depth, colour, rows=b"", extra=(), interlaced=False):
    header = struct.pack(">IIBBBBB", width, height, depth, colour, 0, 0, interlaced)
    chunks = [b"IHDR" + header, *extra, b"IDAT" + zlib.compress(rows), b"IEND"]
    packed = (struct.pack(">I", len(c) - 4) + c + struct.pack(">I", zlib.crc32(c)) for c in chunks)
    return b"\x89PNG\r\n\x1a\n" + b"".join(packed)


def tiff(array, **options):
    file = io.BytesIO()
    tifffile.imwrite(file, array, **options)
    return file.getvalue()


def pack(path, members):
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members.items():
                archive.writestr(name, content)
        return path
    with tarfile.open(path, "w" if path.suffix == ".tar" else f"w:{path.suffix[1:]}") as archive:
        for name, content in members.items():
            item = tarfile.TarInfo(name)
            if isinstance(content, str):
                item.type, item.linkname, content = tarfile.LNKTYPE, content, b""
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    return path


def parquet(path, table, **options):
    pyarrow.parquet.write_table(table, path, **options)
    return path


def srgb(light):
    return np.where(light <= 0.0031308, 12.92 * light, 1.055 * light ** (1 / 2.4) - 0.055)


def logo(colour, shift=0):
    """A ring and a bar on transparency. A second colour is the bar's."""
    ring, bar = colour if isinstance(colour, list) else [colour] * 2
    image = Image.new("RGBA", (64, 48))
    draw = ImageDraw.Draw(image)
    draw.ellipse((4, 12, 26, 34), outline=ring, width=3)
    draw.rectangle((32, 4 + shift, 60, 18 + shift), outline=bar, width=3)
    return image


def faded(image, shares, format, **options):
    first, *others = (image.point(lambda level, share=share: level * share) for share in shares)
    return encode(first, format, save_all=True, append_images=others, **options)
