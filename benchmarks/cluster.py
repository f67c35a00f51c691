"""A Dask cluster on 127.0.0.1, started as its users would start one. The tests use it too."""

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

# Listening on all addresses, Dask would look for its own through a public host.
_LOCAL = "--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"


class Cluster(NamedTuple):
    address: str
    workers: list[subprocess.Popen]


@contextlib.contextmanager
def local_cluster(home: Path, workers: int, *flags: str, pin: bool = False) -> Iterator[Cluster]:
    """Each worker is one process, with these `flags`; `pin` gives it one core to itself."""
    import distributed

    file = home / "scheduler.json"
    file.unlink(missing_ok=True)
    with contextlib.ExitStack() as stack:
        log = stack.enter_context((home / "dask.log").open("w"))

        def start(*words: str, core: int | None = None) -> subprocess.Popen:
            line = [sys.executable, "-m", "dask", *words, *_LOCAL]
            line = line if core is None else ["taskset", "-c", str(core), *line]
            process = stack.enter_context(subprocess.Popen(line, cwd=home, stderr=log))
            stack.callback(process.kill)
            return process

        scheduler = start("scheduler", "--port", "0", "--scheduler-file", str(file))
        while not (file.exists() and file.read_text().rstrip().endswith("}")):
            if scheduler.poll() is not None:
                raise RuntimeError(f"The scheduler did not start: see {log.name}")
            time.sleep(0.1)
        address = json.loads(file.read_text())["address"]
        words = "worker", address, "--nthreads=1", "--memory-limit=0"
        words += (f"--local-directory={home}", *flags)  # type: ignore[assignment]
        cores = sorted(os.sched_getaffinity(0))[:workers] if pin else [None] * workers
        started = [start(*words, core=core) for core in cores]
        with distributed.Client(address, set_as_default=False) as client:
            client.wait_for_workers(len(started), timeout=300)
        yield Cluster(address, started)
