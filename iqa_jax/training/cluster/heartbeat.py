"""When one process of a job fails, all say why and exit.

The others may be waiting inside a collective, where no exception reaches them; and at exit JAX
waits five minutes for them, and then aborts. So a thread of each looks out for a note of failure in
the coordination service, and ends its process itself. That is as safe as `kill -9`.
"""

import contextlib
import json
import os
import signal
import socket
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from typing import Any, NoReturn

from jax.errors import JaxRuntimeError

from iqa_jax.errors import UserError
from iqa_jax.runtime import log
from iqa_jax.training import cluster

_POLL_SECONDS = 1.0
_GRACE_SECONDS = 5.0
_FAILED, _LEFT = "iqa_jax/failed/", "iqa_jax/left/"
_SIGNALS = (signal.SIGTERM, signal.SIGINT)
_leaving = threading.Lock()


@contextlib.contextmanager
def watched() -> Iterator[None]:
    # Python runs a handler only when the main thread is free. The socket hears at once.
    ear, mouth = socket.socketpair()
    mouth.setblocking(False)
    ear.settimeout(_POLL_SECONDS)
    previous = {number: signal.signal(number, _left_to_the_watch) for number in _SIGNALS}
    wakeup = signal.set_wakeup_fd(mouth.fileno(), warn_on_full_buffer=False)
    thread = threading.Thread(target=_watch, args=[ear], daemon=True)
    thread.start()
    try:
        try:
            yield
        except cluster.Stopped:
            cluster.barrier("stopped")
            raise
        cluster.barrier("finished")
    except cluster.Stopped:
        raise
    except BaseException as error:
        _leave(*_describe(error))
    finally:
        signal.set_wakeup_fd(wakeup)
        mouth.close()
        thread.join()
        ear.close()
        for number, handler in previous.items():
            signal.signal(number, handler or signal.SIG_DFL)


def _left_to_the_watch(number: int, frame: Any) -> None:
    """The training loop puts its own handler in this one's place, to save before it stops."""


def _watch(ear: socket.socket) -> None:
    while True:
        try:
            if not (heard := ear.recv(1)):
                return
            if signal.getsignal(heard[0]) is _left_to_the_watch:
                name = signal.Signals(heard[0]).name
                _leave(f"Stopped by {name}. The same command resumes.", 128 + heard[0])
        except TimeoutError:
            if _notes(_FAILED):
                _leave("", 1)


def _describe(error: BaseException) -> tuple[str, int]:
    if isinstance(error, UserError | OSError):
        return str(error), getattr(error, "exit_status", 1)
    if isinstance(error, KeyboardInterrupt):
        return "Interrupted.", 128 + signal.SIGINT
    if "Gloo" in str(error):
        return f"Lost contact with another process: it was killed, or its host is down ({error})", 1
    traceback.print_exception(error)
    return f"{type(error).__name__}: {error}", 1


def _notes(folder: str) -> list[str]:
    try:
        return [text for _, text in cluster.service().key_value_dir_get(folder)]
    except JaxRuntimeError:  # the service has gone, and JAX is about to say so
        return []


def _leave(cause: str, status: int) -> NoReturn:
    """The first failure is the cause; a later one is likely to follow from it."""
    _leaving.acquire()
    client, state = cluster.service(), cluster.global_state
    message = f"process {state.process_id}, on {socket.gethostname()}: {cause}"
    try:
        with contextlib.suppress(JaxRuntimeError):  # only the first note is taken
            client.key_value_set(f"{_FAILED}first", json.dumps([message, status]))
        for note in _notes(_FAILED):
            message, status = json.loads(note)
        log.error("error in %s", message)
        sys.stdout.flush()
        client.key_value_set(f"{_LEFT}{state.process_id}", "")
        # Launchers kill the rest when one exits, and JAX aborts them when the first one does.
        deadline = time.monotonic() + _GRACE_SECONDS
        while 0 < len(_notes(_LEFT)) < state.num_processes and time.monotonic() < deadline:
            time.sleep(0.1)
        time.sleep(1 if state.process_id == 0 else 0)
    finally:
        os._exit(status)
