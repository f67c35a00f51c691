"""What people lay over a picture: captions, stickers and watermarks."""

import functools
import io
from pathlib import Path

import matplotlib
import numpy as np
from PIL import Image, ImageDraw, ImageFont

Rng = np.random.Generator
Colour = tuple[int, ...]

_WHITE, _BLACK = (255, 255, 255), (0, 0, 0)
_FACES = (
    *("", "", "DejaVuSans", "DejaVuSans-Bold", "DejaVuSans-BoldOblique", "DejaVuSerif"),
    *("DejaVuSerif-Bold", "DejaVuSansMono-Bold", "STIXGeneralBol", "STIXGeneralItalic"),
)
_SLOGANS = "new best day love happy holiday when you finally open now 50% off live 2019 my trip"
_CLAIMS = "sample preview stock photo proof copyright © draft images studio do-not-copy .com demo"


@functools.cache
def _face(name: str) -> bytes:
    return Path(matplotlib.get_data_path(), "fonts", "ttf", f"{name}.ttf").read_bytes()


def _colour(rng: Rng, white: float, black: float) -> Colour:
    """White or black with these chances, and otherwise any."""
    other = tuple(rng.integers(0, 256, 3).tolist())
    return (_WHITE, _BLACK, other)[rng.choice(3, p=[white, black, 1 - white - black])]


def _words(rng: Rng, vocabulary: str, most: int) -> str:
    """Some are made up, because a backbone can read."""
    words = [
        rng.choice(vocabulary.split())
        if rng.random() < 0.65
        else "".join(rng.choice(list("aeioustrnlmpdkb"), rng.integers(3, 9)))
        for _ in range(rng.integers(1, most + 1))
    ]
    return (str.upper, str.title, str.lower)[rng.integers(3)](" ".join(words))


def _lettering(
    text: str, size: float, ink: Colour, rng: Rng, outlined: bool, ground: Colour | None = None
) -> Image.Image:
    """On a ground that is clear, unless one is given."""
    name, size = rng.choice(_FACES), max(8, round(size))
    font = (
        ImageFont.truetype(io.BytesIO(_face(name)), size) if name else ImageFont.load_default(size)
    )
    label = Image.new(
        "RGBA", (round(font.getlength(text)) + size, size * 3 // 2), ground or (*ink, 0)
    )
    stroke = round(size * rng.uniform(0.03, 0.08)) or 1 if outlined else 0
    ImageDraw.Draw(label).text(
        (label.width / 2, label.height / 2),
        *(text, ink, font, "mm"),
        stroke_width=stroke,
        stroke_fill=_opposite(ink),
    )
    return label


def _opposite(colour: Colour) -> Colour:
    return _BLACK if sum(colour) > 330 else _WHITE


def _lay(ground: Image.Image, part: Image.Image, across: float, down: float) -> None:
    """With its centre at these shares of the ground's sides."""
    x, y = across * ground.width - part.width / 2, down * ground.height - part.height / 2
    ground.paste(part, (round(x), round(y)), part)


def _place(rng: Rng) -> float:
    return rng.uniform(0.42, 0.58) if rng.random() < 0.5 else rng.uniform(0.1, 0.9)


def caption(image: Image.Image, rng: Rng) -> Image.Image:
    """One or two lines of solid text: outlined, bare, or on a bar."""
    image, style, ink = image.copy(), rng.random(), _colour(rng, 0.55, 0.1)
    size = image.width * np.exp(rng.uniform(np.log(0.035), np.log(0.14)))
    for _ in range(1 + (rng.random() < 0.25)):
        ground = _opposite(ink) if style > 0.78 else None
        line = _lettering(_words(rng, _SLOGANS, 4), size, ink, rng, style < 0.5, ground)
        line.thumbnail((image.width, image.height))
        _lay(image, line, 0.5 if rng.random() < 0.6 else rng.uniform(0.25, 0.75), _place(rng))
    return image


def sticker(image: Image.Image, rng: Rng) -> Image.Image:
    """Badges, stars, faces and codes."""
    image = image.copy()
    for _ in range(1 + (rng.random() < 0.25)):
        badge, kind = Image.new("RGBA", (400, 400)), rng.integers(5)
        pen, fill = ImageDraw.Draw(badge), _colour(rng, 0.1, 0.05)
        rim = _opposite(fill) if rng.random() < 0.7 else None
        if kind == 0:
            turns = np.linspace(0, 2 * np.pi, 2 * rng.integers(5, 14), endpoint=False)
            reach = np.where(np.arange(len(turns)) % 2, rng.uniform(80, 160), 195)
            corners = zip(200 + reach * np.sin(turns), 200 - reach * np.cos(turns), strict=True)
            pen.polygon(list(corners), fill, rim, 6)
        elif kind == 1:
            cells = rng.random((rng.integers(6, 26),) * 2) < 0.5
            badge = Image.fromarray(cells).resize(badge.size).convert("RGBA")
        elif kind == 2:
            pen.circle((200, 200), 195, (255, 210, 40) if rng.random() < 0.6 else fill, _BLACK, 8)
            pen.arc((90, 110, 310, 320), 20, 160, _BLACK, 16)
            for x in (135, 265):
                pen.circle((x, 145), 26, _BLACK)
        else:
            top = rng.uniform(0, 110) * (kind == 3)
            pen.rounded_rectangle((0, top, 399, 399 - top), 199 if kind == 4 else 30, fill, rim, 10)
        if kind not in (1, 2) and rng.random() < 0.75:
            word = _lettering(_words(rng, _SLOGANS, 1), 120, _opposite(fill), rng, False)
            word.thumbnail((340, 340))
            _lay(badge, word, 0.5, 0.5)
        side = max(1, round(min(image.size) * rng.uniform(0.15, 0.45)))
        _lay(image, badge.resize((side, side)), _place(rng), _place(rng))
    return image


def watermark(image: Image.Image, rng: Rng, opacity: float) -> Image.Image:
    """Translucent words across the picture: once and large, or tiled, and at times with lines."""
    side = round(np.hypot(*image.size))
    ink = _colour(rng, 0.7, 0.1) if rng.random() < 0.85 else (128, 128, 128)
    if abs(np.mean(ink) - np.median(np.asarray(image.convert("L")))) < 50:  # it would not be seen
        ink = _opposite(ink)
    layer, words = Image.new("RGBA", (side, side), (*ink, 0)), _words(rng, _CLAIMS, 2)
    outlined, tiled = rng.random() < 0.2, rng.random() < 0.55
    if tiled:
        mark = _lettering(words, image.width * rng.uniform(0.03, 0.1), ink, rng, outlined)
        across, down = mark.width * rng.uniform(1, 1.7), mark.height * rng.uniform(1.1, 3.2)
        stagger = rng.choice([0, 0.5])
        for row, y in enumerate(np.arange(0, side, down)):
            for x in np.arange(-across * (row % 2) * stagger, side, across):
                layer.paste(mark, (round(x), round(y)))
    else:
        mark = _lettering(words, image.width * rng.uniform(0.12, 0.3), ink, rng, outlined)
        mark.thumbnail((round(image.width * rng.uniform(0.75, 1.1)), side))
        layer.paste(mark, ((side - mark.width) // 2, (side - mark.height) // 2))
    if rng.random() < 0.2:
        pen, width = ImageDraw.Draw(layer), max(1, round(side * rng.uniform(0.002, 0.005)))
        for at in range(-side, side, side // rng.integers(3, 8)) if tiled else [0]:
            pen.line((at, 0, at + side, side), ink, width)
            pen.line((at, side, at + side, 0), ink, width)
    angle = rng.choice([0, 1, 1, -1]) * rng.uniform(15, 45) * (tiled or rng.random() < 0.7)
    layer = layer.rotate(angle, Image.Resampling.BILINEAR)
    layer.putalpha(layer.getchannel("A").point(lambda alpha: round(alpha * opacity)))
    image = image.copy()
    _lay(image, layer, 0.5, 0.5)
    return image
