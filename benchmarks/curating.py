"""`score` and `filter` on training sets, and the plain copies that `filter --scores` is held to."""

import io
import json
import logging
import shutil
import tarfile
from pathlib import Path
from typing import Any

from benchmarks.inputs import Work
from benchmarks.workers import _peak_megabytes

_ROW_GROUP = 100  # as Hugging Face writes images


def make_set(folder: Path, kind: str, photos: Path, files: int, size: int) -> Path:
    """Shards or Parquet files of `size` captioned samples each, which go round the `photos`."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    folder = folder / f"{files} {kind} of {size}"
    if folder.exists():
        return folder
    folder.mkdir()
    images = [path.read_bytes() for path in sorted(photos.iterdir())]
    for index in range(files):
        numbers = range(index * size, (index + 1) * size)
        # What follows a JPEG's end is not decoded, but keeps Parquet from storing a photo once.
        samples = {n: images[n % len(images)] + str(n).encode() for n in numbers}
        path = folder / f"{index:04}.{kind}"
        if kind == "parquet":
            cells = [{"bytes": content, "path": f"{n}.jpg"} for n, content in samples.items()]
            table = pa.table({"image": cells, "text": [f"Photo {n}" for n in numbers]})
            pq.write_table(table, path, row_group_size=_ROW_GROUP)
            continue
        with tarfile.open(path, "w") as archive:
            for n, image in samples.items():
                parts = {"jpg": image, "json": json.dumps({"n": n}).encode(), "txt": b"Photo"}
                for extension, content in parts.items():
                    item = tarfile.TarInfo(f"{n:06}.{extension}")
                    item.size = len(content)
                    archive.addfile(item, io.BytesIO(content))
    return folder


def once(*words: Any) -> None:
    from iqa_jax.cli import main

    logging.disable(logging.INFO)
    if status := main(list(map(str, words))):
        raise RuntimeError(f"iqa-jax {words} ended with status {status}")


def command(scratch: Path, output: str, *words: Any) -> Work:
    """The command within one process, each time into an empty folder, with its model open."""
    from iqa_jax.curation.models import Choice

    opened: dict[Choice, Any] = {}
    load = Choice.load
    Choice.load = lambda self: opened.get(self) or opened.setdefault(self, load(self))  # type: ignore[method-assign]

    def work() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        once(*words, "--output", f"{scratch}/{output}")

    return work


def peak(*arguments: Any) -> float:
    """The memory that one run of a `command` takes, in megabytes."""
    command(*arguments)()
    return _peak_megabytes()


def copy(scratch: Path, folder: Path) -> Work:
    """Every sample of every file, through Python's tarfile or PyArrow."""
    import pyarrow.parquet as pq

    def work() -> None:
        shutil.rmtree(scratch, ignore_errors=True)
        scratch.mkdir(parents=True)
        for path in sorted(folder.iterdir()):
            if path.suffix == ".tar":
                with tarfile.open(path) as old, tarfile.open(scratch / path.name, "w") as new:
                    for item in old:
                        new.addfile(item, old.extractfile(item))
                continue
            table = pq.ParquetFile(path)
            with pq.ParquetWriter(scratch / path.name, table.schema_arrow) as writer:
                for index in range(table.num_row_groups):
                    writer.write_table(table.read_row_group(index))

    return work


def made_up_scores(folder: Path, scores: Path) -> None:
    """Tables as `score` writes them. Copying takes as long whatever the numbers are."""
    from iqa_jax.curation.folders import Folder
    from iqa_jax.curation.models import Choice
    from iqa_jax.curation.scoring import Scoring
    from iqa_jax.curation.units import plan
    from iqa_jax.scoring.rows import Layout
    from iqa_jax.scoring.scorer import Score

    class Constant:
        name = "constant"

        def stream(self, sources: Any) -> Any:
            return (Score(50.0, 10.0, (0.2,) * 5, source.path) for source in sources)

    model = Choice(name="constant", settings={"checkpoint": "constant"}, scale=(0, 100))
    model.scorer(Constant())  # type: ignore[arg-type]
    job, units = Scoring(Folder.at(str(scores)), model, Layout(), None), plan([str(folder)], None)
    job.prepare(units)
    for unit in units:
        job.ensure(unit)
