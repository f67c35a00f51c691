"""TFDS's own ways to build and read. Those that need TensorFlow run only where it is installed."""

import importlib.util
import subprocess
import sys

import pytest
import tensorflow_datasets as tfds

from iqa_jax.databases.database import builders
from iqa_jax.errors import UserError
from tests.helpers import ROOT

HAS_TENSORFLOW = bool(importlib.util.find_spec("tensorflow"))
with_tensorflow = pytest.mark.skipif(not HAS_TENSORFLOW, reason="needs tensorflow")
# What `tfds build FILE` does with the file. The command itself cannot start without TensorFlow.
BY_FILE = """
import sys
import tensorflow_datasets as tfds

with tfds.core.utils.add_sys_path(sys.argv[1]):
    builder = tfds.core.community.builder_cls_from_module("ladders")(data_dir=sys.argv[2])
builder.options.update(source="folder", path=sys.argv[3])
builder.download_and_prepare(download_config=tfds.download.DownloadConfig(max_examples_per_split=2))
print(len(builder.as_data_source("images")))
"""


@pytest.fixture
def folder(rated, tmp_path):
    return lambda **options: builders()["folder"](data_dir=tmp_path, path=rated, **options)


def prepare(builder, **settings):
    builder.download_and_prepare(download_config=tfds.download.DownloadConfig(**settings))
    return builder


def test_a_few_examples_are_never_taken_for_all(folder):
    few = prepare(folder(), max_examples_per_split=7)
    assert {k: len(v) for k, v in few.as_data_source().items()} == {"images": 7, "references": 2}
    assert not folder().is_prepared()
    whole = prepare(folder(), num_shards=4)
    assert whole.info.splits["images"].shard_lengths == [15] * 4


@pytest.mark.parametrize(
    "settings",
    [
        {"register_checksums": True},
        {"max_examples_per_split": 0},
        {"download_mode": tfds.GenerateMode.UPDATE_DATASET_INFO},
    ],
)
def test_what_cannot_be_done_is_refused_by_name(folder, settings):
    with pytest.raises(UserError, match=next(iter(settings))):
        prepare(folder(), **settings)


def test_another_file_format(folder, rated):
    pytest.importorskip("pyarrow")
    assert prepare(folder()).info.file_format.value == "array_record"
    assert not folder(file_format="parquet").is_prepared()
    prepare(folder(file_format="parquet"))
    stored = folder()
    assert stored.as_data_source("images")[0]["image"] == (rated / "r0_blur_1.png").read_bytes()
    assert stored.info.file_format.value == "parquet"
    stored.download_and_prepare(file_format="array_record")
    assert stored.info.splits["images"].filenames == ["folder-images.array_record-00000-of-00001"]


@pytest.mark.skipif(HAS_TENSORFLOW, reason="needs tensorflow to be absent")
def test_without_tensorflow_the_errors_say_so(folder, rated, tmp_path):
    with pytest.raises(UserError, match="file_format=tfrecord needs the package tensorflow"):
        folder(file_format="tfrecord")
    with pytest.raises(UserError, match=r"needs TensorFlow.*tfds\.data_source"):
        tfds.load("folder", data_dir=tmp_path, builder_kwargs={"path": rated})


@pytest.mark.slow
def test_a_builder_is_built_from_its_file(rated, tmp_path):
    (tmp_path / "labels.csv").write_text(f"image,mos\n{rated}/r0.png,1\n{rated}/r1.png,2")
    words = [sys.executable, "-c", BY_FILE, ROOT / "datasets", tmp_path / "tfds", tmp_path]
    assert subprocess.run(words, capture_output=True, text=True).stdout == "2\n"


@with_tensorflow
@pytest.mark.parametrize("file_format", [None, "tfrecord"])
def test_load(rated, tmp_path, file_format):
    def load(**keys):
        options = {"path": rated, "file_format": file_format}
        return tfds.load("folder", data_dir=tmp_path, builder_kwargs=options, **keys)

    builders()
    whole = load()
    assert {split: len(dataset) for split, dataset in whole.items()} == {
        "images": 60,
        "references": 10,
    }
    record = list(tfds.as_numpy(whole["images"]))[7]
    assert (record["name"], record["score"], record["level"]) == (b"r1_blur_2.png", 50.1, 2)
    assert record["histogram"].shape == (0,)
    ((images, scores),) = load(split="images[:3]", as_supervised=True, batch_size=3)
    assert scores.numpy().tolist() == [75, 50, 25]
    assert images.numpy()[0] == (rated / "r0_blur_1.png").read_bytes()
    only = tfds.decode.PartialDecoding({"score"})
    shuffled = list(load(split="images", decoders=only, shuffle_files=True))
    assert (len(shuffled), list(shuffled[0])) == (60, ["score"])


@with_tensorflow
@pytest.mark.slow
@pytest.mark.parametrize(
    "words", [["--imports", "iqa_jax.datasets", "folder"], [ROOT / "datasets/folder.py"]]
)
def test_the_build_command(rated, tmp_path, words):
    if not all(map(importlib.util.find_spec, ("apache_beam", "mlcroissant"))):
        pytest.skip("the command needs apache-beam and mlcroissant")
    command = [sys.executable, "-m", "tensorflow_datasets.scripts.cli.main", "build", *words]
    flags = [f"--data_dir={tmp_path}", f"--manual_dir={rated}", "--max_examples_per_split=5"]
    subprocess.run([*command, *flags], check=True, cwd=tmp_path)
    stored = tfds.builder_from_directory(tmp_path / "folder/1.0.0")
    assert len(stored.as_data_source("images")) == 5
