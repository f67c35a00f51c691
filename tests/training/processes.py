"""Real processes, each with its own number of CPU devices, talking over loopback."""

import contextlib
import os
import socket
import subprocess
import time

from tests.helpers import COMMAND, ROOT, flags


@contextlib.contextmanager
def started(words, devices=1):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(devices), "no_proxy": "127.0.0.1"}
    output = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(list(map(str, words)), cwd=ROOT, env=environment, **output) as process:
        try:
            yield process
        finally:
            process.kill()


def finish(process, status=0):
    """Its standard output and error."""
    output, errors = process.communicate(timeout=400)
    assert process.returncode == status, errors
    return output, errors


def training(workdir, keys):
    return [*COMMAND, "train", "--config", "gcn_mapper", "--workdir", workdir, *flags(keys)]


def free_address():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return f"127.0.0.1:{server.getsockname()[1]}"


def wait_for(process, folder, pattern):
    deadline = time.monotonic() + 120
    while True:
        with contextlib.suppress(FileNotFoundError):  # the process removes folders as we look
            if any(folder.glob(pattern)):
                return
        assert process.poll() is None, process.stderr.read()
        assert time.monotonic() < deadline
        time.sleep(0.002)
