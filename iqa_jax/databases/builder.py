"""The TFDS builder that every database extends. A database only lists its entries."""

import abc
import contextlib
import dataclasses
import functools
import hashlib
import importlib.util
import math
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import filelock
import numpy as np
import tensorflow_datasets as tfds
from etils import epath
from PIL import Image

from iqa_jax.databases.entries import PARTS, Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.download import download
from iqa_jax.errors import UserError, listed
from iqa_jax.images.decoding import decoded, pixel_digest
from iqa_jax.runtime import cache_dir, in_threads, log, progress

SHARD_BYTES = 128 * 2**20  # TFDS holds a whole shard in memory while it writes it
_STORED = ("name", "score", "sos", "histogram", "reference", "distortion", "level", "split")


class _LocalInfo(tfds.core.DatasetInfo):
    def initialize_from_bucket(self) -> None:
        """TFDS would ask Google's bucket about this dataset, which is not there."""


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

    Attributes:
        SUMMARY: One sentence for `iqa-jax datasets`.
        HOMEPAGE: Where the database is described.
        CITATION: The paper to cite.
        URLS: Files to download when no path is given.
        ACCESS: Otherwise, a sentence on how to get the database.
        PROXY: If the labels are not human scores, a sentence on what they are.
        OPTIONS: The keys of the config's `data` section that the builder takes.
        OWN_SPLIT: Whether the entries' own split is used without `protocol.name=official`.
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
        self._verified = False  # that what is stored was made from these options
        self.options = self.normalize({k: kwargs.pop(k) for k in self.OPTIONS if k in kwargs})
        super().__init__(**{**kwargs, "file_format": "array_record"})
        self._original_state.update(self.options)

    @property
    def data_path(self) -> epath.Path:
        return _LiteralPath(self.data_dir)

    @staticmethod
    def normalize(options: dict[str, Any]) -> dict[str, Any]:
        """The options that are set, with their paths absolute."""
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
        if cls.URLS:
            return f"Downloads by itself if no path is given. Home page: {cls.HOMEPAGE}"
        return cls.ACCESS + (f" Home page: {cls.HOMEPAGE}" if cls.HOMEPAGE else "")

    @contextlib.contextmanager
    def listing(self) -> Iterator[Listing]:
        """The entries, whose files can be read inside the `with` block."""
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

    def download_and_prepare(self, *, download_config: Any = None, **kwargs: Any) -> None:
        """Builds the dataset, and builds it again whenever its images or labels have changed."""
        config = download_config or tfds.download.DownloadConfig()
        if config.manual_dir:
            self.options.setdefault("path", str(Path(config.manual_dir).absolute()))
        if not self.options and self._is_stored():
            self.options = dict(self.info.metadata["options"])
            if not Path(self.options.get("path", "")).exists():
                self._verified = True
                return  # the source is gone, so the prepared copy is all there is
        folder = Path(self.data_dir)
        folder.parent.mkdir(parents=True, exist_ok=True)
        with filelock.FileLock(folder.parent / ".lock"), self.listing() as self._listing:
            self._verified = self._holds(self._listing)
            if self._verified and not config.download_mode.overwrite_dataset:
                return
            for leftover in folder.parent.glob("*incomplete*"):
                shutil.rmtree(leftover)
            if folder.exists():  # in one step, so that no half of it is ever taken for the whole
                shutil.rmtree(folder.rename(folder.with_name("incomplete.old")))
            log.info("Preparing %s in %s", self.name, folder)
            config = dataclasses.replace(config, try_download_gcs=False)
            super().download_and_prepare(download_config=config)
            self._verified = True

    def is_prepared(self) -> bool:
        """From this builder's path and labels, if it has any: `tfds.data_source` asks only this."""
        if not self._is_stored() or not self.options or self._verified:
            return self._is_stored()
        if not self.info.metadata:
            self.info.read_from_directory(self.data_dir)
        stored = self.info.metadata["options"]
        if self.options.items() <= stored.items() and not Path(stored.get("path", "")).exists():
            return True  # the source is gone, so the prepared copy is all there is
        with contextlib.suppress(UserError), self.listing() as listing:
            self._verified = self._holds(listing)
        return self._verified

    def as_data_source(self, *args: Any, **kwargs: Any) -> Any:
        if self._is_stored() and not self.is_prepared():
            raise UserError(
                f"{self.data_dir} was prepared from other images or labels. Call "
                "download_and_prepare(), or pass another data_dir."
            )
        return super().as_data_source(*args, **kwargs)

    def _is_stored(self) -> bool:
        return Path(self.data_dir, "dataset_info.json").exists()

    def _holds(self, listing: Listing) -> bool:
        if not self._is_stored():
            return False
        if not self.info.metadata:  # another process built it while this one waited
            self.info.read_from_directory(self.data_dir)
        paths = [Path(p) for split in self.info.splits.values() for p in split.filepaths]
        stored = sum(path.stat().st_size for path in paths if path.exists())
        whole = stored == self.info.dataset_size
        return whole and self.info.metadata["fingerprint"] == _fingerprint(listing)

    def _log_download_bytes(self) -> None:
        """TFDS prints these two to standard output, where results go."""

    _log_download_done = _log_download_bytes

    def _info(self) -> tfds.core.DatasetInfo:
        features = {
            **dict.fromkeys(("name", "reference", "distortion", "split"), tfds.features.Text()),
            **dict.fromkeys(("score", "sos"), _exact(())),
            "histogram": _exact((None,)),
            "level": np.int32,
            "image": tfds.features.Tensor(shape=(), dtype=np.bytes_),
        }
        return _LocalInfo(
            builder=self,
            description=f"{self.SUMMARY} {self.PROXY}".strip(),
            homepage=self.HOMEPAGE,
            citation=self.CITATION,
            features=tfds.features.FeaturesDict(features),
            metadata=tfds.core.MetadataDict(),
        )

    def _download_and_prepare(self, dl_manager: Any, download_config: Any = None) -> None:
        listing, metadata = self._listing, self.info.metadata
        metadata.clear()
        metadata.update(images=[], references=[], contents=listing.contents, options=self.options)
        metadata["scale"] = dataclasses.asdict(listing.scale)
        metadata["votes"] = [entry.votes for entry in listing.entries]
        self._unreadable: list[str] = []
        with progress(None, f"Preparing {self.name}", total=len(listing.entries)) as self._bar:
            super()._download_and_prepare(dl_manager, download_config)
        if self._unreadable:
            raise UserError(
                f"Replace these images, or remove their rows:\n{listed(self._unreadable)}"
            )
        metadata["fingerprint"] = _fingerprint(listing)

    def _shard_iterators_per_split(self, dl_manager: Any) -> dict[str, list[Any]]:
        entries = self._listing.entries
        originals = {e.reference: e.reference_image for e in entries if e.reference_image}
        references = [Entry(name, file, reference=name) for name, file in originals.items()]
        return {
            split: [functools.partial(self._records, split, shard) for shard in _shards(members)]
            for split, members in {"images": entries, "references": references}.items()
            if members
        }

    def _records(self, split: str, entries: list[Entry]) -> Iterator[tuple[str, dict[str, Any]]]:
        for record in in_threads(functools.partial(self._record, split), entries):
            self._bar.update(split == "images")
            if isinstance(record, str):
                self._unreadable.append(record)
                continue
            stored = {key: record[key] for key in _STORED}
            self.info.metadata[split].append({**stored, "digest": record["digest"]})
            histogram = np.array(record["histogram"], np.float64)
            yield record["name"], {**stored, "histogram": histogram, "image": record["image"]}

    def _record(self, split: str, entry: Entry) -> dict[str, Any] | str:
        """The record, or what is wrong with its image."""
        try:
            data = entry.image.read()
            with decoded(data) as image:
                digest = pixel_digest(image)
                entry = self.label(entry, image) if split == "images" else entry
        except Exception as error:  # a damaged archive raises whatever its codec does
            return f"{entry.image.path}: {error}"
        if split == "images" and not math.isfinite(entry.score):
            return f"{entry.image.path}: its score is {entry.score}"
        if entry.split not in ("", *PARTS):
            return f"{entry.image.path}: its split '{entry.split}' is none of {', '.join(PARTS)}"
        return {key: getattr(entry, key) for key in _STORED} | {"image": data, "digest": digest}


def _fingerprint(listing: Listing) -> str:
    return hashlib.sha256(repr(listing).encode()).hexdigest()


def _exact(shape: tuple[int | None, ...]) -> tfds.features.Tensor:
    """TFDS would round float64 to float32 otherwise."""
    return tfds.features.Tensor(shape=shape, dtype=np.float64, encoding="bytes")


def _shards(entries: list[Entry]) -> list[list[Entry]]:
    offsets = np.cumsum([0] + [entry.image.size for entry in entries[:-1]])
    shards: dict[int, list[Entry]] = {}
    for entry, offset in zip(entries, offsets, strict=True):
        shards.setdefault(offset // SHARD_BYTES, []).append(entry)
    return list(shards.values())
