"""Load batches in Grain's worker processes, for hosts whose threads cannot keep up."""

import contextlib
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Generator
from typing import Any

import grain
import jax

from iqa_jax.errors import UserError

_AHEAD = 4  # steps; a worker's load differs from one to the next


def in_workers(
    work: Callable[[int, int], Any], steps: range, workers: int
) -> Generator[list[Any], None, None]:
    """For each step, what each worker's `work(step, worker)` gives. Closing it ends the workers.

    Each worker has one copy of `work` throughout, so that can remember things. It must not return
    None, which Grain would skip.
    """
    # Grain deals the items out in turn.
    items = grain.MapDataset.range(steps.start * workers, steps.stop * workers)
    dataset = items.map(lambda item: work(*divmod(item, workers)))
    options = grain.MultiprocessingOptions(workers, per_worker_buffer_size=_AHEAD)
    pool = dataset.to_iter_dataset(grain.ReadOptions(0, 0)).mp_prefetch(options, _settle_in)
    with contextlib.closing(iter(pool)) as parts:
        for _ in steps:
            try:
                found = [next(parts) for _ in range(workers)]
            except RuntimeError as error:
                if "terminated unexpectedly" not in str(error):
                    raise
                raise UserError(
                    "A process that loads images has died. The host's memory or /dev/shm may be "
                    "full: lower input.memory_gb, or set input.workers=0. A script of your own "
                    'must train under `if __name__ == "__main__":`.'
                ) from error
            yield found


def _settle_in(worker: int, workers: int) -> None:
    """A worker outlasts a signal, since the trainer has steps to finish; but not the trainer."""
    jax.config.update("jax_platforms", "cpu")
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.SIG_IGN)
    threading.Thread(target=_leave_with_parent, daemon=True).start()


def _leave_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
