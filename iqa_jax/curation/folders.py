"""An output folder, on disk or in a bucket, whose files appear whole or not at all."""

import contextlib
import dataclasses
import json
import os
import tempfile
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from iqa_jax.curation.units import absolute, digest
from iqa_jax.errors import UsageError
from iqa_jax.images import finding, stores
from iqa_jax.scoring.identity import check_same

FORMAT = 1  # of the record, and of all that it stands for: the tables' notes and the receipts
OURS = ".iqa_jax"  # hidden, so that readers of the folder pass over it
_RECORD = f"{OURS}/record.json"


@dataclasses.dataclass(frozen=True)
class Folder:
    path: str  # as it was given
    address: str

    @classmethod
    def at(cls, path: str) -> "Folder":
        return cls(path, absolute(path))

    def __str__(self) -> str:
        return self.path

    def __truediv__(self, name: str) -> str:
        return f"{self.address}/{name}"

    def within(self, name: str) -> "Folder":
        return Folder(f"{self.path.rstrip('/')}/{name}", self / name)

    def names(self) -> Iterator[str]:
        """Of all visible files below it."""
        with contextlib.suppress(FileNotFoundError):
            yield from (file[len(self.address) + 1 :] for file in finding.files_in(self.address))

    def record(self) -> dict[str, Any] | None:
        """Which command made this folder, and with what settings."""
        record = self.read_json(_RECORD)
        if record and record["format"] > FORMAT:
            raise UsageError(f"{self} was made by a newer iqa_jax. Upgrade iqa_jax.")
        return record

    def claim(self, command: str, settings: dict[str, Any], **more: Any) -> None:
        """Records what this run is, or refuses it if the folder holds another kind's work."""
        if stores.exists(self.address) and not stores.is_folder(self.address):
            raise UsageError(f"{self} is a file, and --output must be a folder. Choose another.")
        mine = {"format": FORMAT, "command": command, "settings": settings, **more}
        if (found := self.record()) and found != mine and any(self.names()):
            if found["command"] != command:
                made = f"`iqa-jax {found['command']}`"
                raise UsageError(f"{self} is an output of {made}. Pass another --output.")
            check_same(self, found["settings"], settings)
        elif found != mine:
            self.write_json(_RECORD, mine)

    def read_json(self, name: str) -> Any:
        """None if it is missing, or if a power cut has left it damaged."""
        try:
            return json.loads(stores.read_bytes(self / name))
        except (FileNotFoundError, NotADirectoryError, json.JSONDecodeError, UnicodeError):
            return None

    def write_json(self, name: str, value: Any) -> None:
        with self.writing(name) as file:
            file.write(json.dumps(value, indent=1).encode())

    def remove(self, name: str) -> None:
        with contextlib.suppress(FileNotFoundError):
            if stores.is_address(self.address):
                stores.retried(self / name, lambda system, key: system.rm_file(key))
            else:
                Path(self / name).unlink()

    @contextlib.contextmanager
    def writing(self, name: str) -> Iterator[IO[bytes]]:
        """What the block writes becomes the file `name`, if the block succeeds."""
        if stores.is_address(self.address):  # an upload can be tried again only from a copy
            with tempfile.NamedTemporaryFile() as file:
                yield file
                file.flush()
                stores.retried(self / name, lambda system, key: system.put_file(file.name, key))
        else:
            with self.placing(name) as partial, partial.open("wb") as opened:
                yield opened

    @contextlib.contextmanager
    def placing(self, name: str) -> Iterator[Path]:
        """A path on the folder's disk. The file that the block makes there becomes `name`."""
        target, mark = Path(self / name), digest([name])
        partial = Path(self / OURS, "partial", f"{mark}.{uuid.uuid4().hex}")
        for folder in (partial.parent, target.parent):
            folder.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            try:
                partial.replace(target)
            except FileNotFoundError:  # another try at the same work has won, and tidied up
                target.lstat()
            for other in os.listdir(partial.parent):  # noqa: PTH208
                if other.startswith(mark):  # what killed tries have left
                    partial.with_name(other).unlink(missing_ok=True)
        finally:
            partial.unlink(missing_ok=True)
