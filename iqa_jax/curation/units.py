"""The units of work: an archive, a Parquet file, or a fixed part of a folder of images."""

import dataclasses
import hashlib
import itertools
import os
import posixpath
import zlib
from collections.abc import Container, Iterable, Iterator
from pathlib import Path

from iqa_jax.errors import UsageError, UserError
from iqa_jax.images import finding, stores
from iqa_jax.images.finding import Source
from iqa_jax.runtime import log

PART = 1024  # the images in a part of a folder, on average


@dataclasses.dataclass(frozen=True)
class Unit:
    """It holds only names, so that it can travel to a worker."""

    name: str  # what its outputs are called after
    path: str  # the file or folder as it was given, which rows start with
    address: str  # the same, from anywhere
    kind: str  # "archive", "parquet", "image" or "folder"
    home: str = ""  # where a part's files go within the output; empty, or ends in a slash
    files: tuple[tuple[str, ...], ...] = ()  # a part's images, each followed by its sidecars
    found_in: str = ""  # the address of the folder that was given, for a file within it

    def __str__(self) -> str:
        return f"{self.path} (from {self.files[0][0]} on)" if self.files else self.path

    @property
    def is_packed(self) -> bool:
        return self.kind in ("archive", "parquet")

    @property
    def family(self) -> str:
        """What the names of all parts of one folder start with."""
        return self.name.rpartition("-")[0] + "-"

    def locate(self, file: str) -> str:
        return posixpath.join(self.address, file) if file else self.address

    def row_path(self, file: str) -> str:
        """The `path` of an image's row, from its name within this unit."""
        return f"{self.path}/{file}" if self.path and file else self.path or file

    def sources(self, column: str | None) -> Iterator[Source]:
        """Each has its name within this unit for a path. A damaged file raises a `UserError`."""
        if self.is_packed:
            start = len(self.address) + 1
            found = finding.contents(self.address, column)
            return (dataclasses.replace(s, path=(s.path or "")[start:]) for s in found)
        return (Source(image, self.locate(image)) for image, *_ in self.files or [("",)])

    def stamp(self, sidecars: bool = False) -> str:
        """Changes with the size or time of any of its files, and stays when they are moved."""
        if self.kind == "folder":
            names = [name for group in self.files for name in (group if sidecars else group[:1])]
            return digest(f"{name} {_stamp(self.locate(name))}" for name in names)
        if not (stamp := _stamp(self.address)):
            raise UserError("no such file or folder, and no images match it as a pattern")
        return stamp


def plan(paths: Iterable[str], column: str | None) -> list[Unit]:
    """The units in their order. It lists folders, but reads no archive."""
    names = (finding.expanded(path, column) for path in paths)
    named: dict[str, str] = {}
    for name in itertools.chain.from_iterable(names):
        named.setdefault(absolute(name), name)
    units: list[Unit] = []
    for address, path in named.items():
        if outer := next((named[up] for up in parents(address) if up in named), None):
            raise UsageError(f"{path} lies in {outer}, so it would count twice. Name one of them.")
        if (kind := finding.kind_of(path)) == "folder":
            home = f"{stores.name_of(address)}/" if len(named) > 1 else ""
            units += _in_folder(path, address, home, column)
        else:
            units.append(Unit(stores.name_of(path), path, address, kind))
    if not any(stores.exists(unit.address) for unit in units):
        first = next(iter(named.values()), "Standard input")
        raise UserError(f"{first}: no such file or folder, or no images in it. Check the path.")
    return units


def check_apart(outputs: Iterable[tuple[str, object]]) -> None:
    """Refuses two inputs whose outputs would have one name."""
    taken: dict[str, object] = {}
    for name, origin in outputs:
        if taken.setdefault(name, origin) != origin:
            raise UsageError(
                f"{taken[name]} and {origin} would both become {name}. Name the folder that holds "
                "both, which keeps them apart, or give each an --output of its own."
            )


def owner_of(name: str, known: Container[str]) -> str | None:
    """The longest of `known` that a sidecar such as `a.txt` or `a.jpg.json` is named after."""
    while (stem := stem_of(name)) != name:
        if (name := stem) in known:
            return name
    return None


def stem_of(name: str) -> str:
    return posixpath.splitext(name)[0]


def absolute(path: str) -> str:
    if path.startswith("file://"):
        path = path.removeprefix("file://")
    return path.rstrip("/") if stores.is_address(path) else os.path.abspath(path)  # noqa: PTH100


def parents(address: str) -> Iterator[str]:
    while address := address.rpartition("/")[0]:
        yield address


def digest(lines: Iterable[object]) -> str:
    return hashlib.sha256(ascii(list(lines)).encode()).hexdigest()[:32]


def _stamp(address: str) -> str:
    try:
        size, stamp, _ = stores.status(address)
    except (FileNotFoundError, NotADirectoryError):
        return ""
    return f"{size} {stamp}"


def _in_folder(path: str, address: str, home: str, column: str | None) -> Iterator[Unit]:
    def unreadable(error: OSError) -> None:
        raise UserError(f"Cannot read {error.filename}: {error.strerror}. Check its permissions.")

    path = path.rstrip("/") if stores.is_address(path) else str(Path(path, "_"))[:-2]
    images, others = list[str](), list[str]()
    for file in finding.files_in(address, unreadable):
        (images if finding.is_image(file) else others).append(file[len(address) :].lstrip("/"))
    packed = [name for name in others if finding.is_packed(f"{address}/{name}", column)]
    if not images and not packed:
        raise UserError(f"There are no images in {path or '.'}. Check the path.")
    if not images:
        for name in packed:
            file, shown = f"{address}/{name}", posixpath.join(path, name)
            yield Unit(home + name, shown, file, finding.kind_of(file), found_in=address)
        return
    if packed:
        log.warning("Archives passed over: %d, such as %s. Name them.", len(packed), packed[0])
    for files in _parts(images, others):
        name = f"{stores.name_of(address)}-{digest([stem_of(files[0][0])])[:12]}"
        yield Unit(name, path, address, "folder", home, tuple(files))


def _parts(images: list[str], others: list[str]) -> Iterator[list[tuple[str, ...]]]:
    """A part starts at a name with a certain checksum, so a new image changes one part alone."""
    sidecars: dict[str, list[str]] = {key: [] for name in images for key in (name, stem_of(name))}
    for name in others:
        if owner := owner_of(name, sidecars):
            sidecars[owner].append(name)
    part: list[tuple[str, ...]] = []
    for stem, twins in itertools.groupby(sorted(images, key=stem_of), stem_of):
        if part and zlib.crc32(os.fsencode(stem)) % PART == 0:
            yield part
            part = []
        part += [(name, *dict.fromkeys(sidecars[name] + sidecars[stem])) for name in twins]
    yield part
