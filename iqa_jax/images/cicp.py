"""Colour that numbers describe: code points (ITU-T H.273; CICP or NCLX in files), or a gamma."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from PIL import Image

from iqa_jax.images.limits import ImageError

_PQ, _HLG = 16, 18
_WHITE = 203  # cd/m²: the white of paper and graphics in HDR (ITU-R BT.2408)
_HLG_PEAK, _HLG_GAMMA = 1000, 1.2  # BT.2100's reference display
_KNEE = 0.5  # of white: tone mapping leaves what is darker as it is
_BAND = 2**18  # pixels converted at a time

_NEAR_GAMMA, _NEAR_PRIMARY = 0.05, 0.01  # so near, they are meant as sRGB's

Primaries = tuple[tuple[float, float], ...]  # x and y of red, green, blue and white
_D65, _C = (0.3127, 0.3290), (0.310, 0.316)
_BT709 = ((0.64, 0.33), (0.30, 0.60), (0.15, 0.06), _D65)
_BT601 = ((0.63, 0.34), (0.31, 0.595), (0.155, 0.07), _D65)
_P3 = ((0.68, 0.32), (0.265, 0.69), (0.15, 0.06))
_PRIMARIES: dict[int, Primaries] = {
    **dict.fromkeys((0, 1, 2), _BT709),  # 0 and 2 leave it unsaid
    4: ((0.67, 0.33), (0.21, 0.71), (0.14, 0.08), _C),
    5: ((0.64, 0.33), (0.29, 0.60), (0.15, 0.06), _D65),
    **dict.fromkeys((6, 7), _BT601),
    8: ((0.681, 0.319), (0.243, 0.692), (0.145, 0.049), _C),
    9: ((0.708, 0.292), (0.170, 0.797), (0.131, 0.046), _D65),
    11: (*_P3, (0.314, 0.351)),
    12: (*_P3, _D65),
    22: ((0.63, 0.34), (0.295, 0.605), (0.155, 0.077), _D65),
}
_BRADFORD = np.array(
    [[0.8951, 0.2664, -0.1614], [-0.7502, 1.7135, 0.0367], [0.0389, -0.0685, 1.0296]]
)


def _srgb(signal: np.ndarray) -> np.ndarray:
    return np.where(signal <= 0.04045, signal / 12.92, ((signal + 0.055) / 1.055) ** 2.4)


def _pq(signal: np.ndarray) -> np.ndarray:
    root = signal ** (32 / 2523)
    ratio = np.maximum(root - 107 / 128, 0) / (2413 / 128 - 2392 / 128 * root)
    return 10_000 / _WHITE * ratio ** (8192 / 1305)


def _hlg(signal: np.ndarray) -> np.ndarray:
    """The light of the scene, on 0..1. `_displayed` does the rest."""
    upper = (np.exp((signal - 0.55991073) / 0.17883277) + 0.28466892) / 12
    return np.where(signal <= 0.5, signal**2 / 3, upper)


_TRANSFERS: dict[int, Callable[[np.ndarray], np.ndarray]] = {  # signal to light; white is 1
    # The curves of video describe cameras. Still pictures with them are shown as sRGB.
    **dict.fromkeys((0, 1, 2, 6, 7, 11, 12, 13, 14, 15), _srgb),
    4: lambda signal: signal**2.2,
    5: lambda signal: signal**2.8,
    8: lambda signal: signal,
    _PQ: _pq,
    17: lambda signal: 52.37 / 48 * signal**2.6,
    _HLG: _hlg,
}


class Cicp(NamedTuple):
    primaries: int
    transfer: int
    full_range: bool = True

    @property
    def is_hdr(self) -> bool:
        return self.transfer in (_PQ, _HLG)

    @property
    def is_srgb(self) -> bool:
        same = _PRIMARIES.get(self.primaries) is _BT709 and _TRANSFERS.get(self.transfer) is _srgb
        return same and self.full_range


class Gamma(NamedTuple):
    """Samples that are light to some power, as a PNG's gAMA and cHRM describe them."""

    power: float | None  # None for sRGB's curve
    primaries: Primaries

    @classmethod
    def of(cls, power: float | None, points: tuple[float, ...] | None) -> "Gamma | None":
        """None for sRGB. `points` are cHRM's, with white first. What is senseless is left out."""
        power = power if power and 0.1 <= power <= 10 else None
        primaries: Primaries = _BT709
        if points and len(points) == 8:
            white, *corners = zip(points[::2], points[1::2], strict=True)
            apart = np.abs(np.subtract([*corners, white], _BT709)).max() > _NEAR_PRIMARY
            primaries = (*corners, white) if apart and _encloses(corners, white) else _BT709
        usual = power is None or abs(2.2 * power - 1) <= _NEAR_GAMMA
        return None if usual and primaries is _BT709 else cls(power, primaries)


def _encloses(corners: list[tuple[float, float]], white: tuple[float, float]) -> bool:
    triangle = np.array([(x, y, 1) for x, y in corners]).T
    if abs(np.linalg.det(triangle)) < 1e-3 or not (triangle[1].all() and white[1]):
        return False
    return bool((np.linalg.solve(triangle, (*white, 1)) > 0).all())


def to_srgb(pixels: np.ndarray, space: Cicp | Gamma, bits: int) -> Image.Image:
    """`pixels` are unsigned integers: grey or RGB, then perhaps alpha."""
    pixels, signal = np.atleast_3d(pixels), np.arange(2**bits) / (2**bits - 1)
    code = space if isinstance(space, Cicp) else Cicp(1, 13)
    if code.primaries not in _PRIMARIES or code.transfer not in _TRANSFERS:
        raise ImageError(
            f"its colours (CICP primaries {code.primaries}, transfer {code.transfer}) are not "
            "supported; convert it to sRGB"
        )
    if not code.full_range:
        signal = ((np.arange(2**bits) / 2 ** (bits - 8) - 16) / 219).clip(0, 1)
    power, primaries = space if isinstance(space, Gamma) else (None, _PRIMARIES[code.primaries])
    table = (signal ** (1 / power) if power else _TRANSFERS[code.transfer](signal)).astype(
        np.float32
    )
    colours = pixels[..., : 3 if pixels.shape[-1] > 2 else 1]
    peak = _displayed(table[np.full(3, colours.max())], code).max() if code.is_hdr else 1

    def light(band: np.ndarray) -> np.ndarray:
        shown = _displayed(np.broadcast_to(table[band], (*band.shape[:2], 3)), code)
        return _tone_mapped(shown @ _matrix(primaries).T, peak)

    image = from_light(colours, light)
    if pixels.shape[-1] in (2, 4):
        image.putalpha(Image.fromarray((pixels[..., -1] >> (bits - 8)).astype(np.uint8)))
    return image


def from_light(pixels: np.ndarray, light: Callable[[np.ndarray], np.ndarray]) -> Image.Image:
    """The sRGB picture whose linear light is `light(pixels)`, made a few rows at a time."""
    height, width = pixels.shape[:2]
    image, rows = Image.new("RGB", (width, height)), max(1, _BAND // width)
    for top in range(0, height, rows):
        steps = (light(pixels[top : top + rows]).clip(0, 1) * 65535 + 0.5).astype(np.uint16)
        image.paste(Image.fromarray(_srgb_levels()[steps]), (0, top))
    return image


@functools.cache
def _srgb_levels() -> np.ndarray:
    """The 8-bit level of each 16-bit step of light."""
    borders = _srgb((np.arange(255) + 0.5) / 255)
    return np.searchsorted(borders, np.arange(65536) / 65535).astype(np.uint8)


def _displayed(light: np.ndarray, code: Cicp) -> np.ndarray:
    if code.transfer != _HLG:
        return light
    luminance = light @ _to_xyz(_PRIMARIES[code.primaries])[1].astype(np.float32)
    return _HLG_PEAK / _WHITE * light * np.expand_dims(luminance, -1) ** (_HLG_GAMMA - 1)


def _tone_mapped(light: np.ndarray, peak: float) -> np.ndarray:
    """Reinhard's curve above the knee, so that `peak` becomes white. Hues are kept."""
    if peak <= 1:
        return light
    level = np.maximum(light.max(-1, keepdims=True), _KNEE)
    over, most = (level - _KNEE) / (1 - _KNEE), (peak - _KNEE) / (1 - _KNEE)
    return light * (_KNEE + (1 - _KNEE) * over * (1 + over / most**2) / (1 + over)) / level


def _to_xyz(primaries: Primaries) -> np.ndarray:
    corners = np.array([(x / y, 1, (1 - x - y) / y) for x, y in primaries]).T
    return corners[:, :3] * np.linalg.solve(corners[:, :3], corners[:, 3])


@functools.lru_cache(maxsize=16)
def _matrix(primaries: Primaries) -> np.ndarray:
    """To sRGB's primaries, with white adapted to white."""
    source, target = (_BRADFORD @ _to_xyz(points) for points in (primaries, _BT709))
    adapted = source * (target.sum(1) / source.sum(1))[:, None]
    return np.linalg.solve(target, adapted).astype(np.float32)
