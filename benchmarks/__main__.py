"""Runs the benchmarks and prints their tables."""

import argparse
import functools
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import iqa_jax
from benchmarks.inputs import FORWARD, PHOTOS, TRAINING, make_photos
from benchmarks.workers import Call, call_apart, race
from iqa_jax.backbones.catalogue import CATALOGUE
from iqa_jax.evaluation.text import table

Row = dict[str, Any]
_MATRIX = 2048


class Benchmarks:
    """Each case yields rows."""

    CASES = (
        "forward",
        "fine_tuning",
        "scoring",
        "shipped",
        "waiting",
        "splits",
        "start",
        "scaling",
    )

    def __init__(self, scratch: Path, repeats: int, live_challenge: str | None):
        self.scratch, self.repeats, self.live_challenge = scratch, repeats, live_challenge

    @functools.cached_property
    def rates(self) -> dict[str, float]:
        """Operations a second in one large matrix product of ours."""
        calls = {p: ("ours.matrix_product", p, _MATRIX) for p in ("auto", "float32")}
        return {p: 2 * _MATRIX**3 / t.seconds for p, t in race(calls, 2 * self.repeats).items()}

    @functools.cached_property
    def workdir(self) -> Path:
        _command("train", "--config", "gcn_mapper", "--workdir", self.scratch / "demo")
        return self.scratch / "demo"

    def _against_pytorch(
        self, work: str, ours: Call, theirs: Call, operations: int
    ) -> Iterator[Row]:
        calls = {f"ours {p}": (ours[0], p, *ours[1:]) for p in self.rates}
        calls |= {f"PyTorch {p}": (theirs[0], p, *theirs[1:]) for p in ("float32", "bfloat16")}
        timings = race(calls, self.repeats)
        base = timings["PyTorch float32"]
        if isinstance(base.output, np.ndarray):  # or it would not be the same work
            gap = np.abs(timings["ours float32"].output - base.output).max()
            assert gap < 1e-2 * np.abs(base.output).max(), f"{work}: the outputs differ by {gap}"
        for name, timing in timings.items():
            rate = self.rates["float32" if name.endswith("float32") else "auto"]
            yield {
                "work": work,
                "by": name,
                "seconds": timing.seconds,
                "speed": base.seconds / timing.seconds,
                "peak MB": round(timing.peak_megabytes),
                "share of rate": operations / timing.seconds / rate,
            }

    def forward(self) -> Iterator[Row]:
        for name in ("resnet50", "dinov2_small"):
            published = CATALOGUE[name][:2]
            operations = call_apart("pytorch.operations", published, FORWARD)
            calls = ("ours.forward", name), ("pytorch.forward", published)
            yield from self._against_pytorch(f"{name}, 4 images of 448 px", *calls, operations)

    def fine_tuning(self) -> Iterator[Row]:
        published = CATALOGUE["resnet50"][:2]
        operations = 3 * call_apart("pytorch.operations", published, TRAINING)
        calls = ("ours.fine_tuning",), ("pytorch.fine_tuning", published)
        yield from self._against_pytorch("resnet50 step, 8 images of 224 px", *calls, operations)

    def scoring(self) -> Iterator[Row]:
        photos = make_photos(self.scratch / "large", PHOTOS, (4000, 3000))
        published, views = CATALOGUE["dinov2_small"][:2], iqa_jax.load_config("gcn_mapper").views
        operations = call_apart("pytorch.operations", published, (2 * PHOTOS, 224, 224, 3))
        ours = "ours.scoring", self.workdir, photos
        theirs = "pytorch.scoring", published, views.to_dict(), photos
        yield from self._against_pytorch(
            f"scoring {PHOTOS} JPEGs of 12 MP", ours, theirs, operations
        )

    def shipped(self) -> Iterator[Row]:
        for size in ((640, 480), (4000, 3000)):
            photos = make_photos(self.scratch / f"shipped {size}", PHOTOS, size)
            calls = {name: ("ours.scoring", "auto", name, photos) for name in ("default", "fast")}
            for name, timing in race(calls, self.repeats).items():
                work = f"scoring a JPEG of {size[0]}x{size[1]}"
                yield {"work": work, "by": name, "seconds": timing.seconds / PHOTOS}

    def waiting(self) -> Iterator[Row]:
        yield {
            "work": "training's wait for input",
            "percent": 100 * call_apart("ours.share_of_waiting"),
        }

    def splits(self) -> Iterator[Row]:
        name = "live_challenge" if self.live_challenge else "demo"
        words = ["train", "--config", "gcn_mapper", "--config.splits=10"]
        words += [f"--config.data.name={name}", f"--config.data.path={self.live_challenge or ''}"]
        _, seconds = (_command(*words, "--workdir", self.scratch / run) for run in ("cold", "warm"))
        yield {"work": f"ten splits of {name}, warm caches", "seconds": seconds}

    def start(self) -> Iterator[Row]:
        photo = make_photos(self.scratch / "one", 1, (4000, 3000))
        commands: dict[str, list[Any]] = {
            "one 12 MP image": ["score", photo, "--checkpoint", self.workdir],
            "--help": ["--help"],
        }
        for name, words in commands.items():
            _, *warm = (_command(*words) for _ in range(1 + self.repeats))
            yield {"work": f"the command, {name}", "seconds": statistics.median(warm)}

    def scaling(self) -> Iterator[Row]:
        folders = {
            f"scoring {n} small JPEGs": make_photos(self.scratch / str(n), n, (640, 480))
            for n in (20, 200)
        }
        calls = {work: ("ours.scoring", "auto", self.workdir, f) for work, f in folders.items()}
        for work, timing in race(calls, self.repeats).items():
            yield {"work": work, "seconds": timing.seconds, "peak MB": round(timing.peak_megabytes)}


def _command(*words: Any) -> float:
    """Runs `iqa-jax`, and returns the seconds it took."""
    start = time.perf_counter()
    result = subprocess.run(
        [sys.executable, "-m", "iqa_jax", *map(str, words)], capture_output=True, text=True
    )
    if result.returncode:
        sys.exit(result.stderr)
    return time.perf_counter() - start


def _table(rows: list[Row]) -> str:
    cells = [[f"{v:.3g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows]
    return table([list(rows[0]), *cells])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=Benchmarks.CASES, default=Benchmarks.CASES)
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument(
        "--live-challenge", metavar="DIR", help="time ten splits of it, not the demo's"
    )
    parser.add_argument("--json", type=Path, metavar="FILE", help="save the figures")
    arguments = parser.parse_args()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # contenders share the GPU
    with tempfile.TemporaryDirectory() as scratch:
        benchmarks = Benchmarks(Path(scratch), arguments.repeats, arguments.live_challenge)
        rates = {precision: round(rate / 1e9) for precision, rate in benchmarks.rates.items()}
        results = {"device": call_apart("ours.device"), "matrix_product_gflops": rates, "rows": []}
        print(f"{results['device']}. Matrix products in GFLOP/s: {rates}.")
        print("Speed is relative to PyTorch in float32.")
        for case in arguments.only:
            rows = list(getattr(benchmarks, case)())
            print(f"\n{_table(rows)}", flush=True)
            results["rows"] += rows
            if arguments.json:
                arguments.json.write_text(json.dumps(results, indent=1) + "\n")


if __name__ == "__main__":
    main()
