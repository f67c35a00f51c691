"""Prepared records that never change under a reader.

TFDS keeps a dataset in one folder, which is replaced when the images or labels change. So readers
get hard links to its records, in a snapshot beside it that stays as long as any of them runs.
"""

import contextlib
import os
import shutil
from pathlib import Path
from typing import IO, Any

import filelock

_held: dict[Path, IO[bytes]] = {}  # until the process ends: a killed one leaves no lock


def locked(folder: Path) -> contextlib.AbstractContextManager[Any]:
    """While this is held, no one else replaces the dataset in `folder` or takes a snapshot."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(folder.parent, os.W_OK):
        return contextlib.nullcontext()
    return filelock.FileLock(folder.parent / ".lock")


def take(folder: Path) -> Path:
    """Returns where to read the records that `folder` has now. The caller holds `locked`."""
    if not os.access(folder.parent, os.W_OK):
        return folder
    status = (folder / "metadata.json").stat()
    snapshot = folder.with_name(".snapshots") / f"{status.st_mtime_ns}-{status.st_ino}"
    snapshot.mkdir(parents=True, exist_ok=True)
    if snapshot not in _held:
        _held[snapshot] = _lock(snapshot, shared=True)
    for shard in folder.glob("*-of-*"):
        _link(shard, snapshot / shard.name)
    for other in set(snapshot.parent.iterdir()).difference(_held):
        with contextlib.suppress(OSError), _lock(other, shared=False):  # unless it has a reader
            shutil.rmtree(other)
    return snapshot


def _lock(snapshot: Path, shared: bool) -> IO[bytes]:
    import fcntl  # Windows lacks it, and can still list the databases

    with contextlib.ExitStack() as stack:
        file = stack.enter_context((snapshot / ".readers").open("ab+"))
        fcntl.flock(file, fcntl.LOCK_SH if shared else fcntl.LOCK_EX | fcntl.LOCK_NB)
        stack.pop_all()
    return file


def _link(shard: Path, link: Path) -> None:
    if link.exists():
        return
    try:
        link.hardlink_to(shard)
    except OSError:  # this file system has no hard links
        shutil.copyfile(shard, partial := link.with_name(".partial"))
        partial.replace(link)
