"""Files on disks and in buckets that fail now and then. An error is never taken for an answer."""

import os
import re
import time
from collections.abc import Callable
from typing import TypeVar

from etils import epath

from iqa_jax.errors import UserError
from iqa_jax.runtime import log, write_atomically

PAUSES = (0.5, 2.0, 8.0)  # seconds before each further try

T = TypeVar("T")


class StorageError(UserError):
    """It says nothing about the files themselves."""


def is_remote(path: epath.Path) -> bool:
    return "://" in str(path)


def check_name(path: epath.Path) -> None:
    """TensorStore takes only paths that are valid text."""
    whole = str(path) if is_remote(path) else os.path.abspath(path)  # noqa: PTH100
    if re.search(r"[\ud800-\udfff]", whole):
        raise UserError(f"Orbax cannot use {whole!a}, which is not UTF-8. Rename that folder.")


def causes(error: BaseException | None) -> list[BaseException]:
    """`error` and what led to it. Orbax blames its handlers for whatever happens beneath them."""
    found = []
    while error is not None and error not in found:
        found.append(error)
        error = error.__cause__ or error.__context__
    return found


def reason(error: BaseException) -> str:
    """The first cause. TensorStore's errors are ValueErrors, with details in brackets."""
    first = causes(error)[-1]
    brief = re.split(r" \[(?:source locations|\w+)=", str(first))[0]
    return f"{brief[:150]} ... {brief[-200:]}" if len(brief) > 400 else brief or repr(first)


def patiently(task: str, action: Callable[[], T]) -> T:
    """Tries `action` again after any error but a `UserError` or a full disk."""
    pauses = list(PAUSES)
    while True:
        try:
            return action()
        except UserError:
            raise
        except Exception as error:  # the clients of object stores have errors of their own
            full = re.search("No space left|Disk quota exceeded", str(causes(error)))
            why, remedy = ("the disk is full", "Make room") if full else (reason(error), "Mend it")
            if isinstance(error, ImportError):
                raise UserError(f"Could not {task}: {why}. gs:// needs the extra gcs.") from error
            if full or not pauses:
                raise StorageError(
                    f"Could not {task}: {why}. No checkpoint was harmed. {remedy}, and run the "
                    "same command to carry on."
                ) from error
            log.warning("Could not %s: %s. Trying again.", task, why)
        time.sleep(pauses.pop(0))


def names(folder: epath.Path) -> set[str]:
    """What `folder` holds now: nothing, if it is not there.

    `exists` and `is_dir` answer an error with False, and `glob` takes the folder for a pattern too.
    A bucket may list a folder's placeholder as an entry, so look only for names that you know.
    """

    def listing() -> set[str]:
        # fsspec remembers listings, and does not see what TensorStore or another host writes.
        if is_remote(folder) and folder._backend is epath.backend.fsspec_backend:
            epath.backend.fsspec_backend.fs(folder).invalidate_cache()
        try:
            return {path.name for path in folder.iterdir() if path != folder}
        except (FileNotFoundError, NotADirectoryError):
            return set()

    return patiently(f"list {folder}", listing)


def make_folder(folder: epath.Path) -> None:
    patiently(f"make {folder}", lambda: folder.mkdir(parents=True, exist_ok=True))


def write(path: epath.Path, content: bytes) -> None:
    """Whole or not at all, as an object in a bucket always is."""
    make_folder(path.parent)
    put = type(path).write_bytes if is_remote(path) else write_atomically
    patiently(f"write {path}", lambda: put(path, content))
