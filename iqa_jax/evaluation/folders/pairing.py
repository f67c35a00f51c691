"""Find the images of several folders or archives, and which of them belong together."""

import collections
import contextlib
import itertools
import os
import re
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from iqa_jax.errors import UserError
from iqa_jax.images.archives import File, members, walk
from iqa_jax.images.decoding import ALL_SUFFIXES, looks_like_image
from iqa_jax.images.finding import kind_of
from iqa_jax.runtime import log

# Where a suffix can begin: 0801_x4, 0801x4, babyx4, babyHR; but never within a word or a number.
_CUT = re.compile(r"(?<=[^/])(?=[-_. @(]|[xX]\d)|(?<=\d)(?=[^\W\d])|(?<=[a-z])(?=[A-Z])")


class Folder(NamedTuple):
    """A folder or an archive."""

    path: str
    files: dict[str, File]  # by the path within it

    def where(self, name: str) -> str:
        return f"{self.path.rstrip('/')}/{name}"


def open_folder(path: str, stack: contextlib.ExitStack) -> Folder:
    """The files can be read until `stack` closes."""
    root = Path(path)
    if root.is_dir():
        found = filter(looks_like_image, walk(root, _unreadable))
        files = [File(file.relative_to(root).as_posix(), 0, "", file.read_bytes) for file in found]
    elif root.is_file() and kind_of(path) == "archive":
        files = [f for f in members(root, stack) if Path(f.path).suffix.lower() in ALL_SUFFIXES]
    else:
        problem = "is neither a folder nor an archive" if root.exists() else "does not exist"
        raise UserError(f"{path} {problem}. Give a folder or an archive of images.")
    if not files:
        raise UserError(f"There are no images in {path}. Check the path.")
    return Folder(path, {file.path: file for file in sorted(files, key=lambda file: file.path)})


def _unreadable(error: OSError) -> None:
    raise error


def short_names(paths: Sequence[str]) -> list[str]:
    """What tells the paths apart: `ours` and `theirs` of `out/ours/Set5` and `out/theirs/Set5`."""
    parts = [list(Path(os.path.abspath(path)).parts) for path in paths]  # noqa: PTH100
    for end in (0, -1):
        while min(map(len, parts)) > 1 and len({own[end] for own in parts}) == 1:
            for own in parts:
                del own[end]
    last = [own[-1] for own in parts]
    return last if len(set(last)) == len(set(paths)) else [Path(*own).as_posix() for own in parts]


class _Reading(NamedTuple):
    """One way to reduce a folder's names to what its partners share."""

    suffix: str
    names: dict[str, list[str]]


def _readings(names: Sequence[str]) -> Iterator[_Reading]:
    """Without extensions; also without the folders that hold everything, or a constant suffix."""
    stems = {
        name: unicodedata.normalize("NFC", name.removesuffix(_extension(name))) for name in names
    }
    bases = [stem.rpartition("/")[2] for stem in stems.values()]
    endings = collections.Counter(b[cut.start() :] for b in bases for cut in _CUT.finditer(b))
    enough = max(len(names) / 2, min(len(names), 2))
    levels = zip(*(stem.split("/")[:-1] for stem in stems.values()), strict=False)
    common = list(itertools.takewhile(lambda parts: len(set(parts)) == 1, levels))
    for suffix in ["", *(ending for ending, count in endings.items() if count >= enough)]:
        for depth in range(len(common) + 1):
            found = collections.defaultdict(list)
            for name, stem in stems.items():
                if stem.endswith(suffix):
                    found[stem.split("/", depth)[-1].removesuffix(suffix)].append(name)
            yield _Reading(suffix, found)


def _extension(name: str) -> str:
    suffix = PurePosixPath(name).suffix
    return suffix if suffix.lower() in ALL_SUFFIXES else ""


def partners(first: Folder, other: Folder) -> dict[str, str]:
    """For each image of `first` that has one, its partner in `other`.

    The reading that pairs the most names wins, and of equals, the one that drops fewer suffixes.
    """
    ranked = collections.defaultdict(list)
    for a, b in itertools.product(_readings(list(first.files)), _readings(list(other.files))):
        ranked[len(a.names.keys() & b.names.keys()), (not a.suffix) + (not b.suffix)].append((a, b))
    if not max(ranked)[0]:
        examples = " and ".join(f.where(min(f.files)) for f in (first, other))
        raise UserError(
            f"No names pair up, as with {examples}. Partners may differ only in their extension "
            "and a constant suffix. For sets that have no pairs, pass --unpaired."
        )
    best, *rivals = (dict(_pairs(first, other, *readings)) for readings in ranked[max(ranked)])
    for rival in rivals:
        if rival != best:
            one, another = min(best.items() - rival.items()), min(rival.items() - best.items())
            raise _ambiguous(first, other, [one[0], another[0]], [one[1], another[1]])
    if any(reading.suffix for reading in ranked[max(ranked)][0]):
        name = min(best)
        log.info("Pairing %s with %s, and so on.", first.where(name), other.where(best[name]))
    return best


def _pairs(first: Folder, other: Folder, a: _Reading, b: _Reading) -> Iterator[tuple[str, str]]:
    for key in sorted(a.names.keys() & b.names.keys()):
        ours, theirs = a.names[key], b.names[key]
        if len(ours + theirs) > 2 and list(map(_extension, ours)) != list(map(_extension, theirs)):
            raise _ambiguous(first, other, ours, theirs)
        yield from zip(ours, theirs, strict=True)


def _ambiguous(first: Folder, other: Folder, ours: list[str], theirs: list[str]) -> UserError:
    a, b = (
        " or ".join(folder.where(name) for name in sorted(set(names)))
        for folder, names in ((first, ours), (other, theirs))
    )
    return UserError(
        f"The pairing is ambiguous: {a} could go with {b}. Keep one version of each image in a "
        "folder."
    )


def pair(folders: Sequence[Folder]) -> tuple[list[tuple[str, ...]], list[str]]:
    """The names in each folder of the images that all have, and the paths of all the others."""
    first, *others = folders
    found = [partners(first, other) for other in others]
    shared = [name for name in first.files if all(name in known for known in found)]
    if not shared:
        raise UserError("No image has a partner in every folder. Compare fewer folders at once.")
    groups = [(name, *(known[name] for known in found)) for name in shared]
    alone = [
        folder.where(name)
        for folder, used in zip(folders, zip(*groups, strict=True), strict=True)
        for name in sorted(folder.files.keys() - set(used))
    ]
    return groups, alone
