"""Caches, progress bars and worker threads: what long work shares."""

import collections
import contextlib
import hashlib
import logging
import os
import re
import sys
import uuid
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, TypeVar

import platformdirs

from iqa_jax.errors import UserError, harmless

if TYPE_CHECKING:
    from tqdm import tqdm


def _as_text(record: logging.LogRecord) -> bool:
    """Messages name users' files, and a name may hold what a terminal would obey."""
    message = record.getMessage()
    if (safe := harmless(message)) != message:
        record.msg, record.args = safe, ()
    return True


log = logging.getLogger("iqa_jax")
log.addFilter(_as_text)

_CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
WORKERS = min(_CORES or 1, 32)
_BYTES_AHEAD = 2**30

T = TypeVar("T")
R = TypeVar("R")


class _Terminal:
    """Stands in for standard output."""

    def __init__(self, stream: TextIO):
        self._stream = stream

    def write(self, text: str) -> int:
        return self._stream.write(harmless(text))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def printing_as_text() -> contextlib.AbstractContextManager[Any]:
    """Makes `print` harmless on a terminal. What goes to a pipe is data, and stays as it is."""
    return contextlib.redirect_stdout(_Terminal(sys.stdout) if sys.stdout.isatty() else sys.stdout)


def cache_dir(*parts: str) -> Path:
    """A folder for what can be made again. IQA_JAX_CACHE moves them all."""
    root = os.environ.get("IQA_JAX_CACHE") or platformdirs.user_cache_path("iqa_jax")
    path = Path(root, *parts).expanduser().absolute()
    path.mkdir(parents=True, exist_ok=True)
    return path


def write_atomically(path: Any, content: str | bytes) -> None:
    """Whatever stops the program, `path` (pathlib's or epath's) is either whole or as it was."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex}.partial")
    try:
        partial.write_bytes(content.encode() if isinstance(content, str) else content)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def remembered(identity: str, digest: Callable[[], str]) -> str:
    """A SHA-256 that takes long to compute, kept under all that it depends on."""
    name = hashlib.sha256(identity.encode(errors="surrogatepass")).hexdigest()
    with contextlib.suppress(OSError, UnicodeError):  # all works without a cache, too
        if re.fullmatch("[0-9a-f]{64}", known := (cache_dir("digests") / name).read_text()):
            return known
    found = digest()
    with contextlib.suppress(OSError):
        write_atomically(cache_dir("digests") / name, found)
    return found


def file_identity(path: Path) -> str:
    """Any write changes it, also one that sets the time of modification back."""
    status = path.stat()
    marks = status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns
    return f"{path.absolute()} {marks}"


def code_identity() -> str:
    """Changes with any of this package's modules."""
    return " ".join(map(file_identity, sorted(Path(__file__).parent.rglob("*.py"))))


def jax_has_started() -> bool:
    """Whether its back end runs, as it does from the first computation on."""
    bridge = sys.modules.get("jax._src.xla_bridge")  # JAX has no public way to ask
    return bool(bridge and getattr(bridge, "backends_are_initialized", bool)())


def _lost_its_threads() -> bool:
    """Tells of a fork before this module was imported: a running back end has many threads."""
    tasks = Path("/proc/self/task")
    return jax_has_started() and tasks.is_dir() and len(list(tasks.iterdir())) == 1


_fork = {"after_start": False, "in_child": _lost_its_threads()}
if hasattr(os, "register_at_fork"):  # the parent asks, since to ask takes a lock
    os.register_at_fork(
        before=lambda: _fork.update(after_start=jax_has_started()),
        after_in_child=lambda: _fork.update(in_child=_fork["after_start"]),
    )


def check_not_forked() -> None:
    """JAX's threads do not survive a fork, and a computation would wait for them for ever."""
    if _fork["in_child"]:
        raise UserError(
            "This process was forked after JAX had started, and JAX cannot work in it. Either "
            "score nothing and use no JAX before the workers start (iqa_jax.load is fine), or "
            'start them anew: multiprocessing.get_context("spawn"), a DataLoader\'s '
            'multiprocessing_context="spawn", or for Hugging Face datasets '
            'multiprocess.set_start_method("spawn", force=True).'
        )


def progress(items: Iterable[Any] | None, description: str, **options: Any) -> "tqdm":
    """A bar on standard error for work of more than a second; in a log file, a sparing one."""
    from tqdm import tqdm  # which would be half of the time of `--help`

    live = sys.stderr.isatty()
    pace = {"delay": 1, "mininterval": 0.2} if live else {"delay": 15, "mininterval": 15}
    return tqdm(items, harmless(description), leave=not live, maxinterval=60, **pace, **options)


def in_threads(
    function: Callable[[T], R],
    items: Iterable[T],
    weight: Callable[[T], int] = lambda _: 0,
    *,
    workers: int = WORKERS,
    ahead: int = 0,
) -> Generator[R, None, None]:
    """Like `map`, but working ahead of the reader by a bounded number of items, and of bytes.

    That number is two for each worker, and `ahead` more. A single worker takes them in order.
    """
    pending: collections.deque[tuple[Future[R], int]] = collections.deque()
    pool, held = ThreadPoolExecutor(workers), 0
    try:
        for item in items:
            pending.append((pool.submit(function, item), weight(item)))
            held += pending[-1][1]
            while len(pending) > 2 * workers + ahead or held > _BYTES_AHEAD:
                held -= pending[0][1]
                yield pending.popleft()[0].result()
        while pending:
            yield pending.popleft()[0].result()
    finally:
        pool.shutdown(cancel_futures=True)
