"""Clean pictures that no camera took: documents, scans, programs, charts and drawings."""

import functools
from collections.abc import Callable
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFilter, ImageFont

Box = tuple[int, int, int, int]

_FONTS = ("DejaVuSans", "DejaVuSerif", "STIXGeneral", "cmr10", "cmss10", "DejaVuSansMono")
_LETTERS = list("eeettaaooiinnsshrrdlcumwfgypb")


@functools.cache
def _font_file(name: str) -> str:
    return str(Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf"))


class _Page:
    """Drawn at twice its size, for smooth edges."""

    def __init__(self, rng: np.random.RandomState, size: tuple[int, int], dark: bool):
        self.rng, self.size = rng, size
        ink, paper = (
            self.colour(0, 50),
            (255, 255, 255) if rng.rand() < 0.6 else self.colour(228, 256),
        )
        self.ink, self.paper = (paper, ink) if dark else (ink, paper)
        self.image = Image.new("RGB", (2 * size[0], 2 * size[1]), self.paper)
        self.pen = ImageDraw.Draw(self.image)
        self.face = _font_file(rng.choice(_FONTS))
        self.type_size = int(rng.randint(24, 40) * max(1, min(size) / 700))

    def colour(self, low: int = 20, high: int = 240) -> tuple[int, ...]:
        return tuple(self.rng.randint(low, high, 3).tolist())

    def write(
        self, x: float, y: float, width: float, factor: float = 1, ink: object = None
    ) -> None:
        size = round(self.type_size * factor)
        letters = self.rng.choice([*_LETTERS, *"      "], max(1, int(width / size / 0.58)))
        line = " ".join("".join(letters).split()).capitalize()
        self.pen.text((x, y), line, ink or self.ink, ImageFont.truetype(self.face, size))  # type: ignore[arg-type]

    def text(self, box: Box) -> None:
        left, top, right, bottom = box
        self.write(left, top, (right - left) * self.rng.uniform(0.3, 0.7), 1.6)
        step = round(self.type_size * self.rng.uniform(1.25, 1.9))
        for y in range(top + 3 * self.type_size, bottom - step, step):
            if self.rng.rand() > 0.12:
                self.write(left, y, (right - left) * min(1, self.rng.uniform(0.4, 2.5)))

    def table(self, box: Box) -> None:
        left, top, right, bottom = box
        width, height = self.type_size * self.rng.randint(5, 10), 2 * self.type_size
        head, lines = self.colour(120, 240), self.colour(110, 200)
        for y in range(top, bottom - height, height):
            for x in range(left, right - width, width):
                self.pen.rectangle(
                    (x, y, x + width, y + height), head if y == top else None, lines, 2
                )
                self.write(x + 10, y + height / 5, width * self.rng.uniform(0.4, 0.85))

    def chart(self, box: Box) -> None:
        left, top, right, bottom = box
        left, bottom = left + 3 * self.type_size, max(top + 1, bottom - 2 * self.type_size)
        places, style = np.linspace(left, right, self.rng.randint(6, 30)), self.rng.randint(3)
        for y in np.linspace(top, bottom, 6):
            self.pen.line((left, y, right, y), (170, 170, 170), 1)
            self.write(box[0], y - self.type_size / 2, 2.4 * self.type_size, 0.8)
        for _ in range(1 if style == 0 else self.rng.randint(1, 5)):
            walk = 0.5 + self.rng.normal(0, 0.1, len(places)).cumsum()
            points = list(
                zip(places[:-1], bottom - walk.clip(0.05, 1) * (bottom - top), strict=False)
            )
            colour, gap = self.colour(), abs(places[1] - places[0])
            if style == 1:
                self.pen.line(points, colour, 5, "curve")
            for x, y in points:
                if style == 0:
                    self.pen.rectangle((x, y, x + 0.75 * gap, bottom), colour)
                else:
                    self.pen.circle((x, y), 4 + 4 * style, colour)
        self.pen.line((left, top, left, bottom, right, bottom), self.ink, 3)

    def drawing(self, box: Box) -> None:
        outline = self.ink if self.rng.rand() < 0.6 else None
        for _ in range(self.rng.randint(4, 25)):
            radius = self.rng.uniform(0.04, 0.25) * min(box[2] - box[0], box[3] - box[1])
            x, y = (self.rng.uniform(box[i] + radius, box[i + 2] - radius) for i in (0, 1))
            sides, turn = int(self.rng.choice([3, 4, 4, 6, 60, 60])), self.rng.randint(3) * 20
            self.pen.regular_polygon((x, y, radius), sides, turn, self.colour(), outline, 4)
            if self.rng.rand() < 0.3:
                self.write(x - radius / 2, y, radius)

    def fill(self, box: Box, parts: list[Callable[[Box], None]], cuts: int) -> None:
        """Cuts the box along its longer side, and draws one of `parts` in each piece."""
        if not cuts:
            parts[self.rng.randint(len(parts))](box)
            return
        axis = int(box[3] - box[1] > box[2] - box[0])
        at = int(box[axis] + self.rng.uniform(0.35, 0.65) * (box[axis + 2] - box[axis]))
        for end, place in ((axis + 2, at - 20), (axis, at + 20)):
            piece = (*box[:end], place, *box[end + 1 :])
            self.fill(piece, parts, self.rng.randint(cuts))  # type: ignore[arg-type]


def rendered(number: int) -> Image.Image:
    """In turn: a document, a program's window, a scan, another window, a chart, a drawing."""
    rng, kind = np.random.RandomState(number), number % 6
    upright = kind in (0, 2) or (kind == 3 and rng.rand() < 0.3)
    longer = rng.randint(700, 1500)
    sides = int(longer * rng.uniform(0.52, 0.78)), longer
    page = _Page(rng, sides if upright else sides[::-1], dark=kind % 2 == 1 and rng.rand() < 0.4)
    (width, height), margin = page.image.size, rng.randint(30, 180 if upright else 90)
    box = (margin, margin, width - margin, height - margin)
    if kind in (1, 3):
        bar, side = 3 * page.type_size, int(width * rng.choice([0, 0.15, 0.22]))
        page.pen.rectangle((0, 0, side, height), page.colour(90, 170))
        page.pen.rectangle((0, 0, width, bar), page.colour(10, 150))
        page.write(30, bar / 4, width / 3, 1.3, "white")
        for y in range(bar + 30, height // 2, 2 * page.type_size) if side else ():
            page.write(20, y, side * rng.uniform(0.4, 0.85), 1, "white")
        box = (side + margin, bar + margin, *box[2:])
    mixed = [page.text] * (5 if upright else 2) + [page.table, page.chart, page.drawing]
    parts = {4: [page.chart], 5: [page.drawing]}.get(kind, mixed)
    page.fill(box, parts, rng.randint(3 if kind < 4 else 2))  # type: ignore[arg-type]
    return _scanned(page.image, rng) if kind == 2 else page.image.reduce(2)


def typed(number: int) -> Image.Image:
    """A page of nothing but small print."""
    rng = np.random.RandomState([1, number])
    width = rng.randint(560, 1100)
    page = _Page(rng, (width, int(width * rng.uniform(1.25, 1.45))), dark=False)
    page.type_size, margin = int(width * rng.uniform(0.024, 0.042)), width // 5
    step = round(page.type_size * rng.uniform(1.15, 1.6))
    for y in range(margin, int(page.image.height * rng.uniform(0.6, 0.94)), step):
        if rng.rand() > 0.06 * (number % 2):
            page.write(margin, y, (2 * width - 2 * margin) * rng.uniform(0.9, 1.08))
    return page.image.reduce(2)


def _scanned(image: Image.Image, rng: np.random.RandomState) -> Image.Image:
    """A good scan: a little askew, soft and grainy, on paper that is not quite white."""
    paper = image.getpixel((0, 0))
    image = image.rotate(rng.uniform(-1, 1), Image.Resampling.BILINEAR, fillcolor=paper)
    pixels = np.asarray(image.filter(ImageFilter.BoxBlur(0.4)).reduce(2))
    tint = rng.uniform(0.9, 1) * (1 - rng.uniform(0, 0.05) * np.arange(3))
    grain = rng.normal(0, rng.uniform(0, 1.5), (*pixels.shape[:2], 1))
    return Image.fromarray((pixels * tint + grain).clip(0, 255).astype(np.uint8))
