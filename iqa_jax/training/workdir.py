"""A run's folder. It belongs to one config and one set of images, and to one run at a time.

Several jobs may share that run, each with its own splits.
"""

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


class BusyError(UserError):
    """Another job has the workdir, until it ends."""


class Workdir:
    def __init__(self, path: Any, shard: tuple[int, int] = (0, 1)):
        """`shard` is this job's index, and the number of jobs that divide the run's splits."""
        if not 0 <= shard[0] < shard[1]:
            raise UsageError(f"shard is (I, N) with I from 0 to N-1, such as (0, 4); not {shard}.")
        self.path, self.shard = epath.Path(path).expanduser(), shard
        self.remote = storage.is_remote(self.path)

    def split(self, index: int) -> epath.Path:
        return self.path / f"split_{index}"

    def begun(self) -> bool:
        """Whether any split has a checkpoint."""
        return any(map(checkpoints.steps, self._checkpoint_folders()))

    def tested(self, index: int) -> bool:
        """Whether a job has done all of this split's work."""
        home = self.split(index)
        if checkpoints.HELD_OUT not in storage.names(home):
            return False
        card = checkpoints.newest_card(home / "checkpoints")
        return bool(card and card["progress"]["finished"])

    def _checkpoint_folders(self) -> list[epath.Path]:
        names = (name for name in storage.names(self.path) if re.fullmatch(r"split_\d+", name))
        return [self.path / name / "checkpoints" for name in sorted(names)]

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
    def lock(self, config: ConfigDict | None = None, data: str = "") -> Iterator[dict[str, Parent]]:
        """The system frees the lock however the run ends. Object stores have no such lock.

        With `config`, and the database's fingerprint as `data`, it claims the workdir for that run,
        and yields the run's parents by role.
        """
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
        if len(set(cluster.gather(str(self.shard)))) > 1:
            raise UsageError(
                "The processes have joined, but have different shards. For independent jobs, "
                "pass --num-processes 1."
            )
        storage.check_name(self.path)
        storage.make_folder(self.path)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._without_siblings())
            with self.alone("entering"):
                others = cluster.gather(self._running() if self._locks else [])[0]
                for index, count in others:
                    if index == self.shard[0] or count != self.shard[1]:
                        role = f", as shard {index}/{count}" * (count > 1)
                        raise BusyError(
                            f"Another run is using {self.path}{role}. Wait, or pass another "
                            "--workdir."
                        )
                if self._locks:
                    stack.enter_context(self._lock_of(*self.shard))
                parents = {} if config is None else self._claim(config, data, bool(others))
            yield parents

    @contextlib.contextmanager
    def alone(self, task: str) -> Iterator[None]:
        """Of the jobs that share the workdir, one at a time is in the block for this `task`."""
        lock = filelock.FileLock(self.path / f".{task}.lock") if self._locks else None
        with lock or contextlib.nullcontext():
            cluster.barrier(task)
            yield

    @property
    def _locks(self) -> bool:
        return cluster.is_leader() and not self.remote

    def _lock_of(self, index: int, count: int) -> filelock.BaseFileLock:
        name = ".lock" if count == 1 else f".shard-{index}-of-{count}.lock"
        return filelock.FileLock(self.path / name, timeout=0)

    def _running(self) -> list[tuple[int, int]]:
        """The shards whose locks are held. A job that has all splits is the shard 0 of 1."""
        names = storage.names(self.path)
        found = filter(None, (re.fullmatch(r"\.shard-(\d+)-of-(\d+)\.lock", n) for n in names))
        running = []
        for shard in [(0, 1), *sorted((int(match[1]), int(match[2])) for match in found)]:
            try:
                with self._lock_of(*shard):
                    pass
            except filelock.Timeout:
                running.append(shard)
        return running

    @contextlib.contextmanager
    def _without_siblings(self) -> Iterator[None]:
        """Refuses processes of one launch that have not joined, even where locks do not hold.

        Each leaves a mark before it looks for the others', so of any two at least one is refused.
        """
        launch = launcher(os.environ)
        if launch is None or cluster.service():
            yield
            return
        job = f"{launch.job} {self.shard}"
        prefix = f".job-{zlib.crc32(job.encode()):x}-"
        mark = self.path / f"{prefix}{launch.process}"
        storage.write(mark, b"")
        try:
            if any(n.startswith(prefix) for n in storage.names(self.path) - {mark.name}):
                raise UsageError(
                    f"{launch.name} started several processes that have not joined, and they "
                    f"share {self.path}. Give each its own workdir or --shard, or let them join: "
                    "in Python, by calling jax.distributed.initialize() first."
                )
            yield
        finally:
            with contextlib.suppress(OSError):
                mark.unlink()

    def _claim(self, config: ConfigDict, data: str, in_use: bool) -> dict[str, Parent]:
        """A workdir without checkpoints is free to take, unless other shards are using it."""
        keys = json.loads(config.to_json())
        first_keys, first_data = cluster.gather((keys, data))[0]
        if changes := _changes(first_keys, keys, first_data == data, _PATHS):
            raise UsageError(f"The first process differs from this one in:\n{listed(changes)}")
        present, parents = storage.names(self.path), parents_of(config)
        if begun := self.begun():
            folders = self._checkpoint_folders() if parents else ()
            cards = filter(None, map(checkpoints.newest_card, folders))
            parents = parents_of(config, next((c["parents"] for c in cards if "parents" in c), {}))
            self._check(keys, data, parents)
        elif "run.json" not in present:
            for name in ("config.json", "metrics.json", "predictions.csv", "report.html"):
                if name in present:
                    raise UsageError(
                        f"{self.path} has a {name} that is not ours. Pass another --workdir."
                    )
        # In a bucket no lock tells of other shards.
        if in_use or (self.remote and self.shard[1] > 1 and not begun and "config.json" in present):
            same_data = self.read("run.json")["data"] == data
            free = _FREE_KEYS + "|init|teacher" * begun  # which `_check` has compared
            if changes := _changes(self.read("config.json"), keys, same_data, free):
                raise UsageError(
                    f"The other shards in {self.path} differ in:\n{listed(changes)}\n"
                    "Give all the same config, or pass another --workdir."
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
