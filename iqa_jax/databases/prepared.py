"""The life of a stored dataset: whether it is current, building it again, and opening it."""

import abc
import contextlib
import dataclasses
import hashlib
import importlib.util
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import tensorflow_datasets as tfds
from etils import epath

from iqa_jax.databases import records, snapshots
from iqa_jax.databases.entries import Listing
from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import log

# Of the metadata. Datasets of the first still open, but lack votes, copies and newer decoding.
_EDITION = 2


class _LiteralPath(type(epath.Path())):  # type: ignore[misc]
    def glob(self, pattern: str) -> Iterator[epath.Path]:
        """TFDS deletes what this finds, and epath would take the folder for a pattern too."""
        return map(epath.Path, Path(self).glob(pattern))


class Prepared(tfds.core.ShardBasedBuilder, skip_registration=True):  # type: ignore[call-arg]
    """Unlike `GeneratorBasedBuilder`, its base class needs no TensorFlow for large splits."""

    VERSION = tfds.core.Version("1.0.0")  # of the stored format
    OPTIONS: ClassVar[tuple[str, ...]]
    url_infos = None  # TFDS would look for checksums in a folder that an editable install lacks

    def __init__(self, options: dict[str, Any], **kwargs: Any):
        if not importlib.util.find_spec("array_record"):
            raise UserError(
                "train and evaluate keep databases with the package array_record, which is not "
                "installed and has no Windows build. On Windows, run them in WSL; score, map and "
                "export do not need it. Elsewhere, run `pip install array-record`."
            )
        self._opened = False  # whether `info` describes a snapshot, made from these options
        asked = kwargs.pop("file_format", None)
        self._format = records.checked_format(asked) if asked else None
        self.options = options
        super().__init__(**kwargs)
        self._original_state.update(self.options, file_format=self._format)
        if not self.info.metadata:
            self.info.set_file_format(self._format or "array_record", True, True)
        if re.search("[\udc80-\udcff]", str(self.data_dir)):
            raise UserError(
                f"Databases cannot be kept in {self.data_dir!a}, whose name is not UTF-8. Set "
                "IQA_JAX_CACHE, or TFDS's data_dir, to another folder."
            )

    @property
    def data_path(self) -> epath.Path:
        """The folder in which TFDS finds the newest prepared copy."""
        return _LiteralPath(self.data_dir)

    @abc.abstractmethod
    def listing(self) -> contextlib.AbstractContextManager[Listing]:
        """What the source holds now."""

    def download_and_prepare(
        self, *, download_config: Any = None, file_format: Any = None, **kwargs: Any
    ) -> None:
        """Builds the dataset, and builds it again whenever its images or labels have changed.

        Whoever is reading the dataset meanwhile goes on reading what they opened.

        Args:
            download_config: TFDS's settings. Its `manual_dir` stands in for the option `path`.
            file_format: "array_record", which is the default, "tfrecord" or "parquet".
            **kwargs: TFDS's other arguments.
        """
        config = download_config or tfds.download.DownloadConfig()
        records.check_config(config)
        self._format = records.checked_format(file_format) if file_format else self._format
        if config.manual_dir and "path" in self.OPTIONS:
            self.options.setdefault("path", str(Path(config.manual_dir).absolute()))
        with snapshots.locked(Path(self.data_dir)):
            stored = self._stored()
            if stored and not self.options:
                self.options = dict(stored["options"])
                if self._is_all_there_is(stored):
                    self._open()
                    return
            with self.listing() as listing:
                entries = listing.entries[: config.max_examples_per_split]
                self._listing = dataclasses.replace(listing, entries=entries)
                wanted = identity(self._listing)
                current = wanted == {key: stored.get(key) for key in wanted}
                if config.download_mode.overwrite_dataset or not current:
                    self._build(dataclasses.replace(config, try_download_gcs=False), **kwargs)
            self._open()

    def is_prepared(self) -> bool:
        """Returns whether the dataset is stored, from this builder's options if it has any."""
        if self._opened or not Path(self.data_dir).exists():
            return self._opened
        with snapshots.locked(Path(self.data_dir)), contextlib.suppress(UserError):
            stored = self._stored()
            if stored and (not self.options or self._is_all_there_is(stored)):
                self._open()
            elif stored:
                with self.listing() as listing:
                    if stored["fingerprint"] == identity(listing)["fingerprint"]:
                        self._open()
        return self._opened

    def as_data_source(self, *args: Any, **kwargs: Any) -> Any:
        """Returns the records for random access, as every TFDS builder does.

        Args:
            *args: TFDS's arguments: the split, such as "images".
            **kwargs: TFDS's other arguments.
        """
        self._check_prepared()
        return super().as_data_source(*args, **kwargs)

    def as_dataset(self, *args: Any, **kwargs: Any) -> Any:
        """Returns the records as a `tf.data.Dataset`. This alone needs TensorFlow.

        Args:
            *args: TFDS's arguments: the split, such as "images".
            **kwargs: TFDS's other arguments.
        """
        if not importlib.util.find_spec("tensorflow"):
            raise UserError(
                "tfds.load and as_dataset give a tf.data.Dataset, which needs TensorFlow. Install "
                "it, or use tfds.data_source or as_data_source, which do not."
            )
        self._check_prepared()
        return super().as_dataset(*args, **kwargs)

    def _as_dataset(
        self, split: Any, decoders: Any = None, read_config: Any = None, shuffle_files: bool = False
    ) -> Any:
        stored = self.info.file_format.value
        if (asked := read_config.file_format) and records.checked_format(asked) != stored:
            raise UsageError(
                f"{self.data_dir} holds {stored} files. To prepare others, give file_format in "
                "builder_kwargs."
            )
        if stored != "array_record":
            return super()._as_dataset(split, decoders, read_config, shuffle_files)
        raw = tfds.decode.DeserializeMethod.RAW_BYTES
        source = self.as_data_source(split, deserialize_method=raw)
        return records.as_dataset(source, self.info.features, decoders, read_config, shuffle_files)

    def _check_prepared(self) -> None:
        if not self.is_prepared():
            found = "was prepared from other images or labels, or in another format"
            raise UserError(
                f"{self.data_dir} {found if Path(self.data_dir).exists() else 'is not prepared'}. "
                "Call download_and_prepare(), or pass another data_dir."
            )

    def _stored(self) -> dict[str, Any]:
        """The metadata of what is stored now, if that is whole and in the format asked for."""
        self._opened = False
        self.info.read_from_directory(self.data_dir)
        if not self.info.metadata or self._format not in (None, self.info.file_format.value):
            return {}
        paths = [Path(p) for split in self.info.splits.values() for p in split.filepaths]
        size = sum(path.stat().st_size for path in paths if path.exists())
        return dict(self.info.metadata) if size == self.info.dataset_size else {}

    def _is_all_there_is(self, stored: dict[str, Any]) -> bool:
        """Whether it was prepared from these options, and their source is gone."""
        options = stored["options"]
        return (
            self.options.items() <= options.items() and not Path(options.get("path", "")).exists()
        )

    def _open(self) -> None:
        self.info.update_data_dir(str(snapshots.take(Path(self.data_dir))))
        self._opened = True

    def _build(self, config: Any, **kwargs: Any) -> None:
        folder = Path(self.data_dir)
        kept = self.info.file_format.value if self.info.metadata else "array_record"
        self.info.set_file_format(self._format or kept, override=True, override_if_initialized=True)
        for leftover in folder.parent.glob("*incomplete*"):
            shutil.rmtree(leftover)
        if folder.exists():  # in one step, so that no half of it is ever taken for the whole
            shutil.rmtree(folder.rename(folder.with_name("incomplete.old")))
        log.info("Preparing %s in %s", self.name, folder)
        super().download_and_prepare(download_config=config, **kwargs)

    def _log_download_bytes(self) -> None:
        """TFDS prints these two to standard output, where results go."""

    _log_download_done = _log_download_bytes


def identity(listing: Listing) -> dict[str, Any]:
    """The part of the metadata that says whether a stored dataset is what this would store."""
    return {
        "fingerprint": hashlib.sha256(repr(listing).encode()).hexdigest(),
        "votes": [entry.votes for entry in listing.entries],
        "edition": _EDITION,
    }
