"""JPEG. Where its data ends early, libjpeg makes up the rest and warns; Pillow hides the warning.

simplejpeg is the same decoder and tells, but takes longer to make a Pillow image. So it reads only
those files whose pixels would not give the fault away.
"""

import re
from collections.abc import Iterator
from typing import IO

import numpy as np
import simplejpeg
from PIL import Image, UnidentifiedImageError

from iqa_jax.images.formats.base import content, opened
from iqa_jax.images.limits import BROKEN_WITHIN, ENDS_EARLY, ImageError
from iqa_jax.images.reading import Reading

_MARKER = re.compile(rb"\xff([\xc0-\xcf\xd9-\xfe])")
_SCAN, _END, _TABLES = b"\xda", b"\xd9", b"\xc4"
_SEQUENTIAL = (b"\xc0", b"\xc1")  # frames with Huffman codes
_FRAMES = (b"\xc1", b"\xc2", b"\xc3", b"\xc9", b"\xca", b"\xcb")  # that may have over 8 bits
_FAULT = re.compile("premature end|instead of RST|bad (Huffman|arithmetic) code", re.IGNORECASE)
_LEFT_OVER = re.compile(r"(\d+) extraneous bytes before marker 0xd([0-79])")
_SEAM = 2.5  # about one healthy photo in ten has one too, and is then decoded twice
_ZEROS = bytes(64)
_ZEROS_THEN_DATA = re.compile(rb"\0+(?:[^\0\xff]|\xff\0)")  # and not then a marker, as padding is


def read(file: IO[bytes], reading: Reading) -> Image.Image:
    try:
        image, data = opened(file, reading, "JPEG"), content(file)
    except UnidentifiedImageError:
        _check_depth(content(file))
        raise
    channels = len(image.getbands())
    if (
        image.info.get("progressive") or next(_segments(data, _SCAN), b"\0")[0] < channels
    ):  # several scans
        _check_scans(data, channels)
        pixels, _ = _decode(data, image.mode)
        if pixels is not None and image.mode != "CMYK":  # which the two store differently
            result = Image.fromarray(pixels[..., 0] if image.mode == "L" else pixels)
            result.info = image.info
            return result
        image.load()
        return image
    image.load()
    corner = image.crop((image.width - 1, image.height - 1, *image.size)).tobytes()
    if set(corner) <= {127, 128}:  # what a single scan never reached is mid-grey
        _, warning = _decode(data, image.mode)
        if warning and "before marker 0xd9" not in warning:  # an earlier one would hide the fault
            raise ImageError(ENDS_EARLY)
    if reading.strict and (_has_hole(data) or (_seam(image) > _SEAM and _lost_its_way(data))):
        raise ImageError(BROKEN_WITHIN)
    return image


def _seam(image: Image.Image) -> float:
    """How many times the sharpest step between two rows of blocks exceeds the steps beside it.

    After wrong bytes, all blocks are out of place or of another colour. That leaves such a step
    across at least one half of the picture.
    """
    if (count := (image.height - 4) // 8) < 3:
        return 0
    sample = np.asarray(image.resize((64, image.height), Image.Resampling.NEAREST), np.int16)
    steps = np.abs(np.diff(sample.reshape(image.height, 2, -1), axis=0)).mean(-1) + 1
    steps = steps[3 : 3 + 8 * count].reshape(count, 8, 2)
    ratios = steps[:, 4] / np.maximum(steps[:, 2], steps[:, 6])
    return ratios.max() / max(np.median(ratios), 1)  # a coarse JPEG has steps everywhere


def _lost_its_way(data: bytes) -> bool:
    """Whether the decoder found too few blocks or too many. Healthy files may end in padding."""
    try:
        simplejpeg.decode_jpeg(data, "GRAY", min_height=1, min_width=1, strict=True)
    except ValueError as warning:
        if not (extra := _LEFT_OVER.search(str(warning))):
            return bool(_FAULT.search(str(warning)))
        if extra[2] != "9":  # before a restart marker
            return True
        end = data.find(b"\xff" + _END, _scan_start(data))
        tail = data[end - min(int(extra[1]), 32) : end]
        return len(set(tail)) > 8  # as varied as coded blocks are
    return False


def _has_hole(data: bytes) -> bool:
    """Whether a run of zeros lies amid the coded blocks, as a lost sector of a disk leaves it.

    Zeros spell the shortest code over and over. Unless that ends a block, no picture has them.
    """
    start = _scan_start(data)
    at = data.find(_ZEROS, start)
    if at < 0 or b"\xff" + _END in data[start:at] or not _ZEROS_THEN_DATA.match(data, at):
        return False
    table = 0x10 | next(_segments(data, _SCAN))[2] & 15  # for the first channel's detail
    return any(_segments(data, *_SEQUENTIAL)) and bool(_shortest_codes(data).get(table))


def _shortest_codes(data: bytes) -> dict[int, int]:
    """The first symbol of each Huffman table. The symbol 0 ends a block."""
    symbols = {}
    for tables in _segments(data, _TABLES):
        while len(tables) > 17:
            symbols[tables[0]], tables = tables[17], tables[17 + sum(tables[1:17]) :]
    return symbols


def _scan_start(data: bytes) -> int:
    """A thumbnail in the header has markers of its own."""
    return next(start for kind, start, _ in _markers(data) if kind == _SCAN)


def _decode(data: bytes, mode: str) -> tuple[np.ndarray | None, str]:
    """The pixels, or else libjpeg's first warning if that is a harmless one."""
    try:
        return simplejpeg.decode_jpeg(data, "GRAY" if mode == "L" else mode, strict=True), ""
    except ValueError as warning:
        if _FAULT.search(str(warning)):
            raise ImageError(ENDS_EARLY) from warning
        return None, str(warning)


def _segments(data: bytes, *kinds: bytes) -> Iterator[bytes]:
    """Those of these kinds, in the first picture."""
    return (data[start + 2 : end] for kind, start, end in _markers(data) if kind in kinds)


def _markers(data: bytes) -> Iterator[tuple[bytes, int, int]]:
    """The kind of each segment of the first picture, with where it starts and ends."""
    position = 2
    while (marker := _MARKER.search(data, position)) and marker[1] != _END:
        start = marker.end()
        position = start + int.from_bytes(data[start : start + 2])
        yield marker[1], start, position


def _check_depth(data: bytes) -> None:
    if (bits := int.from_bytes(next(_segments(data, *_FRAMES), b"")[:1])) in range(9, 17):
        raise ImageError(f"a JPEG of {bits} bits is not supported; save it as PNG or TIFF")


def _check_scans(data: bytes, channels: int) -> None:
    """A file that ends between two scans draws no warning, and is merely coarse."""
    missing_bits: dict[int, dict[int, int]] = {}  # of each channel's coefficients
    for scan in _segments(data, _SCAN):
        if len(scan) < 6 or len(scan) != 4 + 2 * scan[0]:
            raise ImageError(ENDS_EARLY)
        first, last, bits = scan[-3:]
        for channel in scan[1:-3:2]:
            band = dict.fromkeys(range(first, last + 1), bits & 15)
            missing_bits.setdefault(channel, {}).update(band)
    bands = list(missing_bits.values())
    # Some encoders leave out the detail of colour, but none that of brightness.
    if len(bands) < channels or len(bands[0]) < 64 or any(any(b.values()) for b in bands):
        raise ImageError(ENDS_EARLY)
