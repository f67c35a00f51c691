import functools
from typing import ClassVar

import numpy as np
from PIL import Image, ImageDraw, ImageFont

from iqa_jax.databases.generated.entries import SimilarityLabelled, png
from iqa_jax.datasets.demo import Demo, photos
from iqa_jax.images.archives import File
from iqa_jax.images.decoding import decoded

_PAGES, _WIDTH, _HEIGHT = 24, 384, 288


class DemoScreen(SimilarityLabelled):
    SUMMARY = (
        "24 rendered pages of text, tables and pictures, with five distortions at five levels."
    )
    STRENGTHS: ClassVar = {
        **{name: Demo.STRENGTHS[name] for name in ("gaussian_blur", "white_noise", "jpeg")},
        "jpeg2000": (15, 25, 45, 80, 150),
        "motion_blur": (2, 3, 5, 8, 12),
    }

    def originals(self) -> list[File]:
        return [File(f"page{n:02}", 0, "", functools.partial(_page, n)) for n in range(_PAGES)]


def _page(number: int) -> bytes:
    """A title bar over three panels, in this page's own colours, type size and layout."""
    rng = np.random.RandomState(number)
    dark, light, accent = (
        tuple(rng.randint(*ends, 3).tolist()) for ends in ((0, 70), (205, 256), (40, 210))
    )
    ink, paper = (light, dark) if number % 4 == 3 else (dark, light)
    page = Image.new("RGB", (_WIDTH, _HEIGHT), paper)
    draw, size = ImageDraw.Draw(page), rng.randint(9, 15)
    font = ImageFont.load_default(size)

    def words(count: int) -> str:
        letters = list("eeettaaooiinnsshrrdlcumwfgypb")
        return " ".join("".join(rng.choice(letters, rng.randint(2, 9))) for _ in range(count))

    def text(panel: Image.Image) -> None:
        for top in range(0, panel.height - size, size + 4):
            ImageDraw.Draw(panel).text((0, top), words(12), ink, font)

    def table(panel: Image.Image) -> None:
        pen, width, height = ImageDraw.Draw(panel), 4 * size + 4, size + 8
        for top in range(0, panel.height - height, height):
            for left in range(0, panel.width - width, width):
                pen.rectangle((left, top, left + width, top + height), None if top else accent, ink)
                pen.text((left + 4, top + 3), f"{rng.uniform(0, 999):.1f}", ink, font)

    def picture(panel: Image.Image) -> None:
        with decoded(photos()[number % len(photos())].read()) as photo:
            panel.paste(photo.reduce(2) if number % 24 < 12 else photo)  # no two pages alike

    draw.rectangle((0, 0, _WIDTH, 28), accent)
    draw.text((8, 4), words(4).title(), paper, ImageFont.load_default(17))
    x, y = rng.randint(150, 230), rng.randint(130, 190)
    boxes = [
        (8, 36, x, _HEIGHT - 8),
        (x + 8, 36, _WIDTH - 8, y),
        (x + 8, y + 8, _WIDTH - 8, _HEIGHT - 8),
    ]
    for index, box in zip(rng.permutation(3), boxes, strict=True):
        panel = page.crop(box)
        (text, table, picture)[index](panel)
        page.paste(panel, box)
    return png(page)
