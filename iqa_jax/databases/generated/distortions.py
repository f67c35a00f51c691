"""KADID-10k's 25 distortion types (Lin, Hosu and Saupe 2019) at its five levels, and others.

Each function takes an RGB image on 0..1, a strength, and a random generator.
docs/data.md lists where ours differ from the original generator's.
"""

import io
import math
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from PIL import Image
from scipy import interpolate, ndimage
from skimage import color

from iqa_jax.errors import UserError

Pixels = np.ndarray
Rng = np.random.Generator
Distortion = Callable[[Pixels, float, Rng], Pixels]

# Distorted colours leave the sRGB gamut on purpose.
warnings.filterwarnings("ignore", "Conversion from CIE-LAB", UserWarning)


def _to_image(x: Pixels) -> Image.Image:
    return Image.fromarray(np.rint(x.clip(0, 1) * 255).astype(np.uint8))


def _to_pixels(image: Image.Image) -> Pixels:
    return np.asarray(image.convert("RGB"), np.float32) / 255


def _blur(x: Pixels, sigma: float) -> Pixels:
    return ndimage.gaussian_filter(
        x, sigma, mode="nearest", radius=math.ceil(2 * sigma), axes=(0, 1)
    )


def _filter(x: Pixels, kernel: np.ndarray) -> Pixels:
    return ndimage.convolve(x, (kernel / kernel.sum())[..., None], mode="nearest")


def _in_lab(x: Pixels, channels: slice, change: Callable[[Pixels], Pixels]) -> Pixels:
    lab = color.rgb2lab(x)
    lab[..., channels] = change(lab[..., channels])
    return color.lab2rgb(lab)


def _recode(x: Pixels, **options: Any) -> Pixels:
    file = io.BytesIO()
    _to_image(x).save(file, **options)
    return _to_pixels(Image.open(file))


def _noise(x: Pixels, variance: float, rng: Rng) -> Pixels:
    return math.sqrt(variance) * rng.standard_normal(x.shape, np.float32)


def _bend(x: Pixels, lift: float) -> Pixels:
    """The parabola through (0, 0), (1/2, 1/2 + lift/2) and (1, 1)."""
    return (x + 2 * lift * x * (1 - x)).clip(0, 1)


def _box(x: Pixels, side: int, rng: Rng, margin: int = 0) -> tuple[slice, slice]:
    top, left = (rng.integers(margin, max(n - side - margin, margin) + 1) for n in x.shape[:2])
    return slice(top, top + side), slice(left, left + side)


def gaussian_blur(x: Pixels, sigma: float, rng: Rng) -> Pixels:
    return _blur(x, sigma)


def lens_blur(x: Pixels, radius: float, rng: Rng) -> Pixels:
    offsets = np.arange(-radius, radius + 1)
    return _filter(x, (radius + 0.5 - np.hypot(*np.meshgrid(offsets, offsets))).clip(0, 1))


def motion_blur(x: Pixels, length: float, rng: Rng) -> Pixels:
    angle, offsets = rng.uniform(0, np.pi), np.arange(-length, length + 1)
    across, down = np.meshgrid(offsets, offsets)
    along = across * np.cos(angle) + down * np.sin(angle)
    beside = down * np.cos(angle) - across * np.sin(angle)
    distance = np.hypot(np.maximum(np.abs(along) - (length - 1) / 2, 0), beside)
    return _filter(x, np.maximum(1 - distance, 0))


def colour_diffusion(x: Pixels, amount: float, rng: Rng) -> Pixels:
    return _in_lab(x, slice(1, 3), lambda ab: amount * _blur(ab, 1.5 * amount + 2))


def colour_shift(x: Pixels, distance: float, rng: Rng) -> Pixels:
    angle = rng.uniform(0, 2 * np.pi)
    offset = distance * np.sin(angle), distance * np.cos(angle)
    moved = ndimage.shift(x[..., 1], offset, order=1, mode="nearest")
    edges = _blur(ndimage.generic_gradient_magnitude(x.mean(-1), ndimage.sobel), 4)
    weight = edges / (edges.max() + 1e-9)
    return np.dstack([x[..., 0], x[..., 1] + weight * (moved - x[..., 1]), x[..., 2]])


def colour_quantisation(x: Pixels, colours: float, rng: Rng) -> Pixels:
    image = _to_image(x)
    return _to_pixels(image.quantize(palette=image.quantize(int(colours))))  # dithers


def hsv_saturation(x: Pixels, factor: float, rng: Rng) -> Pixels:
    value = x.max(-1, keepdims=True)  # each channel's gap to the value is linear in the saturation
    return value + factor * (x - value)


def lab_saturation(x: Pixels, factor: float, rng: Rng) -> Pixels:
    return _in_lab(x, slice(1, 3), lambda ab: factor * ab)


def jpeg2000(x: Pixels, ratio: float, rng: Rng) -> Pixels:
    return _recode(x, format="JPEG2000", quality_layers=[ratio], irreversible=True, mct=1)


def jpeg(x: Pixels, quality: float, rng: Rng) -> Pixels:
    return _recode(x, format="JPEG", quality=int(quality))


def white_noise(x: Pixels, variance: float, rng: Rng) -> Pixels:
    return x + _noise(x, variance, rng)


def colour_noise(x: Pixels, variance: float, rng: Rng) -> Pixels:
    return color.ycbcr2rgb(color.rgb2ycbcr(x) + 255 * _noise(x, variance, rng))


def impulse_noise(x: Pixels, density: float, rng: Rng) -> Pixels:
    draw = rng.random(x.shape)
    return np.where(draw < density, draw < density / 2, x)


def multiplicative_noise(x: Pixels, variance: float, rng: Rng) -> Pixels:
    return x * (1 + _noise(x, variance, rng))


def denoise(x: Pixels, variance: float, rng: Rng) -> Pixels:
    """Total-variation denoising stands in for the learned DnCNN."""
    from skimage.restoration import denoise_tv_chambolle

    noisy = white_noise(x, variance, rng).clip(0, 1)
    return denoise_tv_chambolle(noisy, math.sqrt(variance), max_num_iter=20, channel_axis=-1)


def brighten(x: Pixels, lift: float, rng: Rng) -> Pixels:
    lighter = _in_lab(x, slice(1), lambda lightness: 100 * _bend(lightness / 100, lift))
    return (2 * _bend(x, lift) + lighter) / 3


def darken(x: Pixels, drop: float, rng: Rng) -> Pixels:
    return _bend(x, -drop)


def mean_shift(x: Pixels, shift: float, rng: Rng) -> Pixels:
    return x + shift


def jitter(x: Pixels, deviation: float, rng: Rng) -> Pixels:
    grid = np.indices(x.shape[:2], np.float32)
    for _ in range(5):
        at = grid + _noise(grid, deviation**2, rng)
        planes = np.moveaxis(x, -1, 0)
        x = np.dstack([ndimage.map_coordinates(p, at, order=1, mode="nearest") for p in planes])
    return x


def displaced_patches(x: Pixels, count: float, rng: Rng) -> Pixels:
    x = np.pad(x, [(8, 8), (8, 8), (0, 0)], mode="edge")
    for _ in range(int(count)):
        rows, columns = _box(x, 16, rng, margin=8)
        patch = x[rows, columns].copy()
        top, left = np.add((rows.start, columns.start), rng.integers(-8, 9, 2))
        target = x[top : top + len(patch), left : left + patch.shape[1]]
        target[:] = patch[: len(target), : target.shape[1]]
    return x[8:-8, 8:-8]


def pixelate(x: Pixels, strength: float, rng: Rng) -> Pixels:
    image, nearest = _to_image(x), Image.Resampling.NEAREST
    width, height = (max(1, round(side * (0.95 - strength**0.6))) for side in image.size)
    return _to_pixels(image.resize((width, height), nearest).resize(image.size, nearest))


def quantisation(x: Pixels, thresholds: float, rng: Rng) -> Pixels:
    """Lloyd's iteration lowers the variance within classes, as Otsu's thresholds do."""
    codes = np.asarray(_to_image(x))
    counts, values = np.bincount(codes.ravel(), minlength=256) + 1e-9, np.arange(256)
    centres = np.linspace(codes.min(), codes.max(), int(thresholds) + 1)
    for _ in range(30):
        classes = np.unique(np.abs(values[:, None] - centres).argmin(1), return_inverse=True)[1]
        centres = np.bincount(classes, counts * values) / np.bincount(classes, counts)
    return centres[classes][codes] / 255


def colour_blocks(x: Pixels, count: float, rng: Rng) -> Pixels:
    x = x.copy()
    for _ in range(int(count)):
        x[_box(x, 32, rng)] = rng.random(3)
    return x


def sharpen(x: Pixels, amount: float, rng: Rng) -> Pixels:
    def unsharp(lightness: Pixels) -> Pixels:
        smooth = ndimage.gaussian_filter(lightness, 6, mode="nearest", radius=6, axes=(0, 1))
        return (lightness + amount * (lightness - smooth)).clip(0, 100)

    return _in_lab(x, slice(1), unsharp)


def contrast(x: Pixels, amount: float, rng: Rng) -> Pixels:
    heights = [0, 0.25 - amount / 4, 0.5, 0.75 + amount / 4, 1]
    return interpolate.CubicSpline([0, 0.3, 0.5, 0.7, 1], heights)(x)


def underexpose(x: Pixels, gain: float, rng: Rng) -> Pixels:
    return gain * x


def overexpose(x: Pixels, gain: float, rng: Rng) -> Pixels:
    return gain * x


def fade(x: Pixels, share: float, rng: Rng) -> Pixels:
    return x.mean() + share * (x - x.mean())


def mosaic(x: Pixels, side: float, rng: Rng) -> Pixels:
    image = _to_image(x)
    return _to_pixels(image.reduce(int(side)).resize(image.size, Image.Resampling.NEAREST))


def enlarge(x: Pixels, factor: float, rng: Rng) -> Pixels:
    image, filters = _to_image(x), (Image.Resampling.BICUBIC, Image.Resampling.LANCZOS)
    small = image.resize(
        (max(1, round(image.width / factor)), max(1, round(image.height / factor)))
    )
    return _to_pixels(small.resize(image.size, filters[rng.integers(2)]))


def grain(x: Pixels, deviation: float, rng: Rng) -> Pixels:
    """A sensor's noise: clumped, more in brightness than in colour, and fainter in highlights."""
    noise = _noise(x[..., :1], 1, rng) + rng.uniform(0.2, 0.8) * _noise(x, 1, rng)
    noise = _blur(noise, rng.uniform(0.4, 1))
    return x + deviation * noise / noise.std() * (1.3 - 0.7 * x)


def colour_cast(x: Pixels, amount: float, rng: Rng) -> Pixels:
    hue = rng.uniform(0, 2 * np.pi)
    return x * (1 + amount * np.cos(hue + 2 * np.pi / 3 * np.arange(3)))


def webp(x: Pixels, quality: float, rng: Rng) -> Pixels:
    return _recode(x, format="WEBP", quality=int(quality))


def avif(x: Pixels, quality: float, rng: Rng) -> Pixels:
    return _recode(x, format="AVIF", quality=int(quality), speed=8, max_threads=1)


def heic(x: Pixels, quality: float, rng: Rng) -> Pixels:
    try:
        import pillow_heif
    except ImportError:
        raise UserError("Making HEIC damage needs iqa_jax's extra 'ship'. Install it.") from None

    file = io.BytesIO()
    pillow_heif.from_pillow(_to_image(x)).save(
        file, quality=int(quality), enc_params={"preset": "veryfast"}
    )
    return _to_pixels(pillow_heif.open_heif(file).to_pillow())


def fine_jpeg(x: Pixels, quality: float, rng: Rng) -> Pixels:
    return jpeg(x, quality + rng.integers(-4, 6), rng)


def monochrome(x: Pixels, strength: float, rng: Rng) -> Pixels:
    return _to_pixels(_to_image(x).convert("L"))


def backdrop(x: Pixels, widest: float, rng: Rng) -> Pixels:
    """The picture against one corner of a plain ground, where trimming does not find it."""
    colour = (np.zeros(3), np.ones(3), rng.random(3))[rng.integers(3)]
    height, width = (round(side * (1 + rng.uniform(0, widest))) for side in x.shape[:2])
    ground, flips = np.tile(colour, (height, width, 1)), np.flatnonzero(rng.random(2) < 0.5)
    ground[: len(x), : x.shape[1]] = np.flip(x, tuple(flips))
    return np.flip(ground, tuple(flips))


# In KADID-10k's order, with the strength of each level.
_STRENGTHS: dict[Distortion, tuple[float, ...]] = {
    gaussian_blur: (0.1, 0.5, 1, 2, 5),
    lens_blur: (1, 2, 4, 6, 8),
    motion_blur: (1, 2, 4, 6, 10),
    colour_diffusion: (1, 3, 6, 8, 12),
    colour_shift: (1, 3, 6, 8, 12),
    colour_quantisation: (64, 48, 32, 16, 8),
    hsv_saturation: (0.4, 0.2, 0.1, 0, -0.4),
    lab_saturation: (1, 2, 3, 6, 9),
    jpeg2000: (16, 32, 45, 120, 400),
    jpeg: (43, 36, 24, 7, 4),
    white_noise: (0.001, 0.002, 0.003, 0.005, 0.01),
    colour_noise: (0.0001, 0.0005, 0.001, 0.002, 0.003),
    impulse_noise: (0.001, 0.005, 0.01, 0.02, 0.03),
    multiplicative_noise: (0.001, 0.005, 0.01, 0.02, 0.05),
    denoise: (0.01, 0.03, 0.05, 0.1, 0.15),
    brighten: (0.1, 0.2, 0.4, 0.7, 1.1),
    darken: (0.05, 0.1, 0.2, 0.4, 0.8),
    mean_shift: (0.15, 0.08, 0, -0.08, -0.15),
    jitter: (0.05, 0.1, 0.2, 0.5, 1),
    displaced_patches: (20, 40, 60, 80, 100),
    pixelate: (0.01, 0.05, 0.1, 0.2, 0.5),
    quantisation: (20, 16, 13, 10, 7),
    colour_blocks: (2, 4, 6, 8, 10),
    sharpen: (1, 2, 3, 6, 12),
    contrast: (0.3, 0.15, 0, -0.4, -0.6),
}
_OTHERS = (underexpose, overexpose, fade, mosaic, enlarge, grain, colour_cast, webp, avif, heic)
_FUNCTIONS = {f.__name__: f for f in (*_STRENGTHS, *_OTHERS, fine_jpeg, monochrome, backdrop)}
STRENGTHS = {function.__name__: strengths for function, strengths in _STRENGTHS.items()}


def distort(image: Image.Image, name: str, strength: float, rng: Rng) -> Image.Image:
    return _to_image(_FUNCTIONS[name](_to_pixels(image), strength, rng))
