"""Real processes, each with its own number of CPU devices, talking over loopback.

They are forked from a server that has imported everything and computed nothing, which saves each of
them five seconds.
"""

import atexit
import contextlib
import multiprocessing
import multiprocessing.forkserver
import os
import runpy
import socket
import sys
import tempfile
import time
from pathlib import Path

import jax
import pytest

from tests.helpers import flags, skip_drawing

_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload(["iqa_jax.training.experiment", __name__])
atexit.register(multiprocessing.forkserver._forkserver._stop)


def _run(words, devices, environment, folder):
    os.environ.update(environment)
    for descriptor, name in ((1, "output"), (2, "errors")):
        os.dup2(os.open(folder / name, os.O_WRONLY), descriptor)
    jax.config.update("jax_num_cpu_devices", devices)
    skip_drawing(pytest.MonkeyPatch())
    sys.argv = words
    try:
        runpy.run_module(words[0], run_name="__main__")
    finally:
        jax.distributed.shutdown()  # as at the exit of a process that was not forked


@contextlib.contextmanager
def started(words, devices=1):
    """Like `python -m WORDS`. It is killed when the block ends."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, environment = Path(scratch), os.environ | {"no_proxy": "127.0.0.1"}
        files = folder / "output", folder / "errors"
        for file in files:
            file.touch()
        arguments = list(map(str, words)), devices, environment, folder
        process = _FORKS.Process(target=_run, args=arguments)
        process.start()
        process.output, process.errors = (file.read_text for file in files)
        try:
            yield process
        finally:
            process.kill()
            process.join()


def finish(process, status=0):
    """Its standard output and error."""
    process.join(400)
    assert process.exitcode == status, process.errors()
    return process.output(), process.errors()


def training(workdir, keys):
    return ["iqa_jax", "train", "--config", "gcn_mapper", "--workdir", workdir, *flags(keys)]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


def wait_until(process, happened, pause=0.05):
    deadline = time.monotonic() + 200
    while not happened():
        assert process.is_alive(), process.errors()
        assert time.monotonic() < deadline, process.errors()
        time.sleep(pause)


def wait_for(process, folder, pattern):
    def found():
        with contextlib.suppress(FileNotFoundError):  # the process removes folders as we look
            return any(folder.glob(pattern))

    wait_until(process, found, 0.01)
