"""Convert to sRGB, by whichever description of its colours a picture has."""

from typing import Any

import numpy as np
from PIL import Image

from iqa_jax.images import cicp, icc
from iqa_jax.images.pixels import from_array
from iqa_jax.images.reading import Reading

Info = dict[Any, Any]  # of a Pillow image


def to_srgb(image: Image.Image, info: Info, reading: Reading) -> Image.Image:
    """`image` has 8 bits."""
    profile = info.get("icc_profile")
    code = icc.hdr_code(profile) if profile else nclx(info)
    if code and image.mode != "CMYK":
        return cicp.to_srgb(np.asarray(image), code, 8)
    if image.mode.startswith("RGB") and _unfolded(image, profile) and reading.corrects():
        image = image.convert(image.mode.replace("RGB", "L"))
    if profile:
        return icc.to_srgb(image, profile)
    if image.mode != "CMYK" and (space := gamma(info, image.mode)) and reading.corrects():
        return cicp.to_srgb(np.asarray(image), space, 8)
    return image


def nclx(info: Info) -> cicp.Cicp | None:
    """Unless it is sRGB, or an ICC profile overrules it. The decoder has dealt with the range."""
    found = info.get("nclx_profile")
    if not found or info.get("icc_profile"):
        return None
    code = cicp.Cicp(found["color_primaries"], found["transfer_characteristics"])
    return None if code.is_srgb else code


def gamma(info: Info, mode: str) -> cicp.Gamma | None:
    """What a PNG's gAMA and cHRM say, unless that is about sRGB, or iCCP or sRGB overrules them."""
    power, points = info.get("gamma"), info.get("chromaticity")
    if not (power or points) or info.get("icc_profile") or "srgb" in info:
        return None
    coloured = mode.startswith("RGB") and isinstance(points, tuple)  # a text chunk may be so named
    return cicp.Gamma.of(power if isinstance(power, float) else None, points if coloured else None)


def is_linear(profile: bytes | None) -> bool:
    """Whether samples are linear light. Cut to 8 bits, their shadows would be banded."""
    mode = "L" if _is_grey(profile) else "RGB"
    return bool(profile and icc.linear_to_srgb(profile, mode) is not None)


def from_samples(
    samples: np.ndarray, top: int, profile: bytes | None, reading: Reading
) -> Image.Image:
    """An 8-bit picture, whose `info` holds the profile if that is still to apply.

    Args:
        samples: Grey or RGB, then perhaps alpha, on 0..top. Shape (height, width, channels).
        top: White; for floats, 1.
        profile: The ICC profile that describes them.
        reading: Of this picture.
    """
    floats = samples.dtype.kind == "f"
    mode = "RGB" if samples.shape[-1] > 2 and (floats or not _unfolded(samples, profile)) else "L"
    matrix = icc.linear_to_srgb(profile, mode) if profile and (floats or top > 255) else None
    if matrix is not None and (floats or reading.corrects()):
        rgb = np.broadcast_to(samples[..., : len(mode)], (*samples.shape[:2], 3))
        image = cicp.from_light(rgb, lambda light: light / top @ matrix.T)
        if samples.shape[-1] in (2, 4):
            image.putalpha(from_array(samples[..., -1] / top))
        return image
    spare = top.bit_length() - 8
    whole = not floats and spare >= 0
    image = from_array((samples >> spare).astype(np.uint8) if whole else samples / top)
    image.info["icc_profile"] = profile
    return image


def _is_grey(profile: bytes | None) -> bool:
    return profile is not None and profile[16:20] == b"GRAY"


def _unfolded(rgb: Image.Image | np.ndarray, profile: bytes | None) -> bool:
    """Whether a decoder has made RGB of a grey picture, so that its profile no longer fits."""
    return _is_grey(profile) and not np.ptp(np.asarray(rgb)[..., :3], axis=-1).any()
