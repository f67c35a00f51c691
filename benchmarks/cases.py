"""What is measured, and against whom."""

import dataclasses
import itertools
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import feeding
from benchmarks.cluster import local_cluster
from benchmarks.curating import make_set
from benchmarks.inputs import FORWARD, PHOTOS, make_photos
from benchmarks.versions import RELEASE, TODAY, unpack_release
from benchmarks.workers import Call, call_apart, race
from iqa_jax.scoring import shipped
from iqa_jax.weights.catalogue import CATALOGUE

Rows = Iterator[dict[str, Any]]

NETWORKS = ("resnet50", "dinov2_small", "step", "fixed_step", "step_memory")
HOST = ("costless", "input")
CURATION = ("filtering", "dask", "copying", "memory")
CASES = (*NETWORKS, "int8", "folder", "start", "splits", "waiting", "scaling", *HOST, *CURATION)
_BOTH = ("float32", "bfloat16")
_RELEASED = {"default": "default-2", "fast": "fast-2"}  # the models of that release
FILTER = ("--checkpoint", "fast", "--min-mos", "1")  # to keep every sample is the most work


@dataclasses.dataclass
class Cases:
    """Each case yields rows. Speed is relative to the first contender of the same work."""

    scratch: Path  # what is in it is used again
    repeats: int
    precisions: tuple[str, ...]
    by: list[str]  # only the contenders whose names hold one of these
    live_challenge: Path | None

    def resnet50(self) -> Rows:
        return self._forward("resnet50", self.precisions)

    def dinov2_small(self) -> Rows:
        return self._forward("dinov2_small", (*self.precisions, "int8"))

    def step(self, statistics: str = "batch") -> Rows:
        """`iqa-jax train` keeps freed memory, and a plain PyTorch script does not."""
        calls: dict[str, Call] = {}
        for p, keep in itertools.product(self.precisions, (False, True)):
            name, work = p + ", keeping freed memory" * keep, (p, statistics, keep)
            calls[f"PyTorch {name}"] = "pytorch.fine_tuning", *work, CATALOGUE["resnet50"][:2]
            calls[f"ours {name}"] = "ours.fine_tuning", *work
            if keep:
                calls[f"{RELEASE} {name}"] = self._as_released("fine_tuning", *work)
        return self._race(f"resnet50 step, {statistics} statistics", calls)

    def fixed_step(self) -> Rows:
        return self.step("fixed")

    def step_memory(self) -> Rows:
        """By XLA's estimate, which needs no hardware for bfloat16."""
        for statistics in ("batch", "fixed"):
            sizes = {p: call_apart("ours.working_memory", p, statistics) for p in _BOTH}
            for precision, size in sizes.items():
                yield {
                    "work": f"resnet50 step, {statistics} statistics",
                    "by": f"ours {precision}",
                    "working MB": round(size / 2**20),
                    "share": size / sizes["float32"],
                }

    def int8(self) -> Rows:
        card = shipped.open_model(model := _RELEASED["fast"])[0]
        views = card["preprocessing"]
        network = self._onnx(card["config"]["backbone"]["name"], views["size"], "int8")
        for work, photos in self._folders():
            calls: dict[str, Call] = {
                "ONNX Runtime int8": ("onnx_runtime.scoring", network, views, photos),
            }
            for name, version in self._versions().items():
                calls[f"{name} int8"] = "versions.scoring", version, model, "int8", photos
            yield from self._race(f"{work}, {model}", calls)

    def folder(self) -> Rows:
        """The release's models in its code and in today's, and then today's models."""
        for (work, photos), precision, (newest, older) in itertools.product(
            self._folders(), self.precisions, _RELEASED.items()
        ):
            calls = {
                f"{name} {older}": ("versions.scoring", version, older, precision, photos)
                for name, version in self._versions().items()
            }
            calls[f"ours {newest}"] = "versions.scoring", TODAY, newest, precision, photos
            yield from self._race(f"{work}, {precision}", calls)

    def start(self) -> Rows:
        versions, photo = self._versions(), make_photos(self.scratch / "one", 1, (4000, 3000))
        words = "score", photo, "--checkpoint", _RELEASED["default"]
        for work, line in {"one 12 MP image": words, "--help": ("--help",)}.items():
            calls = {name: ("versions.command", v, *line) for name, v in versions.items()}
            yield from self._race(f"the command, {work}", calls, memory=False)

    def splits(self) -> Rows:
        data = "live_challenge" if self.live_challenge else "demo"
        words = ["--config", "gcn_mapper", "--config.splits=10", f"--config.data.name={data}"]
        words += [f"--config.data.path={self.live_challenge or ''}"]
        calls = {name: ("versions.training", v, *words) for name, v in self._versions().items()}
        return self._race(f"ten splits of {data}, warm caches", calls, memory=False, repeats=1)

    def waiting(self) -> Rows:
        share = call_apart("ours.share_of_waiting")
        yield {"work": "training's wait for input", "percent": 100 * share}

    def costless(self) -> Rows:
        work, photos = self._feed()
        calls: dict[str, Call] = {
            "only decoding and cutting": ("feeding.cutting", photos),
            "ours, the accelerators' way": ("feeding.scoring", photos),
        }
        return self._race(f"{work}, a costless network", calls)

    def input(self) -> Rows:
        work, photos = self._feed()
        for preset in ("gcn_mapper:paper", "graph_iqa:paper"):
            calls: dict[str, Call] = {
                "PyTorch DataLoader": ("feeding.data_loader", preset, photos),
                "ours": ("feeding.our_input", preset, photos, True),
                "ours, keeping no image": ("feeding.our_input", preset, photos, False),
            }
            yield from self._race(f"{work}, {preset}'s input", calls, memory=False)

    def _feed(self) -> tuple[str, Path]:
        work = "{} JPEGs of {}x{}".format(feeding.IMAGES, *feeding.SIZE)
        return work, make_photos(self.scratch / work, feeding.IMAGES, feeding.SIZE)

    def scaling(self) -> Rows:
        for count in (20, 200):
            photos = make_photos(self.scratch / str(count), count, (640, 480))
            call = "versions.scoring", TODAY, "fast", "auto", photos
            yield from self._race(f"{count} JPEGs of 640x480", {"ours fast": call})

    def filtering(self) -> Rows:
        photos = make_photos(self.scratch / "48", 48, (640, 480))
        calls = {"score, a folder": self._command("a.csv", "score", photos, *FILTER[:2])}
        for kind in ("tar", "parquet"):
            calls[f"filter, {kind}"] = self._command("", "filter", self._set(kind, 2, 24), *FILTER)
        return self._race("48 JPEGs of 640x480, fast", calls)

    def dask(self) -> Rows:
        words = "filter", self._set("tar", 2, 24), *FILTER
        with local_cluster(self.scratch, 2, pin=True) as cluster:
            calls = {
                "the plain loop": self._command("", *words),
                "two Dask workers": self._command("", *words, "--scheduler", cluster.address),
            }
            yield from self._race("filter, 2 shards of 24, fast", calls, memory=False)

    def copying(self) -> Rows:
        for kind, library in {"tar": "tarfile", "parquet": "PyArrow"}.items():
            files = self._set(kind, 4, 1000)
            calls = {library: ("curating.copy", self._empty(), files)}
            calls["filter --scores"] = self._from_scores(files)
            yield from self._race(f"copying {files.name} samples", calls)

    def memory(self) -> Rows:
        """At ten times the files, and at ten times their size. Stored scores allow larger ones."""
        for stored, kind in itertools.product((False, True), ("tar", "parquet")):
            name, size = (f"stored scores, {kind}", 200) if stored else (f"fast, {kind}", 5)
            for shape in ((2, size), (20, size), (2, 10 * size)) if self._wanted(name) else ():
                files = self._set(kind, *shape)
                call = self._command("", "filter", files, *FILTER)
                peak = call_apart(
                    "curating.peak", *(self._from_scores(files) if stored else call)[1:]
                )
                yield {"work": f"filter, {files.name}", "by": name, "peak MB": round(peak)}

    def _set(self, kind: str, files: int, size: int) -> Path:
        photos = make_photos(self.scratch / "96", 96, (640, 480))
        return make_set(self.scratch, kind, photos, files, size)

    def _empty(self) -> Path:
        return self.scratch / "outputs" / uuid.uuid4().hex

    def _command(self, output: str, *words: Any) -> Call:
        return "curating.command", self._empty(), output, *words

    def _from_scores(self, files: Path) -> Call:
        scores = files.with_name(f"scores of {files.name}")
        if not scores.exists():
            call_apart("curating.made_up_scores", files, scores)
        return self._command("", "filter", files, "--scores", scores, *FILTER[2:])

    def _forward(self, name: str, our_precisions: tuple[str, ...]) -> Rows:
        published = CATALOGUE[name][:2]
        calls: dict[str, Call] = {
            f"PyTorch {p}": ("pytorch.forward", p, published) for p in self.precisions
        }
        for p in our_precisions:
            calls[f"ours {p}"] = "ours.forward", p, name
            calls[f"{RELEASE} {p}"] = self._as_released("forward", p, name)
        for p in ("float32", "int8"):
            if self._wanted(contender := f"ONNX Runtime {p}"):
                calls[contender] = "onnx_runtime.forward", self._onnx(name, FORWARD[1], p)
        return self._race(f"{name} forward", calls)

    def _race(
        self, work: str, calls: dict[str, Call], memory: bool = True, repeats: int = 0
    ) -> Rows:
        """`memory` is false where the work is done by yet another process."""
        calls = {name: call for name, call in calls.items() if self._wanted(name)}
        timings = race(calls, repeats or self.repeats)
        exact = [t.output for name, t in timings.items() if name.endswith("float32")]
        exact = [output for output in exact if isinstance(output, np.ndarray)]
        for output in exact:  # or it would not be the same work
            gap = np.abs(output - exact[0]).max() / np.abs(exact[0]).max()
            assert gap < 1e-3, f"{work}: the outputs differ by {gap}"
        for name, timing in timings.items():
            yield {
                "work": work,
                "by": name,
                "seconds": timing.seconds,
                "spread": timing.spread,
                "speed": next(iter(timings.values())).seconds / timing.seconds,
                "peak MB": round(timing.peak_megabytes) if memory else None,
            }

    def _wanted(self, contender: str) -> bool:
        return any(word.lower() in contender.lower() for word in self.by)

    def _folders(self) -> Iterator[tuple[str, Path]]:
        for (width, height), count in PHOTOS.items():
            work = f"{count} JPEGs of {width}x{height}"
            yield work, make_photos(self.scratch / work, count, (width, height))

    def _versions(self) -> dict[str, Path]:
        return {RELEASE: unpack_release(self.scratch / RELEASE), "ours": TODAY}

    def _as_released(self, function: str, *arguments: Any) -> Call:
        return "versions.as_released", self._versions()[RELEASE], function, *arguments

    def _onnx(self, name: str, size: int, precision: str) -> Path:
        path = self.scratch / f"{name} {size} {precision}.onnx"
        if not path.exists():
            if precision == "int8":
                call_apart("onnx_runtime.quantize", self._onnx(name, size, "float32"), path)
            else:
                call_apart("pytorch.export", CATALOGUE[name][:2], size, path)
        return path
