"""A frozen encoder's features, computed once and kept on disk: one small file for each image."""

import collections
import hashlib
import io
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.decoding import decoded, pixel_digest
from iqa_jax.images.preprocessing import Preprocessing, Views
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.runtime import cache_dir, in_threads, log, progress, write_atomically
from iqa_jax.scoring.inference import Encoder

# What "features-v1" holds was filed under the database's word alone, and may be another image's.
_FOLDER = "features-v2"


class FeatureCache:
    """Keyed by the views, the weights, the compiled program and the very pixels that it saw."""

    def __init__(self, encoder: nnx.Module, preprocessing: Preprocessing):
        self.encoder, self.preprocessing = Encoder(encoder), preprocessing
        weights = checkpoints.digest(named_arrays(encoder))
        key = f"{preprocessing} {weights} {self.encoder.program(preprocessing.size)}"
        self.folder = cache_dir(_FOLDER, hashlib.sha256(key.encode()).hexdigest()[:16])

    def __call__(self, database: Mixture, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Each row's features, in order."""
        paths = {row: self._path(database.pixel_digests[row]) for row in rows.tolist()}
        # One row for each picture, which may be in several databases.
        missing = {path: row for row, path in paths.items() if not path.exists()}
        if missing:
            log.info(
                "Computing the features of %d images, once, into %s", len(missing), self.folder
            )
        stored = dict(zip(missing, self._compute(database, missing.values()), strict=True))

        def read(row: int) -> np.ndarray:
            path = stored.get(paths[row], paths[row])
            try:
                return np.load(path)
            except (OSError, ValueError, EOFError):  # cut short by a power failure
                path.unlink(missing_ok=True)
                return np.load(self._compute(database, [row])[0])

        return map(read, rows.tolist())

    def _path(self, digest: str) -> Path:
        return self.folder / f"{digest}.npy"

    def _compute(self, database: Mixture, rows: Iterable[int]) -> list[Path]:
        """Returns each row's file. A newer decoder can move it from where the database expects."""
        paths: list[Path] = []

        def cut(row: int) -> tuple[Path, Views]:
            with decoded(database[row]) as image:
                return self._path(pixel_digest(image)), self.preprocessing.cut(image)

        def unseen() -> Iterator[Views]:
            for path, views in in_threads(cut, progress(rows, "Features")):
                paths.append(path)
                if not path.exists():
                    waiting.append(path)
                    yield views

        waiting: collections.deque[Path] = collections.deque()
        for array in self.encoder(unseen()):
            file = io.BytesIO()
            np.save(file, array)
            write_atomically(waiting.popleft(), file.getvalue())
        return paths
