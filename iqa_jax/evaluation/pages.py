"""What self-contained HTML pages share: escaped templates, and images inside the file."""

import base64
import io
from typing import Any

import jinja2

from iqa_jax.data.images import ImageError, ImageLike, decoded


def render(template: str, **values: Any) -> str:
    loader = jinja2.PackageLoader("iqa_jax.evaluation", "templates")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = pages.get_template(template).render(**values)
    return page.encode(errors="replace").decode()  # a file's name need not be valid text


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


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
