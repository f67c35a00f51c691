"""Work that today's code and the last release can both do."""

import compileall
import importlib
import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.inputs import Work

RELEASE = "ddbfe52"
TODAY = Path(__file__).parent.parent


def unpack_release(folder: Path) -> Path:
    """Out of git's history, laid out as it is installed."""
    if not (folder / "iqa_jax/datasets").exists():
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=TODAY)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(folder, filter="data")
        for name in ("configs", "datasets"):
            (folder / name).rename(folder / "iqa_jax" / name)
    return folder


def as_released(version: Path, name: str, *arguments: Any) -> Work:
    """A function of `ours`, as that release's own benchmarks have it."""
    sys.path.insert(0, str(version))
    sys.modules["benchmarks"].__path__ = [str(version / "benchmarks")]
    ours = importlib.import_module("benchmarks.ours")
    assert Path(ours.iqa_jax.__file__).is_relative_to(version)
    return getattr(ours, name)(*arguments)


def scoring(version: Path, model: str, precision: str, photos: Path) -> Work:
    sys.path.insert(0, str(version))
    import iqa_jax

    assert Path(iqa_jax.__file__).is_relative_to(version)
    scorer = iqa_jax.load(model, precision=precision)

    def work() -> None:
        for score in scorer.stream(sorted(photos.iterdir())):
            assert not score.error, score

    return work


def command(version: Path, *words: Any) -> Work:
    """`iqa-jax`, in a new process each time, with its bytecode at hand as after an install."""
    for package in ("iqa_jax", "configs", "datasets"):
        compileall.compile_dir(version / package, quiet=2)

    def work() -> None:
        line = [sys.executable, "-m", "iqa_jax", *map(str, words)]
        result = subprocess.run(line, cwd=version, capture_output=True, text=True)
        if result.returncode:
            raise RuntimeError(result.stderr)

    return work


def training(version: Path, *words: Any) -> Work:
    def work() -> None:
        with tempfile.TemporaryDirectory() as folder:
            command(version, "train", *words, "--workdir", Path(folder, "run"))()

    return work
