"""Several databases as one, to train on them together."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from iqa_jax.databases.database import Database, open_database
from iqa_jax.databases.records import ImageFiles
from iqa_jax.databases.splits import PARTS, Split, make_splits
from iqa_jax.errors import UsageError, UserError
from iqa_jax.labels import Labels
from iqa_jax.runtime import log

# Databases give one kind of damage many names. The first pattern that matches is its family.
_FAMILIES = ("blur", "noise|^a?w[gn]", "2000|2k|fastfading", "jpeg")


def open_databases(config: Mapping[str, Any]) -> dict[str, Database]:
    """By section of the config: `data`, and each of `data2`, `data3` and so on that has a name."""
    opened: dict[str, Database] = {}
    for section in sorted(key for key in config if re.fullmatch(r"data\d*", key)):
        options = dict(config[section])
        if opened and not options["name"]:
            # No error: a preset's database is switched off by its name alone.
            if (path := options["path"] or options["labels"]) and Path(path).expanduser().exists():
                log.warning(
                    "%s is not trained on, because %s.name is empty. For your own images, set "
                    "--config.%s.name=folder.",
                    *(path, section, section),
                )
            continue
        if opened and options["name"] in ("distorted", "ladders") and not options["path"]:
            photos = [key for key, db in opened.items() if "" in db.column("distortion")[: len(db)]]
            if not photos:
                raise UsageError(
                    f"{section} needs undistorted photos, and the databases before it have none. "
                    f"Set {section}.path to a folder of them, or {section}.name to nothing."
                )
            source = dict(config[photos[0]])
            options |= {key: source[key] for key in ("path", "labels")} | {"source": source["name"]}
        try:
            opened[section] = open_database(**options)
        except UserError as error:
            message = re.sub(r"\bdata\.(?=name|path|labels)", f"{section}.", str(error))
            raise type(error)(message) from error
    if not config.get("protocol", {}).get("near_duplicates", True):  # as in a released run
        return {key: Database(db.builder, as_released=True) for key, db in opened.items()}
    return opened


class Mixture:
    """The rated images of each database in turn, and then the references of each."""

    def __init__(self, parts: Sequence[Database]):
        self.parts = tuple(parts)
        self.name = " + ".join(part.name for part in parts)
        self.distortions = tuple(sorted({name for part in parts for name in part.distortions}))
        self._places = [(i, row) for i, part in enumerate(parts) for row in range(len(part.names))]
        self._places.sort(key=lambda place: place[1] >= len(parts[place[0]]))
        self.part_of, self._own_rows = np.array(self._places).T
        self.rows = [np.flatnonzero(self.part_of == index) for index in range(len(parts))]
        self.digests = np.array([parts[index].digests[row] for index, row in self._places])
        self.pixel_digests = np.array([parts[i].pixel_digests[row] for i, row in self._places])

    def __len__(self) -> int:
        return sum(map(len, self.parts))

    def __getitem__(self, row: int) -> bytes:
        index, own = self._places[row]
        return self.parts[index][own]

    def files(self) -> ImageFiles:
        """The same files by row, in a form that another process can be given."""
        return ImageFiles([self.parts[index].raw_place(own) for index, own in self._places])

    @property
    def fingerprint(self) -> str:
        first, *others = (part.fingerprint for part in self.parts)
        return hashlib.sha256("".join([first, *others]).encode()).hexdigest() if others else first

    def own_rows(self, index: int, rows: np.ndarray) -> np.ndarray:
        """Those of `rows` that are one database's, as it numbers them."""
        return self._own_rows[rows[self.part_of[rows] == index]]

    def digests_behind(self, rows: np.ndarray) -> set[str]:
        found = (part.digests_behind(self.own_rows(i, rows)) for i, part in enumerate(self.parts))
        return set().union(*found)

    def related_to(self, digests: Collection[str]) -> np.ndarray:
        """For each rated image: whether one of these pictures has its content, or is its source."""
        return np.concatenate([part.related_to(digests) for part in self.parts])

    def labels(self, kind: str, a: float) -> Labels:
        """Each database's scores are on its own 0..1."""
        each = []
        for index, (part, rows) in enumerate(zip(self.parts, self.rows, strict=True)):
            labels = part.labels(kind, a)
            types = np.array([*map(self.distortions.index, part.distortions), -1])
            renumbered = labels._replace(
                distortion=types[labels.distortion],
                reference=np.append(rows, -1)[labels.reference],
                database=np.full(len(rows), index),
            )
            each.append(renumbered)
        joined = Labels(*map(np.concatenate, zip(*each, strict=True)))
        return joined.take(np.argsort(np.concatenate(self.rows)))

    def splits(self, count: int, seed: int, protocol: Any) -> list[Split]:
        """The protocol is the first database's. The others are split at random, as if alone.

        Under kfold the others have folds too, and the final split trains on all of them.
        Further databases with proxy labels only train. Nothing trains that is, or was made from,
        a picture that any database holds out, nor anything like a distortion that is held out.
        """
        first = make_splits(self.parts[0], count, seed, protocol)
        at_random = type(protocol)({**protocol, "name": "auto"})

        def further(part: Database) -> list[Split]:
            whole = Split(np.arange(len(part)), np.zeros(0, int), np.zeros(0, int))
            if part.proxy:
                return [whole]
            if protocol.name == "kfold":
                return [*make_splits(part, count, seed, protocol)[:-1], whole]
            return make_splits(part, count, seed, at_random)

        others = [further(part) for part in self.parts[1:]]
        return [
            self._join([split, *(own[index * len(own) // len(first)] for own in others)])
            for index, split in enumerate(first)
        ]

    def _join(self, splits: list[Split]) -> Split:
        held_out, trained = splits[0].held_out, []
        held = [
            part.digests_behind(np.append(split.validation, split.test))
            for part, split in zip(self.parts, splits, strict=True)
        ]
        for index, (part, split) in enumerate(zip(self.parts, splits, strict=True)):
            barred = part.related_to(set().union(*held[:index], *held[index + 1 :]))
            if held_out and index:
                alike = [name for name in part.distortions if _family(name) == _family(held_out)]
                barred |= np.isin(part.column("distortion")[: len(part)], alike)
            trained.append(split._replace(train=split.train[~barred[split.train]]))
        train, validation, test = (
            np.concatenate([self.rows[i][getattr(s, name)] for i, s in enumerate(trained)])
            for name in PARTS
        )
        return Split(train, validation, test, held_out)


def _family(distortion: str) -> str:
    return next((f for f in _FAMILIES if re.search(f, distortion.lower())), distortion)
