"""`iqa-jax`, in a job of two processes where things go wrong.

The second is LATE seconds late with its data. The first one's first save meets a passing error. In
the second split, the process with the number FAILING meets a lasting one. Each waits JOIN seconds
for the other.
"""

import errno
import os
import sys
import time
from unittest import mock

import jax
from etils import epath

from iqa_jax.cli import main
from iqa_jax.databases.builder import Builder
from iqa_jax.errors import UserError
from iqa_jax.training.cluster import initialization
from iqa_jax.training.loop import Loop

prepare, record, rename = Builder.download_and_prepare, Loop._record, type(epath.Path()).rename
errors = [OSError(errno.ESTALE, "Stale file handle")]


def late(builder):
    print("Preparing begins.", file=sys.stderr)
    time.sleep(float(os.environ.get("LATE", 3)) * jax.process_index())
    prepare(builder)


def stale(path, target):
    if errors and path.parent.name == "checkpoints":
        raise errors.pop()
    return rename(path, target)


def failing(loop, terms):
    if loop.home.name == "split_1" and os.environ["FAILING"] == str(jax.process_index()):
        raise UserError(f"A fault at {time.time():.0f}.")
    return record(loop, terms)


if __name__ == "__main__":
    with (
        mock.patch.object(initialization, "JOIN_SECONDS", int(os.environ.get("JOIN", 300))),
        mock.patch.object(Builder, "download_and_prepare", late),
        mock.patch.object(Loop, "_record", failing),
        mock.patch.object(type(epath.Path()), "rename", stale),
    ):
        sys.exit(main())
