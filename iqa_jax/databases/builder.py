"""The TFDS builder that every database extends. A database only lists its entries."""

import abc
import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, ClassVar

import tensorflow_datasets as tfds
from PIL import Image

from iqa_jax.databases import records
from iqa_jax.databases.entries import PARTS, Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.prepared import Prepared, identity
from iqa_jax.download import download
from iqa_jax.errors import UserError, listed
from iqa_jax.images.decoding import decoded, pixel_digest, released_digest
from iqa_jax.runtime import cache_dir, in_threads, progress


def variants(**descriptions: str) -> list[tfds.core.BuilderConfig]:
    """Makes a builder's `BUILDER_CONFIGS`, among which `data.name=NAME/VARIANT` chooses.

    Args:
        **descriptions: A sentence for each variant, by its name. The first is the default.

    Returns:
        TFDS's configs. The builder finds the chosen name in `self.builder_config_name`.
    """
    return [tfds.core.BuilderConfig(name=k, description=v) for k, v in descriptions.items()]


class Builder(Prepared):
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
        options: The values of those keys, without the ones that are empty, zero or false.
    """

    SUMMARY: ClassVar[str] = ""
    HOMEPAGE: ClassVar[str] = ""
    CITATION: ClassVar[str] = ""
    URLS: ClassVar[tuple[str, ...]] = ()
    ACCESS: ClassVar[str] = ""
    PROXY: ClassVar[str] = ""
    OPTIONS: ClassVar[tuple[str, ...]] = ("path", "labels")
    OWN_SPLIT: ClassVar[bool] = False

    def __init__(self, **kwargs: Any):
        options = self.normalize({k: kwargs.pop(k) for k in self.OPTIONS if k in kwargs})
        super().__init__(options, **kwargs)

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
        metadata.update(identity(listing), copies=self._copies())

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
