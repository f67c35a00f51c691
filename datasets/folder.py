import contextlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image

from iqa_jax.databases import copies
from iqa_jax.databases.builder import Builder
from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables.ratings import find_table, read_ratings


class Folder(Builder):
    SUMMARY = "Your own images, and a table of their scores."
    ACCESS = "Give the folder or archive of images, and with data.labels the table."
    OPTIONS = ("path", "labels", "columns", "scale", "better")
    OWN_SPLIT = True

    def __init__(self, **kwargs: Any):
        super().__init__(**kwargs)
        self._sketches: dict[str, np.ndarray] = {}

    @contextlib.contextmanager
    def listing(self) -> Iterator[Listing]:
        if "labels" in self.options:
            self.options.setdefault("path", str(Path(self.options["labels"]).parent))
        with super().listing() as listing:
            yield listing

    def list_entries(self, files: Files) -> Listing:
        settings = {key: self.options.get(key, "") for key in ("columns", "scale", "better")}
        return read_ratings(find_table(files), files, **settings)

    def label(self, entry: Entry, image: Image.Image) -> Entry:
        self._sketches[entry.name] = copies.sketch(image)
        return entry

    def _copies(self) -> list[list[str]]:
        sketches = {
            r["digest"]: self._sketches.pop(r["name"]) for r in self.info.metadata["images"]
        }
        return copies.near_duplicates(sketches)
