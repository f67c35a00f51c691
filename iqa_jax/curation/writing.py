"""Put one unit's kept samples into the output folder, once.

A hidden receipt lists the files that a unit has there. Only those are ever replaced or removed, and
a unit whose receipt still holds is skipped.
"""

import dataclasses
import os
import shutil
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from iqa_jax.curation.copying import copy_kept
from iqa_jax.curation.folders import OURS, Folder
from iqa_jax.curation.scoring import CHANGED, surplus
from iqa_jax.curation.units import Unit, check_apart, digest, parents
from iqa_jax.errors import UsageError, UserError
from iqa_jax.images import stores
from iqa_jax.scoring.saved_rows import valid_text

_RECEIPTS = f"{OURS}/receipts"


@dataclasses.dataclass(frozen=True)
class Writing:
    folder: Folder
    link: bool = False  # a folder's files, instead of copying them

    def check(self, units: Sequence[Unit]) -> None:
        """Refuses an output that overlaps an input, and two inputs that would get one name."""
        output = _real(self.folder.address)
        for address in dict.fromkeys(a for u in units for a in (u.found_in, u.address) if a):
            for one in {address, _real(address)}:
                for other in {self.folder.address, output}:
                    if one == other or one in parents(other) or other in parents(one):
                        raise UsageError(
                            f"The output {self.folder} overlaps the input {address}. Choose "
                            "a folder that is neither within an input nor around one."
                        )
            if self.link and (stores.is_address(address) or stores.is_address(output)):
                raise UsageError("--link needs the inputs and the output on disk.")
        check_apart((u.home or u.name, u.address) for u in units if u.home or not u.files)

    def tidy(self, units: Sequence[Unit]) -> None:
        """Before any worker starts: takes back the parts of folders whose files are now others.

        A file can pass from one part to its neighbour, so their workers could not do this.
        """
        parts = {f"{unit.name}.json": unit for unit in units if unit.files}
        addresses = {unit.address for unit in parts.values()}
        names = list(self.folder.within(_RECEIPTS).names()) if parts else []
        for name in [*surplus(names, units, ".json"), *filter(parts.__contains__, names)]:
            receipt = self.folder.read_json(f"{_RECEIPTS}/{name}")
            same = name in parts and receipt and receipt["members"] == _members(parts[name])
            if receipt and receipt["input"] in addresses and not same:
                for file in [*receipt["files"], f"{_RECEIPTS}/{name}"]:
                    self.folder.remove(file)

    def write(self, unit: Unit, kept: Mapping[str, bool], stamp: str) -> tuple[bool, int]:
        """`stamp` is the unit's, with sidecars, from before its scores were checked.

        Returns whether there was anything to write, and how many files belong to no sample.
        """
        name, files = f"{_RECEIPTS}/{unit.name}.json", _files(unit, kept)
        old = self.folder.read_json(name) or {"files": [], "stamp": stamp}
        if old["stamp"] != stamp and old["input"] != unit.address:
            raise UserError(
                f"{self.folder} has {old['input']} under its name; pass another --output"
            )
        new: dict[str, Any] = {"stamp": stamp, "kept": digest(kept.items()), "files": list(files)}
        same = all(old.get(key) == value for key, value in new.items())
        if same and "sizes" in old and old["sizes"] == self._sizes(files):
            return False, old["strays"]
        for file in files.keys() - set(old["files"]):
            if stores.exists(self.folder / file):
                raise UserError(f"{self.folder.within(file)} is in the way, and not of this run")
        for file in set(old["files"]) - files.keys():
            self.folder.remove(file)
        new |= {"input": unit.address, "members": _members(unit)}
        self.folder.write_json(name, new)  # first, so that whatever follows is known to be ours
        strays = 0
        if unit.is_packed:
            with self.folder.writing(unit.name) as output:
                strays = copy_kept(unit, kept, output)
                _check_unchanged(unit, stamp)
        else:
            for file, source in files.items():
                self._put(source, file)
            _check_unchanged(unit, stamp)
        self.folder.write_json(name, new | {"sizes": self._sizes(files), "strays": strays})
        return True, strays

    def _sizes(self, files: Mapping[str, str]) -> int | None:
        try:
            return sum(stores.status(self.folder / file).size for file in files)
        except FileNotFoundError:
            return None

    def _put(self, source: str, name: str) -> None:
        if self.link:
            with self.folder.placing(name) as partial:
                try:
                    partial.hardlink_to(Path(source).resolve())
                except OSError:  # as on another disk
                    partial.symlink_to(source)
        elif stores.is_address(source) or stores.is_address(self.folder.address):
            with stores.open_file(source) as file, self.folder.writing(name) as output:
                shutil.copyfileobj(file, output)
        else:
            with self.folder.placing(name) as partial:
                shutil.copy2(source, partial)


def _files(unit: Unit, kept: Mapping[str, bool]) -> dict[str, str]:
    """The names in the output, each with its source. An image comes after its sidecars."""
    if unit.kind != "folder":
        return {unit.name: unit.address} if unit.kind != "image" or kept[""] else {}
    groups = (group for group in unit.files if kept[valid_text(group[0])])
    return {unit.home + name: unit.locate(name) for group in groups for name in group[::-1]}


def _members(unit: Unit) -> str:
    return digest([unit.home, *unit.files])


def _check_unchanged(unit: Unit, stamp: str) -> None:
    if unit.stamp(sidecars=True) != stamp:
        raise UserError(CHANGED)


def _real(address: str) -> str:
    return address if stores.is_address(address) else os.path.realpath(address)
