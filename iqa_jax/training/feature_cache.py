"""A frozen encoder's features, computed once and kept on disk: one small file for each image."""

import hashlib
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.databases.mixture import Mixture
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.nn.arrays import named_arrays
from iqa_jax.runtime import cache_dir, in_threads, log, progress, write_atomically
from iqa_jax.scoring.inference import Encoder


class FeatureCache:
    """Keyed by the pixels, the views, the weights and the compiled program, so never stale."""

    def __init__(self, encoder: nnx.Module, preprocessing: Preprocessing):
        self.encoder, self.preprocessing = Encoder(encoder), preprocessing
        weights = checkpoints.digest(named_arrays(encoder))
        key = f"{preprocessing} {weights} {self.encoder.program(preprocessing.size)}"
        self.folder = cache_dir("features-v1", hashlib.sha256(key.encode()).hexdigest()[:16])

    def __call__(self, database: Mixture, rows: np.ndarray) -> Iterator[np.ndarray]:
        """Each row's features, in order."""
        paths = {row: self.folder / f"{database.digests[row]}.npy" for row in rows.tolist()}
        # One row for each picture, which may be in several databases.
        missing = {path: row for row, path in paths.items() if not path.exists()}
        if missing:
            log.info(
                "Computing the features of %d images, once, into %s", len(missing), self.folder
            )
        self._compute(database, missing)

        def read(row: int) -> np.ndarray:
            try:
                return np.load(paths[row])
            except (OSError, ValueError, EOFError):  # cut short by a power failure
                self._compute(database, {paths[row]: row})
                return np.load(paths[row])

        return map(read, rows.tolist())

    def _compute(self, database: Mixture, rows: dict[Path, int]) -> None:
        views = in_threads(lambda row: self.preprocessing(database[row]), rows.values())
        for path, array in zip(progress(rows, "Features"), self.encoder(views), strict=True):
            file = io.BytesIO()
            np.save(file, array)
            write_atomically(path, file.getvalue())
