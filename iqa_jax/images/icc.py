"""Colour that an ICC profile describes."""

import functools
import io
import struct

import numpy as np
from PIL import Image, ImageCms

from iqa_jax.images.cicp import Cicp


def to_srgb(image: Image.Image, profile: bytes) -> Image.Image:
    transform = _transform(profile, image.mode.removesuffix("A"))
    if transform is None:
        return image
    if not image.mode.endswith("A"):
        return transform.apply(image)
    result = transform.apply(image.convert(image.mode[:-1]))
    result.putalpha(image.getchannel("A"))
    return result


def hdr_code(profile: bytes) -> Cicp | None:
    """What a profile's `cicp` tag says, if that is PQ or HLG: its curves cannot hold those."""
    count = int.from_bytes(profile[128:132])
    for start in range(132, min(132 + 12 * count, len(profile) - 12), 12):
        name, offset = struct.unpack_from(">4sI", profile, start)
        if name == b"cicp" and offset + 12 <= len(profile):
            code = Cicp(profile[offset + 8], profile[offset + 9])
            return code if code.is_hdr else None
    return None


@functools.lru_cache(maxsize=16)
def linear_to_srgb(profile: bytes, mode: str) -> np.ndarray | None:
    """If the profile is of linear light, which 8 bits cannot hold, the matrix to sRGB's light."""
    transform = _transform(profile, mode)
    if transform is None:
        return None
    greys = Image.fromarray(np.array([[32, 128]], np.uint8)).convert(mode)
    if np.abs(np.asarray(transform.apply(greys), int)[0, :, 1] - (99, 188)).max() > 1:
        return None
    source = ImageCms.ImageCmsProfile(io.BytesIO(profile)).profile
    if mode != "RGB" or not source.is_matrix_shaper:
        return np.eye(3)
    ours, theirs = (
        np.transpose([getattr(p, f"{name}_colorant")[0] for name in ("red", "green", "blue")])
        for p in (ImageCms.createProfile("sRGB"), source)
    )
    return np.linalg.solve(ours, theirs)


@functools.lru_cache(maxsize=16)
def _transform(profile: bytes, mode: str) -> ImageCms.ImageCmsTransform | None:
    """None for sRGB itself, and for a profile that is broken or for other channels."""
    try:
        source = ImageCms.ImageCmsProfile(io.BytesIO(profile))
        target = ImageCms.createProfile("sRGB")
        transform = ImageCms.buildTransform(
            source, target, mode, "RGB", flags=ImageCms.Flags.NOCACHE
        )
    except (OSError, ImageCms.PyCMSError):
        return None
    # sRGB profiles differ in their rounding; applying one would only add that noise.
    colours = np.indices((6, 6, 6), np.uint8).reshape(3, 1, -1).transpose(1, 2, 0) * 51
    probe = Image.fromarray(colours).convert(mode)
    change = np.asarray(transform.apply(probe), int) - np.asarray(probe.convert("RGB"))
    return transform if np.abs(change).max() > 1 else None
