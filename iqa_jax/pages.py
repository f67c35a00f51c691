"""What self-contained HTML pages share: escaped templates, and images inside the file."""

import base64
from typing import Any

import jinja2


def render(template: str, **values: Any) -> str:
    """`template` is a path within the package."""
    loader = jinja2.PackageLoader("iqa_jax", ".")
    pages = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    page = pages.get_template(template).render(**values)
    return page.encode(errors="replace").decode()  # a file's name need not be valid text


def data_uri(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
