"""Rated images: prepare a database, open it, mix it with others and split it.

The names in `__all__` are what the builder of a database of your own needs: extend `Builder`, and
pass the class to `iqa_jax.register_database`. They load on first use, since TFDS is slow to import.

Example:
    >>> from iqa_jax.databases import Builder, Entry, Listing, Scale
    >>> class TwoPhotos(Builder):
    ...     def list_entries(self, files):
    ...         scores = {"harbour.png": 72, "night.png": 35}
    ...         entries = [Entry(name, files.image(name), x) for name, x in scores.items()]
    ...         return Listing(entries, Scale(0, 100))
    >>> TwoPhotos.name
    'two_photos'
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from iqa_jax.databases.builder import Builder, variants
    from iqa_jax.databases.entries import Entry, Listing
    from iqa_jax.databases.files import Files
    from iqa_jax.images.archives import File
    from iqa_jax.labels import Scale

__all__ = ["Builder", "Entry", "File", "Files", "Listing", "Scale", "variants"]

_HOMES = {
    "Builder": "databases.builder",
    "Entry": "databases.entries",
    "File": "images.archives",
    "Files": "databases.files",
    "Listing": "databases.entries",
    "Scale": "labels",
    "variants": "databases.builder",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"iqa_jax.{_HOMES[name]}"), name)
