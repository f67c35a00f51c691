"""The TFDS builder that every database extends. A database only lists its entries."""

import abc
import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import math
import re
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from iqa_jax.databases import records, snapshots
from iqa_jax.databases.entries import PARTS, Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.download import download
from iqa_jax.errors import UsageError, UserError, listed
from iqa_jax.images.decoding import decoded, pixel_digest, released_digest
from iqa_jax.runtime import cache_dir, in_threads, log, progress

# Of the metadata. Datasets of the first still open, but lack votes, copies and newer decoding.
_EDITION = 2


class _LiteralPath(type(epath.Path())):  # type: ignore[misc]
    def glob(self, pattern: str) -> Iterator[epath.Path]:
        """TFDS deletes what this finds, and epath would take the folder for a pattern too."""
        return map(epath.Path, Path(self).glob(pattern))


def variants(**descriptions: str) -> list[tfds.core.BuilderConfig]:
    """Makes a builder's `BUILDER_CONFIGS`, among which `data.name=NAME/VARIANT` chooses.

    Args:
        **descriptions: A sentence for each variant, by its name. The first is the default.

    Returns:
        TFDS's configs. The builder finds the chosen name in `self.builder_config_name`.
    """
    return [tfds.core.BuilderConfig(name=k, description=v) for k, v in descriptions.items()]


class Builder(tfds.core.ShardBasedBuilder):
    """The TFDS builder that every database extends. A subclass only needs `list_entries`.

    The database's name is that of the class in snake case, unless the class sets `name`. It stores
    a split `images`, and a split `references` where their pixels are at hand. `info.metadata` has
    the scale, and each record without its bytes. None of this needs TensorFlow.

    Args:
        **kwargs: The builder's options, and TFDS's `data_dir`, `config` and `file_format`.

    Attributes:
        SUMMARY: One sentence for `iqa-jax datasets`.
        HOMEPAGE: Where the database is described.
        CITATION: The paper to cite.
        URLS: Files to download when no path is given.
        ACCESS: Otherwise, a sentence on how to get the database.
        PROXY: If the labels are not human scores, a sentence on what they are.
        OPTIONS: The keys of the config's `data` section that the builder takes.
        OWN_SPLIT: Whether the entries' own split is used without `protocol.name=official`.
        VERSION: That of the stored format.
        options: The values of those keys, without the ones that are empty, zero or false.
    """

    VERSION = tfds.core.Version("1.0.0")  # of the stored format
    SUMMARY: ClassVar[str] = ""
    HOMEPAGE: ClassVar[str] = ""
    CITATION: ClassVar[str] = ""
    URLS: ClassVar[tuple[str, ...]] = ()
    ACCESS: ClassVar[str] = ""
    PROXY: ClassVar[str] = ""
    OPTIONS: ClassVar[tuple[str, ...]] = ("path", "labels")
    OWN_SPLIT: ClassVar[bool] = False
    url_infos = None  # TFDS would look for checksums in a folder that an editable install lacks

    def __init__(self, **kwargs: Any):
        if not importlib.util.find_spec("array_record"):
            raise UserError(
                "train and evaluate keep databases with the package array_record, which is not "
                "installed and has no Windows build. On Windows, run them in WSL; score, map and "
                "export do not need it. Elsewhere, run `pip install array-record`."
            )
        self._opened = False  # whether `info` describes a snapshot, made from these options
        asked = kwargs.pop("file_format", None)
        self._format = records.checked_format(asked) if asked else None
        self.options = self.normalize({k: kwargs.pop(k) for k in self.OPTIONS if k in kwargs})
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

    @staticmethod
    def normalize(options: dict[str, Any]) -> dict[str, Any]:
        """Returns the options that are set, with their paths absolute.

        Args:
            options: Values for the keys in `OPTIONS`.
        """
        return {
            key: str(Path(value).expanduser().absolute()) if key in ("path", "labels") else value
            for key, value in options.items()
            if value
        }

    @abc.abstractmethod
    def list_entries(self, files: Files) -> Listing:
        """Reads the labels, and finds each rated image.

        This runs whenever the database is opened, to see whether it has changed, so it should read
        no image.

        Args:
            files: What lies in `data.path`. Find labels with its `labels`, and images with `image`.

        Returns:
            The entries, and the scale of their scores.
        """

    def label(self, entry: Entry, image: Image.Image) -> Entry:
        """Computes an image's labels from its pixels, once. By default they stay as listed.

        Args:
            entry: The image as `list_entries` gave it.
            image: Its pixels in sRGB.

        Returns:
            The entry to store.
        """
        return entry

    def urls(self) -> tuple[str, ...]:
        """Returns `URLS`. Override it where the files to download depend on the variant."""
        return self.URLS

    @classmethod
    def how_to_get(cls) -> str:
        """Returns a sentence on where the database's files come from."""
        if cls.URLS:
            return f"Downloads by itself if no path is given. Home page: {cls.HOMEPAGE}"
        return cls.ACCESS + (f" Home page: {cls.HOMEPAGE}" if cls.HOMEPAGE else "")

    @contextlib.contextmanager
    def listing(self) -> Iterator[Listing]:
        """Opens the database's files for a `with` block. Override it if there are no files.

        Yields:
            What `list_entries` finds. Its images can be read until the block ends.
        """
        path, labels = (self.options.get(key) for key in ("path", "labels"))
        if not path and self.URLS:
            path = cache_dir("downloads", self.name, self.builder_config_name or "").as_posix()
            for url in self.urls():
                download(url, Path(path))
        if not path:
            raise UserError(
                f"{self.name} needs a path (--config.data.path=DIR). {self.how_to_get()}"
            )
        with Files(Path(path), Path(labels) if labels else None) as files:
            try:
                listing = self.list_entries(files)
            except UserError:
                raise
            except (ValueError, LookupError, TypeError) as error:
                raise UserError(
                    f"The label files of {self.name} in {path} are not as the authors published "
                    f"them ({type(error).__name__}: {error}). {self.how_to_get()}"
                ) from error
            files.check_images()
            if not (isinstance(listing, Listing) and listing.entries):
                raise UserError(
                    f"{self.name} lists no images in {path}. Check the path, and that its "
                    "list_entries returns a Listing."
                )
            yield listing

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
                wanted = _identity(self._listing)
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
                    if stored["fingerprint"] == _identity(listing)["fingerprint"]:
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

    def _info(self) -> tfds.core.DatasetInfo:
        return records.LocalInfo(
            builder=self,
            description=f"{self.SUMMARY} {self.PROXY}".strip(),
            homepage=self.HOMEPAGE,
            citation=self.CITATION,
            features=records.features(),
            supervised_keys=("image", "score"),
            metadata=tfds.core.MetadataDict(),
        )

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        listing, metadata = self._listing, self.info.metadata
        metadata.clear()
        metadata.update(images=[], references=[], contents=listing.contents, options=self.options)
        metadata["scale"] = dataclasses.asdict(listing.scale)
        self._config = download_config
        self._unreadable: list[str] = []
        with progress(None, f"Preparing {self.name}", total=len(listing.entries)) as self._bar:
            super()._download_and_prepare(dl_manager, download_config)
        if self._unreadable:
            raise UserError(
                f"Replace these images, or remove their rows:\n{listed(self._unreadable)}"
            )
        metadata.update(_identity(listing), copies=self._copies())

    def _copies(self) -> list[list[str]]:
        """Groups of digests that are near-duplicates. It is asked once all is stored."""
        return []

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Any]]:
        entries = self._listing.entries
        originals = {e.reference: e.reference_image for e in entries if e.reference_image}
        references = [Entry(name, file, reference=name) for name, file in originals.items()]
        return {
            split: [
                functools.partial(self._examples, split, shard)
                for shard in records.shards(members, self._config)
            ]
            for split, members in {"images": entries, "references": references}.items()
            if members
        }

    def _examples(self, split: str, entries: list[Entry]) -> Iterator[tuple[str, dict[str, Any]]]:
        for found in in_threads(functools.partial(self._record, split), entries):
            self._bar.update(split == "images")
            if isinstance(found, str):
                self._unreadable.append(found)
                continue
            self.info.metadata[split].append(found[0])
            example = records.example(*found)
            yield example["name"], example

    def _record(self, split: str, entry: Entry) -> tuple[dict[str, Any], bytes] | str:
        """The record and the image's file, or what is wrong with them."""
        try:
            data = entry.image.read()
            with decoded(data) as image:
                digests = {"digest": pixel_digest(image)}
                if released := released_digest(data, image):
                    digests["released_digest"] = released
                entry = self.label(entry, image) if split == "images" else entry
        except Exception as error:  # a damaged archive raises whatever its codec does
            return f"{entry.image.path}: {error}"
        if split == "images" and not math.isfinite(entry.score):
            return f"{entry.image.path}: its score is {entry.score}"
        if entry.split not in ("", *PARTS):
            return f"{entry.image.path}: its split '{entry.split}' is none of {', '.join(PARTS)}"
        return {key: getattr(entry, key) for key in records.FIELDS} | digests, data


def _identity(listing: Listing) -> dict[str, Any]:
    """The part of the metadata that says whether a stored dataset is what this would store."""
    return {
        "fingerprint": hashlib.sha256(repr(listing).encode()).hexdigest(),
        "votes": [entry.votes for entry in listing.entries],
        "edition": _EDITION,
    }
