"""Each contender lives in a process of its own, so that its memory is its own. They take turns."""

import contextlib
import importlib
import multiprocessing
import re
import resource
import statistics
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

Call = tuple[Any, ...]  # "module.function" in this package, then its arguments
_work: Any = None


class Timing(NamedTuple):
    seconds: float  # the median
    spread: float  # from the quickest round to the slowest, over the median
    peak_megabytes: float
    output: Any


def _call(name: str, *arguments: Any) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"benchmarks.{module}"), function)(*arguments)


def _prepare(*call: Any) -> Any:
    global _work
    _work = _call(*call)
    return _work()  # compiles, and warms the caches


def _time() -> float:
    start = time.perf_counter()
    _work()
    return time.perf_counter() - start


def _peak_megabytes() -> float:
    status = Path("/proc/self/status")
    if status.exists():  # Linux's getrusage would count the parent's peak too
        return int(re.findall(r"VmHWM:\s*(\d+)", status.read_text())[0]) / 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20


def _worker() -> ProcessPoolExecutor:
    return ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))


def call_apart(*call: Any) -> Any:
    with _worker() as worker:
        return worker.submit(_call, *call).result()


def race(calls: dict[str, Call], repeats: int) -> dict[str, Timing]:
    with contextlib.ExitStack() as stack:
        workers = {name: stack.enter_context(_worker()) for name in calls}

        def prepare(name: str) -> Any:
            return workers[name].submit(_prepare, *calls[name]).result()

        with ThreadPoolExecutor(2) as pool:  # loading and compiling leave cores idle
            outputs = dict(zip(calls, pool.map(prepare, calls), strict=True))
        rounds = [{n: w.submit(_time).result() for n, w in workers.items()} for _ in range(repeats)]
        timings = {}
        for name, worker in workers.items():
            times = [each[name] for each in rounds]
            median, peak = statistics.median(times), worker.submit(_peak_megabytes).result()
            timings[name] = Timing(median, (max(times) - min(times)) / median, peak, outputs[name])
        return timings
