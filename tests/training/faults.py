"""Fails each file operation of a restore, a save and a prune in turn. It needs faults.c preloaded.

python -m tests.training.faults FOLDER
"""

import ctypes
import errno
import itertools
import logging
import shutil
import sys
from pathlib import Path

import numpy as np
from etils import epath

from iqa_jax import checkpoints
from iqa_jax.checkpoints import storage


def arrays(step):
    return {"weights": np.random.RandomState(step).rand(400)}


def save(folder, step):
    checkpoints.save(folder / str(step), {"step": step}, {"model": arrays(step)})


def restore(folder):
    (card, groups), damaged = checkpoints.newest(folder, ("model",))
    assert not damaged
    np.testing.assert_array_equal(groups["model"]["weights"], arrays(card["step"])["weights"])
    return card["step"]


# From the steps 1 and 2: what is done, the error that lasts, and the newest step afterwards.
TASKS = {
    "restore": (restore, errno.EACCES, 2),
    "save": (lambda folder: save(folder, 3), errno.ENOSPC, 3),
    "prune": (lambda folder: checkpoints.prune(folder, [2]), errno.EIO, 2),
}


def trial(start, folder, task, first, lasting):
    """Returns whether there was an operation with the number `first`."""
    action, error, newest = TASKS[task]
    shutil.copytree(start, folder)
    last, error = (2**30, error) if lasting else (first + 1, errno.ESTALE)
    arm(str(folder).encode(), first, last, error)
    try:
        assert action(folder) in (None, newest)
        allowed = [newest]
    except storage.StorageError as failure:
        assert lasting, failure
        print(task, failure, file=sys.stderr)
        allowed = [2, newest]
    reached = arm(b"", 0, 0, 0) > first
    if task == "restore":
        assert contents(folder) == contents(start)
    else:
        assert restore(folder) in allowed
    if task == "prune" and not lasting:
        assert storage.names(folder) == {"2"}
    return reached


def contents(folder):
    files = [path for path in Path(folder).rglob("*") if path.is_file()]
    return {file.relative_to(folder): file.read_bytes() for file in files}


if __name__ == "__main__":
    arm, home = ctypes.CDLL(None).arm, epath.Path(sys.argv[1])
    for library in ("absl", "asyncio"):
        logging.getLogger(library).setLevel(logging.CRITICAL)
    sys.unraisablehook = lambda event: None
    storage.PAUSES = (0.01,)
    for step in (1, 2):
        save(home / "start", step)
    for task, lasting in itertools.product(TASKS, (False, True)):
        for first in itertools.count():
            print(task, lasting, first, file=sys.stderr)
            if not trial(home / "start", home / f"{task}-{lasting}-{first}", task, first, lasting):
                break
        print(task, first)
