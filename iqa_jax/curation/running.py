"""Do the same work for each unit: in a plain loop, or on a Dask cluster that is already there."""

import contextlib
import ctypes
import dataclasses
import errno
import functools
import os
import platform
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol, TypeVar

import iqa_jax
from iqa_jax.curation.units import Unit
from iqa_jax.errors import UsageError, UserError, counted, listed
from iqa_jax.images.stores import StoreError
from iqa_jax.runtime import log, progress

_RETRIES = 2  # on a cluster, after a failure that may pass
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_NAMED = 50  # of the files that failed


class Counted(Protocol):
    handled: int  # the images that were worked on, and not skipped as finished


R = TypeVar("R", bound=Counted)
T = TypeVar("T")


@dataclasses.dataclass
class _Refusal:
    """A failure that another try would only repeat."""

    reason: str


def _attempt(work: Callable[..., R], unit: Unit, *more: Any) -> R | _Refusal:
    try:
        return work(unit, *more)
    except StoreError:
        raise
    except UserError as error:
        return _Refusal(str(error))


@functools.cache
def _reuse_freed_memory() -> None:
    """Dask starts its workers with a setting under which glibc maps each large block anew.

    A network needs such blocks for every layer. These are the limits that glibc reaches by itself.
    """
    if os.environ.get("MALLOC_TRIM_THRESHOLD_") == "65536" and platform.libc_ver()[0] == "glibc":
        for option, value in {_M_MMAP_THRESHOLD: 2**25, _M_TRIM_THRESHOLD: 2**26}.items():
            ctypes.CDLL(None).mallopt(option, value)


def _on_worker(work: Callable[..., T], *arguments: Any) -> T:
    """Only an error's text travels back, since one that cannot be unpickled hangs the client."""
    _reuse_freed_memory()
    try:
        return work(*arguments)
    except Exception as error:
        kind, reason = UsageError if isinstance(error, UsageError) else UserError, _reason(error)
        log.error("%s", reason, exc_info=not isinstance(error, UserError))
    raise kind(reason)


class Runner:
    """Without a client it is a plain loop. A unit that fails is left out of all later work."""

    def __init__(self, client: Any = None):
        self._client = client
        self.failures: dict[Unit, str] = {}

    def call(self, function: Callable[[], T]) -> T:
        """Once, where the work will be done."""
        if not self._client:
            return function()
        return self._client.submit(functools.partial(_on_worker, function), pure=False).result()

    def map(
        self, description: str, work: Callable[..., R], units: Sequence[Unit], *more: Sequence[Any]
    ) -> Iterator[tuple[Unit, R]]:
        """Like `map(work, units, *more)`, but yields each result with its unit, in any order."""
        tasks = [task for task in zip(units, *more, strict=True) if task[0] not in self.failures]
        run = self._on_cluster if self._client else self._here
        images, start = 0, time.monotonic()
        form = "{desc}: {n}/{total} files{postfix}, {remaining} left |{bar}|"
        with progress(None, description, total=len(tasks), bar_format=form, smoothing=0.05) as bar:
            for unit, result in run(functools.partial(_attempt, work), tasks):
                if isinstance(result, _Refusal | BaseException):
                    self.failures[unit] = _reason(result)
                else:
                    images += result.handled
                    yield unit, result
                rate = images / max(time.monotonic() - start, 1e-9)
                bar.set_postfix_str(f"{rate:,.1f} images/s", refresh=False)
                bar.update()

    def complaint(self) -> str:
        """Names the files that failed."""
        lines = sorted(f"{unit}: {why}" for unit, why in self.failures.items())
        count = counted(len(lines), "file")
        return f"{count} failed. The same command tries only those again:\n{listed(lines, _NAMED)}"

    def _here(self, work: Callable, tasks: list[tuple]) -> Iterator[tuple[Unit, Any]]:
        for task in tasks:
            try:
                result = work(*task)
            except Exception as error:
                if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                    raise  # all others would fail alike
                result = error
            yield task[0], result

    def _on_cluster(self, work: Callable, tasks: list[tuple]) -> Iterator[tuple[Unit, Any]]:
        import distributed

        if not tasks:
            return
        columns, work = zip(*tasks, strict=True), functools.partial(_on_worker, work)
        futures = self._client.map(work, *columns, pure=False, retries=_RETRIES, batch_size=1000)
        units = {future.key: task[0] for future, task in zip(futures, tasks, strict=True)}
        for future in distributed.as_completed(futures, loop=self._client.loop):
            try:
                result = future.result()
            except Exception as error:
                if future.cancelled() or self._client.status != "running":
                    raise UserError(
                        "Lost the Dask scheduler. Start it again, and run the same command."
                    ) from error
                result = error
            future.release()  # or Dask would compute it again when its worker is lost
            yield units[future.key], result


def _reason(failure: _Refusal | BaseException) -> str:
    if isinstance(failure, _Refusal):
        return failure.reason
    if type(failure).__name__ == "KilledWorker":
        return "each worker that tried it died; they may need more memory"
    return str(failure) if isinstance(failure, UserError | OSError) else repr(failure)


def _version() -> str:
    return iqa_jax.__version__


@contextlib.contextmanager
def runner(scheduler: str | None) -> Iterator[Runner]:
    """Joins the cluster of that scheduler, if one is named. It never starts one."""
    if not scheduler:
        yield Runner()
        return
    try:
        import distributed
    except ImportError as error:
        raise UserError("--scheduler needs the extra 'dask': pip install '.[dask]'") from error
    try:
        client = distributed.Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise UserError(
            f"Cannot join a Dask scheduler at {scheduler} ({error}). Start one with "
            "`dask scheduler`, and give the address that it prints."
        ) from error
    with client:
        if not client.nthreads():
            log.info("The scheduler has no workers yet. Waiting for the first.")
        joined = Runner(client)
        try:
            theirs = joined.call(_version)
        except Exception as error:
            theirs = f"none that works ({error})"
        if theirs != _version():
            raise UserError(
                f"This is iqa_jax {_version()}, and the cluster has {theirs}. Install the same "
                "version for the scheduler and for all workers."
            )
        yield joined
