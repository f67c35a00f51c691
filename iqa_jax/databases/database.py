"""A prepared database, opened: its labels as arrays, and its images by row."""

import collections
import functools
import hashlib
import importlib
import json
import pkgutil
from collections.abc import Collection, Mapping
from inspect import isabstract
from typing import Any

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from iqa_jax import labels
from iqa_jax.databases.builder import Builder
from iqa_jax.databases.copies import joined
from iqa_jax.errors import UsageError, UserError, check_choice
from iqa_jax.labels import LABEL_KINDS, Labels, Scale
from iqa_jax.registry import Registry
from iqa_jax.runtime import cache_dir


@functools.cache
def _built_in() -> dict[str, type[Builder]]:
    """Each module of `iqa_jax.datasets` holds the builder of its name."""
    package = importlib.import_module("iqa_jax.datasets")
    names = [module.name for module in pkgutil.iter_modules(package.__path__)]
    # Not through TFDS's registry, which stays empty while `tfds build FILE` imports a builder.
    return {
        name: getattr(getattr(package, name), "".join(map(str.capitalize, name.split("_"))))
        for name in names
        if not name.startswith("_")
    }


class _Builders(Registry[type[Builder]]):
    def __getitem__(self, name: str) -> type[Builder]:
        builder = _checked(super().__getitem__(name))
        if builder.name != name:
            raise UserError(
                f"The entry point '{name}' gives the database '{builder.name}'. Call both the "
                f'same, for example with name = "{name}" in the class.'
            )
        return builder


_REGISTERED = _Builders("database", _built_in)


def _checked(builder: Any) -> type[Builder]:
    if not (isinstance(builder, type) and issubclass(builder, Builder)) or isabstract(builder):
        raise UsageError(
            f"{builder!r} is not a database. Give a class that extends iqa_jax.databases.Builder "
            "and defines list_entries."
        )
    return builder


def register_database(builder_class: type[Builder]) -> type[Builder]:
    """Adds a database of your own, which `data.name` can then name as it does a built-in one.

    For the commands, let your package name the class in an entry point of the group
    `iqa_jax.databases` instead, under the database's name.

    Args:
        builder_class: A subclass of `iqa_jax.databases.Builder`. The database takes its name, in
            snake case.

    Returns:
        The same class, so that this function can be a decorator.
    """
    _REGISTERED.add(_checked(builder_class).name, builder_class)
    return builder_class


def builders() -> Mapping[str, type[Builder]]:
    """The built-in databases, then the users'. An entry point loads only when it is looked up."""
    return collections.ChainMap(_REGISTERED, _built_in())  # type: ignore[arg-type]


def find_builder(name: str) -> type[Builder]:
    """`name` may end in /VARIANT."""
    name, _, variant = name.partition("/")
    _REGISTERED.check(name)
    builder = builders()[name]
    if variant:
        check_choice(f"variant of {name}", variant, [c.name for c in builder.BUILDER_CONFIGS])
    return builder


def open_database(name: str, **options: Any) -> "Database":
    """`name` may end in /VARIANT. The database is prepared first, if it is not or has changed."""
    cls = find_builder(name)
    name, _, variant = name.partition("/")
    options = {key: value for key, value in options.items() if value}
    for key in options.keys() - set(cls.OPTIONS):
        raise UsageError(
            f"The database '{name}' takes no data.{key}. For your own images set "
            "--config.data.name=folder; `iqa-jax datasets` lists the other names."
        )
    # Each source has its own copy, so that two runs never rebuild each other's.
    source = json.dumps(cls.normalize(options), sort_keys=True)
    folder = cache_dir("datasets") / hashlib.sha256(source.encode()).hexdigest()[:12]
    builder = cls(data_dir=folder, config=variant or None, **options)
    builder.download_and_prepare()
    return Database(builder)


class Database:
    """Rows 0 to `len(self) - 1` are the rated images. The references' rows follow them.

    The releases decoded a few kinds of file to other pixels. `as_released` names such images by
    the digests that those gave them, on which their runs' fingerprints and splits rest.
    """

    def __init__(self, builder: Builder, as_released: bool = False):
        self.builder = builder
        self.name = "/".join(filter(None, [builder.name, builder.builder_config_name]))
        self.proxy = builder.PROXY
        self._sources = builder.as_data_source()
        self._metadata = metadata = dict(builder.info.metadata)
        self.scale = Scale(**metadata["scale"])
        self._rated = len(metadata["images"])
        self._records = [dict(record) for record in metadata["images"] + metadata["references"]]
        self.pixel_digests = self.column("digest")  # always of the pixels as they decode today
        self._released = np.array([r.pop("released_digest", r["digest"]) for r in self._records])
        for record, digest in zip(self._records, self._released.tolist(), strict=True):
            record["digest"] = digest if as_released else record["digest"]
        self.names = self.column("name")
        self.digests = self.column("digest")
        self.distortions = tuple(sorted(set(self.column("distortion").tolist()) - {""}))
        votes = np.array(metadata.get("votes", [0]), int)
        self.votes = votes if votes.all() else None  # how many each rated image has, if known

    def __len__(self) -> int:
        return self._rated

    def __getitem__(self, row: int) -> bytes:
        """The image file, as it came."""
        source, index = self._place(row)
        return source[index]["image"]

    def raw_place(self, row: int) -> tuple[Any, int]:
        """Where the row's record is, for `ImageFiles`."""
        source, index = self._place(row)
        return source.data_source, index

    def _place(self, row: int) -> tuple[Any, int]:
        split, index = ("images", row) if row < len(self) else ("references", row - len(self))
        return self._sources[split], int(index)

    def column(self, field: str) -> np.ndarray:
        return np.array([record[field] for record in self._records])

    @property
    def fingerprint(self) -> str:
        """Of the pixels and labels alone: moving or touching the files does not change it."""
        content = [self._records, self._metadata["scale"]]
        return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()

    @functools.cached_property
    def contents(self) -> np.ndarray:
        """A name for each row, shared by all images of one reference and by identical images."""
        references = self.column("reference")
        own = np.where(references == "", self.names, references)
        nodes, ends = np.unique([own, np.char.add("\n", self.digests)], return_inverse=True)
        links = coo_array((np.ones(len(own)), tuple(ends.reshape(2, -1))), shape=(len(nodes),) * 2)
        groups = connected_components(links, directed=False)[1][ends.reshape(2, -1)[0]]
        first = dict(sorted(zip(groups, own, strict=True), reverse=True))
        return np.array([first[group] for group in groups])

    @property
    def all_contents(self) -> list[str]:
        """What splits are drawn from."""
        return sorted(self._metadata["contents"] or set(self.contents.tolist()))

    @property
    def copies(self) -> list[list[str]]:
        """Groups of digests whose pictures are re-saved or resized copies of one another."""
        return self._metadata.get("copies", [])

    @functools.cached_property
    def copied_contents(self) -> dict[str, str]:
        """For each content that is a near-duplicate of others, the first of them all by name."""
        content_of = dict(zip(self.digests.tolist(), self.contents.tolist(), strict=True))
        content_of |= {d: name for name, found in self._metadata["contents"].items() for d in found}
        groups = joined([content_of[digest] for digest in group] for group in self.copies)
        return {content: group[0] for group in groups for content in group}

    def digests_behind(self, rows: np.ndarray) -> set[str]:
        """Of these images, their references, and any pictures they were made from."""
        references = set(self.column("reference")[rows].tolist())
        sources = self._metadata["contents"]
        return {
            *self.digests[rows].tolist(),
            *(r["digest"] for r in self._records[len(self) :] if r["name"] in references),
            *(digest for name in references for digest in sources.get(name, [])),
        }

    def related_to(self, digests: Collection[str]) -> np.ndarray:
        """For each rated image: whether one of these pictures has its content, or is its source."""
        sources = self._metadata["contents"]
        known = set(digests)
        made_from = [name for name, found in sources.items() if not known.isdisjoint(found)]
        seen = np.isin([self.pixel_digests, self._released], list(known)).any(0)
        same = self.contents[seen].tolist()
        return np.isin(self.contents, same + made_from)[: len(self)]

    @functools.cached_property
    def label_kind(self) -> str:
        """The richest kind of label that every image has."""
        rated = self._records[: len(self)]
        if all(record["histogram"] for record in rated):
            return "histogram"
        return "mos" if np.isnan(self.column("sos")[: len(self)]).any() else "mos_sos"

    def labels(self, kind: str = "auto", a: float = 0.1304) -> Labels:
        """`kind` says what the distribution is made from; `a` is the SOS hypothesis's constant."""
        check_choice("labels.kind", kind, ("auto", *LABEL_KINDS))
        kind = self.label_kind if kind == "auto" else kind
        if LABEL_KINDS.index(kind) < LABEL_KINDS.index(self.label_kind):
            raise UserError(
                f"{self.name} has no '{kind}' labels. Set labels.kind to auto or {self.label_kind}."
            )
        mos = self.scale.to_unit(self.column("score").astype(float))
        sos = self.column("sos") / self.scale.span
        sos = labels.hypothesised_sos(mos, a) if kind == "mos" else sos
        distribution = labels.gaussian_distribution(mos, sos, self.scale.levels)
        if kind == "histogram":
            votes = labels.rebin(np.array([r["histogram"] for r in self._records[: len(self)]]))
            distribution[: len(self)] = votes if self.scale.higher_is_better else votes[:, ::-1]
        types = {name: index for index, name in enumerate(self.distortions)}
        rows = {name: row for row, name in enumerate(self.names) if row >= len(self)}
        return Labels(
            mos,
            sos,
            distribution,
            np.array([types.get(name, -1) for name in self.column("distortion")]),
            self.column("level"),
            np.array([rows.get(name, -1) for name in self.column("reference")]),
        )
