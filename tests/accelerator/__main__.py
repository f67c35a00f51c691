"""Checks iqa_jax on the devices that JAX finds, offline, and prints a table for a report.

Each stage is a process of its own, because a TPU serves one process at a time, and XLA reads its
flags once. This process imports no JAX, and nothing reads conftest.py, which forces the CPU.
"""

import argparse
import os
import pickle
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from importlib.util import find_spec
from pathlib import Path

from tests.accelerator import report

_STAGE = """
import importlib, pathlib, pickle, sys
module, function = sys.argv[1].split(".")
file = pathlib.Path(sys.argv[2])
stage = getattr(importlib.import_module(f"tests.accelerator.{module}"), function)
file.write_bytes(pickle.dumps(stage(*pickle.loads(file.read_bytes()))))
"""
_FOUR_CPUS = "--xla_force_host_platform_device_count=4"


class Stages:
    def __init__(self, scratch, minutes):
        self.scratch, self.deadline = scratch, time.monotonic() + 60 * minutes - 5
        self.environment = {
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
            **os.environ,
            "HF_HUB_OFFLINE": "1",
            "IQA_JAX_CACHE": str(scratch / "cache"),
        }

    def __call__(self, name, *arguments, flags=(), **variables):
        """What the function `name` returns, or a `report.Failure`."""
        print(f"Running {name} ...", file=sys.stderr, flush=True)
        with tempfile.NamedTemporaryFile(dir=self.scratch, delete=False) as file:
            pickle.dump(arguments, file)
        flags = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
        try:
            subprocess.run(
                [sys.executable, "-c", _STAGE, name, file.name],
                env=self.environment | {"XLA_FLAGS": flags} | variables,
                cwd=Path(__file__).parents[2],
                stdout=sys.stderr,
                timeout=max(0, self.deadline - time.monotonic()),
                check=True,
            )
        except subprocess.TimeoutExpired:
            return report.Failure("out of time: raise --minutes")
        except subprocess.CalledProcessError as error:
            return report.Failure(f"ended with status {error.returncode}: see its messages above")
        return pickle.loads(Path(file.name).read_bytes())


def check(run):
    """Returns the hardware, and the table's rows."""
    hardware = run("checks.hardware")
    if isinstance(hardware, report.Failure):
        sys.exit(f"JAX could not list its devices: it {hardware}.")
    small = hardware["platform"] == "cpu"
    flags = [_FOUR_CPUS] * small
    tiny = flags + hardware["quick flags"] * small
    devices = hardware["devices"] = 4 if small else hardware["devices"]
    with ThreadPoolExecutor(1) as pool:
        on_cpu = {"flags": hardware["quick flags"], "JAX_PLATFORMS": "cpu"}
        expected = pool.submit(run, "checks.gradients", devices, **on_cpu)
        found = run("checks.gradients", devices, flags=tiny)
        resumed = run("checks.resume", run.scratch, flags=tiny)
    rows = [*report.agreement(found, expected.result()), report.resuming(resumed)]
    rows += report.attention(hardware)
    ours = run("timing.ours", small, hardware["auto"], flags=flags)
    theirs = run("pytorch.timings", small, hardware["auto"]) if find_spec("torch") else None
    return hardware, rows + report.speeds(ours, theirs, hardware)


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.accelerator", description=__doc__)
    parser.add_argument("--minutes", type=float, default=8, help="when to give up (default: 8)")
    minutes, start = parser.parse_args().minutes, time.monotonic()
    with tempfile.TemporaryDirectory() as scratch:
        hardware, rows = check(Stages(Path(scratch), minutes))
    print(report.markdown(hardware, rows, time.monotonic() - start))
    return any(row.passed is False for row in rows)


if __name__ == "__main__":
    sys.exit(main())
