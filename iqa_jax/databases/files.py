"""Find a database's files by name: at any depth, in any letter case, packed or not."""

import collections
import contextlib
import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PurePosixPath

from iqa_jax.errors import UserError, listed
from iqa_jax.images.archives import ARCHIVE_SUFFIXES, File, members, on_disk, walk
from iqa_jax.images.decoding import SUFFIXES

_ABSOLUTE = re.compile(r"[\\/]|[a-zA-Z]:")  # perhaps from another machine, so any end may fit


def _parts(name: str) -> list[str]:
    """Without case, and with no-break spaces as the plain ones that they look like."""
    folded = re.sub("[\xa0\u202f]", " ", unicodedata.normalize("NFC", name).casefold())
    return [part for part in re.split(r"[\\/]", folded) if part not in ("", ".")]


def _tails(path: str) -> Iterator[str]:
    parts = path.split("/")
    return ("/".join(parts[start:]) for start in range(len(parts)))


class _Index:
    """Files by their name, and by the end of their folder's path."""

    def __init__(self) -> None:
        self._within: dict[tuple[str, ...], list[File]] = collections.defaultdict(list)
        self._whole: dict[tuple[str, ...], list[File]] = collections.defaultdict(list)

    def add(self, files: Iterable[File]) -> None:
        for file in files:
            *folders, base = _parts(file.path) or [""]
            name, keys = PurePosixPath(base), {base}
            if name.suffix in SUFFIXES:
                keys.add(name.stem)
                if name.stem.isdecimal():  # a spreadsheet turns 007 into 7
                    keys.add(f"/{int(name.stem)}")
            for key in keys:
                self._whole[*folders, key].append(file)
                for start in range(len(folders) + 1):
                    self._within[*folders[start:], key].append(file)

    def find(self, name: str) -> File | None:
        *folders, base = _parts(name) or [""]
        key = base if (base,) in self._within else f"/{base}"
        for start in range(len(folders) + 1):
            tail = (*folders[start:], key)
            # One path must end in the other, or blur/1.png would be taken for sharp/1.png.
            if start:
                found = (self._within if _ABSOLUTE.match(name) else self._whole).get(tail)
            else:
                found = self._whole.get(tail) or self._within.get(tail)
            if found:
                return _only(name, [f for f in found if f.path == name.replace("\\", "/")] or found)
        return None


def _only(name: str, files: list[File]) -> File:
    first, *others = files
    if any(other.size != first.size or other.read() != first.read() for other in others):
        paths = ", ".join(file.path for file in files[:4])
        raise UserError(f"'{name}' fits several files ({paths}); give its folder and extension")
    return first


def name_finder(names: Iterable[str]) -> Callable[[str], str | None]:
    """Finds a name among `names` as `Files.find` does among files."""
    index = _Index()
    index.add(File(name, number, "", bytes) for number, name in enumerate(dict.fromkeys(names)))
    return lambda name: file.path if (file := index.find(name)) else None


class Files(contextlib.ExitStack):
    """The files in a database's folder or archive, found by name at any depth and in any case.

    A builder's `list_entries` is given one. Archives in the folder open when a name is not found.

    Args:
        root: The folder, or a zip or tar archive: `data.path`.
        labels: The label file, if the user gave one: `data.labels`.

    Attributes:
        all: Every file that is known so far. A file has its `path`, and `read()` gives its bytes.
    """

    def __init__(self, root: Path, labels: Path | None = None):
        super().__init__()
        for path in (root, labels):
            if path and not path.exists():
                raise UserError(f"{path} does not exist. Check the path.")
        if labels and labels.is_dir():
            raise UserError(f"{labels} is a folder. Give the label file itself.")
        self.root = root
        self.given_labels = on_disk(labels) if labels else None
        self.all: list[File] = []
        self._index = _Index()
        self._homes = [root, labels.parent] if labels else [root]
        self._missing: list[str] = []
        self._hints: list[str] = []
        if root.is_dir():
            paths = [path for path in walk(root) if path.is_file()]
            self._add([on_disk(path, path.relative_to(root).as_posix()) for path in paths])
            self._packed = [path for path in paths if path.name.lower().endswith(ARCHIVE_SUFFIXES)]
        else:
            self._add(members(root, self))
            self._packed = []

    def find(self, name: str) -> File | None:
        """Returns the file whose path ends in `name`, or None.

        Args:
            name: A file's name, with as many of its folders as tell it from others. An image's
                extension may be left out.
        """
        file = self._best(name) or self._outside(name)
        if file is None and self.open_archives():
            file = self._best(name)
        return file

    def labels(self, *names: str) -> File:
        """Returns the label file that the user gave, or else `need(*names)`.

        Args:
            *names: What the label file is usually called.
        """
        return self.given_labels or self.need(*names)

    def need(self, *names: str) -> File:
        """Returns the first of these files that is there. If none is, it raises a `UserError`.

        Args:
            *names: The names that the file may have, as `find` takes them.
        """
        file = next(filter(None, map(self.find, names)), None)
        if file is None:
            raise self.error(f"There is no {' or '.join(names)} in {self.root}.")
        return file

    def image(self, *names: str) -> File:
        """Returns a file as `need` does, but all the missing ones are reported together later.

        Args:
            *names: The names that the image may have, as `find` takes them.
        """
        file = next(filter(None, map(self.find, names)), None)
        if file is None:
            self._missing.append(names[0])
        return file or File(names[0], 0, "", bytes)

    def check_images(self) -> None:
        """Raises a `UserError` that lists the missing images. The builder calls it for you."""
        if self._missing:
            count = len(self._missing)
            raise self.error(
                f"{self.root} lacks {count} rated images:\n{listed(self._missing, 20)}"
            )

    def error(self, message: str) -> UserError:
        """Returns an error to raise, with how to extract any archive that could not be opened.

        Args:
            message: What is wrong, and how to mend it.
        """
        return UserError("\n".join([message, *self._hints]))

    def open_archives(self) -> bool:
        """Returns whether any archive in the folder was still closed, and adds their files."""
        packed, self._packed = self._packed, []
        # What lies unpacked beside its archive is taken from there.
        loose = {tail for file in self.all for tail in _tails(file.path)} if packed else set()
        for path in packed:
            try:
                self._add([f for f in members(path, self) if f.path not in loose])
            except UserError as error:
                self._hints.append(str(error))
        return bool(packed)

    def _add(self, files: list[File]) -> None:
        self.all += files
        self._index.add(files)

    def _best(self, name: str) -> File | None:
        if _ABSOLUTE.match(name) and os.path.isfile(name):  # noqa: PTH113
            return self._index.find(name) if Path(name).is_relative_to(self.root) else None
        return self._index.find(name)

    def _outside(self, name: str) -> File | None:
        for home in self._homes:
            with contextlib.suppress(OSError, ValueError):  # too long or odd for a file name
                if (path := home / name.replace("\\", "/")).is_file():
                    return on_disk(path.resolve())
        return None
