"""The metrics that folders are compared by, each as papers print it."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from PIL import Image
from skimage import color
from skimage import metrics as full_reference

from iqa_jax.images.preprocessing import Views
from iqa_jax.scoring.provenance import model_name, viewing
from iqa_jax.scoring.scorer import Scorer

FULL_REFERENCE = ("psnr", "ssim")
SMALLEST = {"psnr": 1, "ssim": 11}  # side, in pixels


@dataclasses.dataclass(frozen=True)
class Convention:
    """Which pixels PSNR and SSIM look at."""

    y_channel: bool = False
    crop_border: int = 0

    def __call__(self, image: Image.Image) -> np.ndarray:
        """On 0..255, of the shape (height, width, channels). Y is BT.601's, on 16..235."""
        edge = self.crop_border
        pixels = np.asarray(image)[edge : image.height - edge, edge : image.width - edge]
        return color.rgb2ycbcr(pixels)[..., :1] if self.y_channel else pixels.astype(np.float64)

    def __str__(self) -> str:
        border = f", without a border of {self.crop_border} pixels" * bool(self.crop_border)
        return f"over {'the Y channel' if self.y_channel else 'RGB'}{border}"


def psnr(image: np.ndarray, reference: np.ndarray) -> float:
    with np.errstate(divide="ignore"):  # it is infinite for equal images
        return float(full_reference.peak_signal_noise_ratio(reference, image, data_range=255))


def ssim(image: np.ndarray, reference: np.ndarray) -> float:
    """With the 11 x 11 Gaussian window of Wang, Bovik, Sheikh and Simoncelli (2004)."""
    window = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    return float(
        full_reference.structural_similarity(
            reference, image, data_range=255, channel_axis=-1, **window
        )
    )


@dataclasses.dataclass(frozen=True)
class Measure:
    """One column of the table."""

    name: str
    title: str
    higher_is_better: bool
    decimals: int
    method: str  # all that a reader needs to compute it again
    scorer: Scorer | None = None  # None for PSNR and SSIM

    @classmethod
    def with_reference(cls, name: str, convention: Convention) -> "Measure":
        return cls(name, name.upper(), True, 2 if name == "psnr" else 4, str(convention))

    @classmethod
    def of_model(cls, checkpoint: str, scorer: Scorer) -> "Measure":
        name, card = model_name(checkpoint), scorer.card
        if card["config"]["method"] != "niqe":
            low, high = scorer.scale
            decimals = max(0, 4 - round(np.log10(high - low)))
            method = f"predicted MOS on {low:g}..{high:g}, {viewing(scorer)}"
            return cls(name, name, True, decimals, method, scorer)
        authors = "converted" in card
        origin = "the authors' model" if authors else "not the authors' model"
        title = "NIQE" if authors else "NIQE (refitted)"
        title += f" {name}" * (name != "niqe" and not authors)
        return cls(name, title, False, 3, f"checkpoint {name}, {origin}, {viewing(scorer)}", scorer)

    @property
    def heading(self) -> str:
        return f"{self.title} {'↑' if self.higher_is_better else '↓'}"

    @property
    def sign(self) -> int:
        return 1 if self.higher_is_better else -1

    def prepare(self, image: Image.Image, pixels: Any, reference: Any) -> Views | float:
        """The part of the work that needs the decoded image, or its pixels by the convention."""
        if self.scorer:
            return self.scorer.preprocessing.cut(image)
        return (psnr if self.name == "psnr" else ssim)(pixels, reference)

    def finish(self, prepared: Sequence[Any]) -> list[float]:
        """A scorer gives minus the NIQE, so that all of its scores are higher for the better."""
        if not self.scorer:
            return list(prepared)
        (low, high), predictions = (
            self.scorer.scale,
            self.scorer.predict_each(self.scorer.encode(prepared)),
        )
        return [self.sign * (low + (high - low) * found.mos.item()) for found in predictions]

    def shrinking(self, side: int) -> str:
        """A warning, if an image with this shorter side is judged at a smaller size."""
        views = self.scorer.preprocessing if self.scorer else None
        if views is None:
            return ""
        fixed = views.stretch or (0 if views.crops else views.size)
        if not 0 < (limit := fixed or views.viewing_size) < side:
            return ""
        advice = "Use another model" if fixed else "Pass --viewing-size native"
        return (
            f"{self.title} shrinks images to a shorter side of {limit} pixels, so it misses the "
            f"fine detail of larger ones, such as enlargements. {advice} to judge their own pixels."
        )
