"""Small training sets, and ways to read them back that owe nothing to our code."""

import io
import json
import tarfile
import zipfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
from PIL import ImageFilter

from tests.helpers import encode, picture
from tests.images.files import pack

FEATURES = {"image": {"_type": "Image"}, "text": {"dtype": "string", "_type": "Value"}}


def photo(seed, size=(64, 48)):
    return encode(picture(seed, size).filter(ImageFilter.GaussianBlur(0.7 * (seed % 5))))


def samples(seeds):
    """The members of a WebDataset shard."""
    return {
        f"{seed:04}.{extension}": content
        for seed in seeds
        for extension, content in {
            "json": json.dumps({"seed": seed}).encode(),
            "png": photo(seed),
            "txt": f"Caption {seed}".encode(),
        }.items()
    }


def make_shards(folder, count=3, size=5):
    Path(folder).mkdir(parents=True, exist_ok=True)
    seeds = [range(size * index, size * (index + 1)) for index in range(count)]
    return [pack(Path(folder, f"{index}.tar"), samples(seeds[index])) for index in range(count)]


def make_table(path, seeds, **options):
    """As Hugging Face writes one."""
    columns = {
        "image": [{"bytes": photo(seed), "path": f"{seed}.png"} for seed in seeds],
        "text": [f"Caption {seed}" for seed in seeds],
    }
    notes = {"huggingface": json.dumps({"info": {"features": FEATURES}})}
    pq.write_table(pa.table(columns, metadata=notes), path, row_group_size=4, **options)
    return path


def members(source):
    """An archive's files, in their order."""
    file = io.BytesIO(source if isinstance(source, bytes) else Path(source).read_bytes())
    if file.getvalue().startswith(b"PK"):
        with zipfile.ZipFile(file) as archive:
            return [(name, archive.read(name)) for name in archive.namelist()]
    with tarfile.open(fileobj=file) as archive:
        return [(item.name, archive.extractfile(item).read()) for item in archive]


def tree(folder, hidden=False):
    """The content of each file below a folder."""
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    found = {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
    return {name: content for name, content in found.items() if hidden or name[0] != "."}
