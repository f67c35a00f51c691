"""Save and load one checkpoint, and tell damage from an error that may pass."""

import contextlib
import fnmatch
import hashlib
import itertools
import json
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint.experimental.v1 as ocp
from etils import epath
from jax.experimental import multihost_utils

from iqa_jax.checkpoints import storage
from iqa_jax.errors import UserError

FORMAT = 2
CARD = "_CHECKPOINT_METADATA"
_INDEX = "manifest.ocdbt"
_UNMERGED = "ocdbt.process_0"
# TensorStore's words for a wrong checksum, a missing file, one cut short, and a garbled one.
_DAMAGE = r"DATA_LOSS|NOT_FOUND|OUT_OF_RANGE|Error decoding|ZSTD_decompress|Truncated Zstd"
# It has those words for some errors of the system and the network too, but adds their numbers.
_PASSING = r"os_error_code='(?!2')|http_response_code='(?!404|416)|curl_code="

# When one group cannot be loaded, Orbax drops the others.
warnings.filterwarnings("ignore", "coroutine 'PyTreeHandler._background_load' was never awaited")

Arrays = Mapping[str, Any]
Card = dict[str, Any]


class DamagedError(UserError):
    """A part is missing, or is not what was written."""

    def __init__(self, path: epath.Path, proof: str):
        super().__init__(f"{path} is damaged ({proof}).")


def check_format(found: Any, where: object) -> None:
    if not isinstance(found, int) or found > FORMAT:
        raise UserError(
            f"{where} has format {found}, and this version of iqa_jax reads up to {FORMAT}. "
            "Upgrade iqa_jax."
        )


def digest(arrays: Arrays) -> str:
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(name.encode())
        total.update(np.ascontiguousarray(arrays[name]).data)
    return total.hexdigest()


def save(path: epath.Path, card: Card, groups: Mapping[str, Arrays]) -> None:
    """Atomic. Every process calls it, and the first one writes."""
    trees = {group: {k: np.asarray(v) for k, v in tree.items()} for group, tree in groups.items()}
    checksums = {group: digest(tree) for group, tree in trees.items()}
    card = {"format": FORMAT, **card, "checksums": checksums}

    tries = itertools.count()
    storage.check_name(path)

    def attempt() -> None:
        again = next(tries) > 0
        with _for_all():
            with _context(primary=0):
                target = _absolute(path)
                ocp.save_checkpointables(target, trees, overwrite=True, custom_metadata=card)
            if jax.process_index() > 0:
                return
            # Earlier checkpoints are about to be deleted on the strength of this one.
            if lacking := _lacking(path, trees):
                raise OSError(f"{lacking[0]} was not written")
            if again:  # the writers of a try that failed may have run on into this one
                _load(path, tuple(trees))

    storage.patiently(f"save {path}", attempt)


def load(path: epath.Path, groups: tuple[str, ...]) -> tuple[Card, dict[str, Arrays]]:
    """Those of `groups` that the checkpoint has, as NumPy arrays: so on any number of devices.

    Raises `DamagedError` on proof that a second reading confirms, and else `StorageError`.
    """
    with contextlib.suppress(DamagedError):
        return storage.patiently(f"read {path}", lambda: _load(path, groups))
    return storage.patiently(f"read {path}", lambda: _load(path, groups))


def _load(path: epath.Path, groups: tuple[str, ...]) -> tuple[Card, dict[str, Arrays]]:
    with _parsing(path, CARD) as content:
        card = content["custom_metadata"]
        check_format(card["format"], path)
        checksums = {group: total for group, total in card["checksums"].items() if group in groups}
    lacking = _lacking(path, checksums)
    if lacking and lacking == [f"{group}/{_INDEX}" for group in checksums]:
        with _merged(path, checksums) as copy:
            return _load(copy, groups)
    if lacking:
        raise DamagedError(path, f"it lacks {lacking[0]}")
    if not checksums:
        return card, {}
    wanted = {}
    for group in checksums:
        with _parsing(path, f"{group}/_METADATA") as content:
            leaves = content["tree_metadata"].values()
            wanted[group] = {leaf["key_metadata"][0]["key"]: np.ndarray for leaf in leaves}
    try:
        with _context(primary=jax.process_index()):
            loaded = ocp.load_checkpointables(_absolute(path), wanted)
    except Exception as error:
        first = str(storage.causes(error)[-1]).replace(str(_absolute(path)), "")
        if re.search(_DAMAGE, first) and not re.search(_PASSING, first):
            raise DamagedError(path, storage.reason(error)) from error
        raise
    if any(digest(loaded[group]) != total for group, total in checksums.items()):
        raise DamagedError(path, "its arrays do not match their checksum")
    return card, loaded


@contextlib.contextmanager
def _parsing(path: epath.Path, name: str) -> Iterator[Any]:
    """A file of JSON. Orbax would read these too, but it answers any error with None."""
    try:
        content = (path / name).read_bytes()
    except (FileNotFoundError, NotADirectoryError) as error:
        raise DamagedError(path, f"it lacks {name}") from error
    try:
        yield json.loads(content)
    except UserError:
        raise
    except (ValueError, LookupError, TypeError) as error:
        raise DamagedError(path, f"{name} is garbled") from error


def _lacking(path: epath.Path, groups: Iterable[str]) -> list[str]:
    """Orbax asks for these with `exists`, so its word for it proves nothing."""
    parts = {"": {CARD, "orbax.checkpoint"}} | {f"{g}/": {"_METADATA", _INDEX} for g in groups}
    if storage.is_remote(path):  # a bucket has no atomic rename, so this is written last
        parts[""].add("commit_success.txt")
    return [
        folder + name
        for folder, needed in parts.items()
        for name in sorted(needed - storage.names(path / folder))
    ]


@contextlib.contextmanager
def _merged(path: epath.Path, groups: Iterable[str]) -> Iterator[epath.Path]:
    """A readable copy of what version 0.1.0 saved under a path with brackets: see `_Literal`."""
    for group in groups:
        if storage.is_remote(path) or _INDEX not in storage.names(path / group / _UNMERGED):
            raise DamagedError(path, f"it lacks {group}/{_INDEX}")
    with tempfile.TemporaryDirectory() as scratch:
        copy = shutil.copytree(path, Path(scratch, path.name))
        for group in groups:
            shutil.copytree(copy / group / _UNMERGED, copy / group, dirs_exist_ok=True)
        yield epath.Path(copy)


class _Literal(type(epath.Path())):  # type: ignore[misc]
    """Orbax finds the arrays that it has written with `glob`, and indexes those that it finds.

    epath's takes the folder for a pattern too, and passes over a folder that it cannot read.
    """

    def glob(self, pattern: str) -> Iterator[epath.Path]:
        folder, pattern = (self / pattern).parent, Path(pattern).name
        return (folder / name for name in fnmatch.filter(storage.names(folder), pattern))


def _absolute(path: epath.Path) -> epath.Path:
    """Orbax takes no relative path."""
    storage.check_name(path)
    return path if path.is_absolute() else path.resolve()


def _context(primary: int) -> ocp.Context:
    """Orbax's barriers are numbered by call, so with them no process could try again alone."""
    context = ocp.Context()
    context.multiprocessing.primary_host = primary
    context.multiprocessing.active_processes = {jax.process_index()}
    # Otherwise a failed save leaves writers waiting for their folders, and the process hangs.
    context.asynchronous.create_directories_asynchronously = False
    context.file.path_class = _Literal
    return context


@contextlib.contextmanager
def _for_all() -> Iterator[None]:
    """If the block fails in one process, it fails in all, and in a way that is tried again."""
    failure = None
    try:
        yield
    except Exception as error:
        failure = error
    if jax.process_count() > 1:
        own = storage.reason(failure).encode() if failure else b""
        try:
            each = multihost_utils.process_allgather(np.frombuffer(own[:400].ljust(400), np.uint8))
        except (RuntimeError, ValueError) as error:
            raise UserError(f"Lost contact with another process while saving ({error})") from error
        if told := next(filter(None, (row.tobytes().strip() for row in each)), None):
            raise OSError(told.decode(errors="replace"))
    if failure:
        raise OSError(storage.reason(failure)) from failure
