"""A frozen encoder's features, computed once and kept on disk: one small file for each image."""

import hashlib
import io
from pathlib import Path

import numpy as np
from flax import nnx

from iqa_jax import checkpoints
from iqa_jax.arrays import named_arrays
from iqa_jax.data.database import Database
from iqa_jax.data.preprocessing import Preprocessing
from iqa_jax.inference import Encoder
from iqa_jax.runtime import cache_dir, in_threads, log, progress, write_atomically


class FeatureCache:
    """Keyed by the pixels, the views, the weights and the compiled program, so never stale."""

    def __init__(self, encoder: nnx.Module, preprocessing: Preprocessing):
        self.encoder, self.preprocessing = Encoder(encoder), preprocessing
        weights = checkpoints.digest(named_arrays(encoder))
        key = f"{preprocessing} {weights} {self.encoder.program(preprocessing.size)}"
        self.folder = cache_dir("features-v1", hashlib.sha256(key.encode()).hexdigest()[:16])

    def __call__(self, database: Database, rows: np.ndarray) -> np.ndarray:
        paths = {row: self.folder / f"{database.digests[row]}.npy" for row in rows.tolist()}
        features = {row: _read(path) for row, path in paths.items()}
        missing = [row for row, found in features.items() if found is None]
        if missing:
            log.info(
                "Computing the features of %d images, once, into %s", len(missing), self.folder
            )
        views = in_threads(lambda row: self.preprocessing(database[row]), missing)
        for row, array in zip(progress(missing, "Features"), self.encoder(views), strict=True):
            file = io.BytesIO()
            np.save(file, array)
            write_atomically(paths[row], file.getvalue())
            features[row] = array
        return np.stack([features[row] for row in rows.tolist()])  # type: ignore[misc]


def _read(path: Path) -> np.ndarray | None:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError):  # not there, or cut short by a power failure
        return None
