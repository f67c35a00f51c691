"""The stored form of a database: TFDS's features, its shards, and reading them into tf.data."""

import importlib.util
from collections.abc import Iterator
from typing import Any

import numpy as np
import tensorflow_datasets as tfds

from iqa_jax.databases.entries import Entry
from iqa_jax.errors import UsageError, UserError

SHARD_BYTES = 128 * 2**20  # TFDS holds a whole shard in memory while it writes it
FIELDS = ("name", "score", "sos", "histogram", "reference", "distortion", "level", "split")
_TEXTS = ("name", "reference", "distortion", "split")
_NEEDS = {"tfrecord": "tensorflow", "parquet": "pyarrow", "array_record": "array_record"}


class LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would ask Google's bucket about this dataset, which is not there."""

    def read_from_directory(self, dataset_info_dir: Any) -> None:
        """All of it at once, and over what was read before: the folder may have been replaced."""
        self.as_proto.ClearField("file_format")
        self.metadata.clear()
        try:
            super().read_from_directory(dataset_info_dir)
            self.metadata.load_metadata_if_needed()
        except Exception:  # it is gone, or damaged in any way, and so not prepared
            self._metadata = tfds.core.MetadataDict()


def features() -> tfds.features.FeaturesDict:
    def exact(*shape: int | None) -> tfds.features.Tensor:
        """TFDS would round float64 to float32 otherwise."""
        return tfds.features.Tensor(shape=shape, dtype=np.float64, encoding="bytes")

    return tfds.features.FeaturesDict(
        {
            **dict.fromkeys(_TEXTS, tfds.features.Text()),
            **dict.fromkeys(("score", "sos"), exact()),
            "histogram": exact(None),
            "level": np.int32,
            "image": tfds.features.Tensor(shape=(), dtype=np.bytes_),
        }
    )


class ImageFiles:
    """Images' files by row, read from the records alone. So it pickles without their builder."""

    def __init__(self, places: list[tuple[Any, int]]):
        """Each place is a source of raw records, and an index into it."""
        self._places, self._features = places, features()

    def __getitem__(self, row: int) -> bytes:
        source, index = self._places[row]
        return self._features.deserialize_example_np(source[index])["image"]


def example(record: dict[str, Any], image: bytes) -> dict[str, Any]:
    """What TFDS stores of a record. Its text must be UTF-8, which a file's name need not be."""
    texts = {key: record[key].encode(errors="backslashreplace").decode() for key in _TEXTS}
    histogram = np.array(record["histogram"], np.float64)
    return {key: record[key] for key in FIELDS} | texts | {"histogram": histogram, "image": image}


def shards(entries: list[Entry], config: tfds.download.DownloadConfig) -> list[list[Entry]]:
    if config.num_shards:
        count = min(config.num_shards, len(entries))
        numbers = np.arange(len(entries)) * count // len(entries)
    else:
        offsets = np.cumsum([0] + [entry.image.size for entry in entries[:-1]])
        numbers = offsets // min(SHARD_BYTES, config.max_shard_size)
    found: dict[int, list[Entry]] = {}
    for entry, number in zip(entries, numbers, strict=True):
        found.setdefault(number, []).append(entry)
    return list(found.values())


def checked_format(file_format: Any) -> str:
    """The name of a format that TFDS was asked for, if it can be written here."""
    name = getattr(file_format, "value", file_format)
    if name not in _NEEDS:
        raise UsageError(f"file_format must be one of {', '.join(_NEEDS)}, not '{name}'.")
    if not importlib.util.find_spec(_NEEDS[name]):
        raise UserError(
            f"file_format={name} needs the package {_NEEDS[name]}. Install it, or leave "
            "file_format out."
        )
    return name


def check_config(config: tfds.download.DownloadConfig) -> None:
    """Refuses what TFDS can be asked for and these builders cannot do."""
    refused = {
        "register_checksums": config.register_checksums,
        "force_checksums_validation": config.force_checksums_validation,
        "download_mode=update_dataset_info": config.download_mode.value == "update_dataset_info",
        "max_examples_per_split=0": config.max_examples_per_split == 0,
    }
    if asked := [name for name, value in refused.items() if value]:
        raise UsageError(f"iqa_jax's builders do not support TFDS's {asked[0]}. Leave it out.")


def as_dataset(
    source: Any, features: Any, decoders: Any, read_config: tfds.ReadConfig, shuffle: bool
) -> Any:
    """A `tf.data.Dataset` of a data source's raw bytes. TFDS has none for ArrayRecord files."""
    import tensorflow as tf

    if read_config.add_tfds_id:
        raise UsageError("add_tfds_id needs a dataset that was prepared with file_format=tfrecord.")
    if isinstance(decoders, tfds.decode.PartialDecoding):
        features, decoders = decoders.extract_features(features), decoders.decoders
    rows, rng = np.arange(len(source)), np.random.default_rng(read_config.shuffle_seed)
    if context := read_config.input_context:
        rows = rows[context.input_pipeline_id :: context.num_input_pipelines]

    def records() -> Iterator[bytes]:
        yield from map(source.__getitem__, rng.permutation(rows) if shuffle else rows)

    dataset = tf.data.Dataset.from_generator(records, output_signature=tf.TensorSpec((), tf.string))
    dataset = dataset.apply(tf.data.experimental.assert_cardinality(len(rows)))
    return dataset.map(lambda record: features.deserialize_example(record, decoders=decoders))
