"""GloVe vectors of the five quality words (Pennington, Socher and Manning 2014)."""

import contextlib
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from iqa_jax.download import download
from iqa_jax.errors import UserError
from iqa_jax.labels import LEVELS
from iqa_jax.runtime import cache_dir, write_atomically
from iqa_jax.weights.sources import FOLDER_VARIABLE, weights_folder

URL = "https://nlp.stanford.edu/data/glove.6B.zip"
SIZES = (50, 100, 200, 300)  # of the vectors in that file
_EXCERPT = "glove.6B.{}d.levels.txt"  # in a filled folder: the five words alone
_ADVICE = (
    "Set --config.model.glove to a GloVe text file or glove.6B.zip whose vectors have "
    "model.glove_size values, or to '' for five independent vectors. To work offline, run "
    f"`iqa-jax fetch DIR --glove` on a machine with a network, and set {FOLDER_VARIABLE}=DIR."
)


def word_vectors(source: str, size: int) -> np.ndarray:
    """`source` is a text file, the authors' zip, or "download"."""
    vectors = {}
    try:
        path = _published(size) if source == "download" else Path(source)
        with contextlib.ExitStack() as stack:
            for line in _open(path.expanduser(), size, stack):
                word, _, values = line.decode("utf-8-sig").partition(" ")
                if word in LEVELS:
                    vectors[word] = np.array(values.split(), np.float32).reshape(size)
                if len(vectors) == len(LEVELS):
                    break
        return np.stack([vectors[word] for word in LEVELS])
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise UserError(f"No GloVe vectors from '{source}': {reason}\n{_ADVICE}") from error


def copy_to(folder: Path, size: int) -> Path:
    """Makes `folder` serve these vectors through the environment variable. Returns their file."""
    rows = zip(LEVELS, word_vectors("download", size), strict=True)
    text = "".join(f"{word} {' '.join(map(str, vector))}\n" for word, vector in rows)
    write_atomically(path := folder / _EXCERPT.format(size), text)
    return path


def _published(size: int) -> Path:
    folder = weights_folder()
    copies = [folder / _EXCERPT.format(size), folder / Path(URL).name] if folder else []
    return next(filter(Path.exists, copies), None) or download(URL, cache_dir("downloads"))


def _open(path: Path, size: int, stack: contextlib.ExitStack) -> IO[bytes]:
    if path.suffix != ".zip":
        return stack.enter_context(path.open("rb"))
    return stack.enter_context(
        stack.enter_context(zipfile.ZipFile(path)).open(f"glove.6B.{size}d.txt")
    )
