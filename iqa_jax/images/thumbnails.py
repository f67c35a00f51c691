"""Small pictures to put inside a page."""

import io

from iqa_jax.images.decoding import ImageError, ImageLike, decoded
from iqa_jax.pages import data_uri


def thumbnail(source: ImageLike, size: int) -> str:
    """Empty if the image cannot be read."""
    file = io.BytesIO()
    try:
        with decoded(source) as image:
            image.thumbnail((size, size))
            image.save(file, "JPEG", quality=85)
    except ImageError:
        return ""
    return data_uri(file.getvalue(), "jpeg")
