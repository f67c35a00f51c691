"""A run's folder. It belongs to one config and one set of images, and to one run at a time."""

import contextlib
import json
import os
import re
import zlib
from collections.abc import Iterator
from typing import Any

import filelock
import jax
from etils import epath
from ml_collections import ConfigDict

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.checkpoints import storage
from iqa_jax.checkpoints.migrations import stored_config
from iqa_jax.config import flatten
from iqa_jax.errors import UsageError, UserError, listed
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.cluster.launchers import launcher
from iqa_jax.training.parents import Parent, parents_of

# These change no result. The paths may move, because the images and labels are compared.
_PATHS = r"data\d*\.(path|labels)"
_READING = r"data\d*\.(columns|scale|better)"  # how a table is read shows in its labels
_HOW = r"checkpoint_seconds|remat|deterministic|input\.\w+"
_FREE_KEYS = rf"{_HOW}|protocol\.logistic|{_PATHS}|{_READING}"


class Workdir:
    def __init__(self, path: Any):
        self.path = epath.Path(path).expanduser()
        self.remote = storage.is_remote(self.path)

    def split(self, index: int) -> epath.Path:
        return self.path / f"split_{index}"

    def write(self, name: str, content: Any) -> None:
        """Text, or anything else as JSON. Only one process writes."""
        if cluster.is_leader():
            text = content if isinstance(content, str) else json.dumps(content, indent=1) + "\n"
            storage.write(self.path / name, text.encode())

    def read(self, name: str) -> Any:
        path = self.path / name
        try:
            if path.name not in storage.names(path.parent):
                raise FileNotFoundError("there is no such file")
            return json.loads(storage.patiently(f"read {path}", path.read_bytes))
        except (FileNotFoundError, json.JSONDecodeError, UnicodeDecodeError) as error:
            raise UserError(
                f"Cannot read {path} ({error}). Give the workdir of a training run."
            ) from error

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """The system frees the lock however the run ends. Object stores have no such lock."""
        if self.remote and re.search(r"[][*?]", str(self.path)):
            # fsspec deletes and moves by pattern, so pruning could reach another run's files.
            raise UsageError(f"{self.path}: a workdir in a bucket cannot have [, ], * or ? in it.")
        if jax.process_count() > 1 and not cluster.service():
            raise UsageError("On several hosts, call jax.distributed.initialize() first.")
        if len(paths := set(cluster.gather(str(self.path)))) > 1:
            raise UsageError(
                f"The processes have different workdirs:\n{listed(sorted(paths), 4)}\n"
                "Give them the same one; or, for separate runs, pass --num-processes 1."
            )
        storage.check_name(self.path)
        storage.make_folder(self.path)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._without_siblings())
            busy = False
            if cluster.is_leader() and not self.remote:
                try:
                    stack.enter_context(filelock.FileLock(self.path / ".lock", timeout=0))
                except filelock.Timeout:
                    busy = True
            if any(cluster.gather(busy)):
                raise UserError(
                    f"Another run is using {self.path}. Wait, or pass another --workdir."
                )
            yield

    @contextlib.contextmanager
    def _without_siblings(self) -> Iterator[None]:
        """Refuses processes of one launch that have not joined, even where locks do not hold.

        Each leaves a mark before it looks for the others', so of any two at least one is refused.
        """
        launch = launcher(os.environ)
        if launch is None or cluster.service():
            yield
            return
        prefix = f".job-{zlib.crc32(launch.job.encode()):x}-"
        mark = self.path / f"{prefix}{launch.process}"
        storage.write(mark, b"")
        try:
            if any(n.startswith(prefix) for n in storage.names(self.path) - {mark.name}):
                raise UsageError(
                    f"{launch.name} started several processes that have not joined, and they "
                    f"share {self.path}. Give each its own workdir, or let them join: in Python, "
                    "by calling jax.distributed.initialize() first."
                )
            yield
        finally:
            with contextlib.suppress(OSError):
                mark.unlink()

    def claim(self, config: ConfigDict, data: str) -> dict[str, Parent]:
        """A workdir without checkpoints is free to take. Returns the run's parents, by role.

        `data` is the database's fingerprint.
        """
        keys = json.loads(config.to_json())
        first_keys, first_data = cluster.gather((keys, data))[0]
        if changes := _changes(first_keys, keys, first_data == data, _PATHS):
            raise UsageError(f"The first process differs from this one in:\n{listed(changes)}")
        present = storage.names(self.path)
        splits = (name for name in sorted(present) if re.fullmatch(r"split_\d+", name))
        folders = [self.path / name / "checkpoints" for name in splits]
        parents = parents_of(config)
        if any(map(checkpoints.steps, folders)):
            cards = filter(None, map(checkpoints.newest_card, folders if parents else ()))
            parents = parents_of(config, next((c["parents"] for c in cards if "parents" in c), {}))
            self._check(keys, data, parents)
        elif "run.json" not in present:
            for name in ("config.json", "metrics.json", "predictions.csv", "report.html"):
                if name in present:
                    raise UsageError(
                        f"{self.path} has a {name} that is not ours. Pass another --workdir."
                    )
        cluster.barrier("checked")
        run = {"format": checkpoints.FORMAT, "version": iqa_jax.__version__, "data": data}
        self.write("run.json", run)
        self.write("config.json", config.to_dict())
        return parents

    def _check(self, keys: dict[str, Any], data: str, parents: dict[str, Parent]) -> None:
        run = self.read("run.json")
        checkpoints.check_format(run.get("format"), self.path)
        stored = self.read("config.json")
        free = _FREE_KEYS + "|splits" * (keys["splits"] >= stored["splits"])
        free += "".join(f"|{role}" for role, parent in parents.items() if parent.at_hand())
        if changes := _changes(stored, keys, run["data"] == data, free):
            raise UsageError(
                f"{self.path} holds a run that differs in:\n{listed(changes)}\n"
                "Pass another --workdir, or delete this one."
            )
        for role in (role for role, parent in parents.items() if not parent.identity):
            log.warning(
                "An earlier version began %s, and kept no checksum of its %s. Further training "
                "takes %s to be the same model as then.",
                self.path,
                role,
                keys[role],
            )


def _changes(there: dict[str, Any], now: dict[str, Any], same_data: bool, free: str) -> list[str]:
    old, new = (flatten(stored_config(keys).to_dict()) for keys in (there, now))
    changes = [
        f"{key}: {old.get(key)!r} there, {new.get(key)!r} now"
        for key in sorted(old.keys() | new.keys())
        if old.get(key) != new.get(key) and not re.fullmatch(free, key)
    ]
    return changes + ["the images or their labels"] * (not same_data)
