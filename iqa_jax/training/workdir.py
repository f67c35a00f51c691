"""A run's folder. It belongs to one config and one set of images, and to one run at a time."""

import contextlib
import json
import re
from collections.abc import Iterator
from typing import Any

import filelock
from etils import epath
from ml_collections import ConfigDict

import iqa_jax
from iqa_jax import checkpoints
from iqa_jax.config import flatten, stored_config
from iqa_jax.errors import UsageError, UserError, listed
from iqa_jax.runtime import write_atomically
from iqa_jax.training import cluster

# These change no result. The paths may move, because the images and labels are compared.
_FREE_KEYS = r"checkpoint_seconds|remat|data\d*\.(path|labels)"


class Workdir:
    def __init__(self, path: Any):
        self.path = epath.Path(path).expanduser()
        self.remote = "://" in str(self.path)

    def split(self, index: int) -> epath.Path:
        return self.path / f"split_{index}"

    def write(self, name: str, content: Any) -> None:
        """Text, or anything else as JSON. Only one process writes."""
        if cluster.is_leader():
            text = content if isinstance(content, str) else json.dumps(content, indent=1) + "\n"
            (self.path / name).parent.mkdir(parents=True, exist_ok=True)
            write_atomically(self.path / name, text)

    def read(self, name: str) -> Any:
        try:
            return json.loads((self.path / name).read_text())
        except (OSError, ValueError) as error:
            raise UserError(
                f"Cannot read {self.path / name} ({error}). Give the workdir of a training run."
            ) from error

    @contextlib.contextmanager
    def lock(self) -> Iterator[None]:
        """The system frees the lock however the run ends. Object stores have no such lock."""
        self.path.mkdir(parents=True, exist_ok=True)
        with contextlib.ExitStack() as stack:
            busy = False
            if cluster.is_leader() and not self.remote:
                try:
                    stack.enter_context(filelock.FileLock(self.path / ".lock", timeout=0))
                except filelock.Timeout:
                    busy = True
            if cluster.anyone(busy)[0]:
                raise UserError(
                    f"Another run is using {self.path}. Wait, or pass another --workdir."
                )
            yield

    def claim(self, config: ConfigDict, data: str) -> None:
        """`data` is the database's fingerprint. A workdir without checkpoints is free to take."""
        if any(checkpoints.steps(split / "checkpoints") for split in self.path.glob("split_*")):
            self._check(config, data)
        elif not (self.path / "run.json").exists():
            for name in ("config.json", "metrics.json", "predictions.csv", "report.html"):
                if (self.path / name).exists():
                    raise UsageError(
                        f"{self.path} has a {name} that is not ours. Pass another --workdir."
                    )
        cluster.barrier("checked")
        run = {"format": checkpoints.FORMAT, "version": iqa_jax.__version__, "data": data}
        self.write("run.json", run)
        self.write("config.json", config.to_dict())

    def _check(self, config: ConfigDict, data: str) -> None:
        run = self.read("run.json")
        checkpoints.check_format(run.get("format"), self.path)
        both = self.read("config.json"), json.loads(config.to_json())
        old, new = (flatten(stored_config(keys).to_dict()) for keys in both)
        free = _FREE_KEYS + "|splits" * (new["splits"] >= old["splits"])
        changes = [
            f"{key}: {old.get(key)!r} there, {new.get(key)!r} now"
            for key in sorted(old.keys() | new.keys())
            if old.get(key) != new.get(key) and not re.fullmatch(free, key)
        ]
        if run["data"] != data:
            changes.append("the images or their labels")
        if changes:
            raise UsageError(
                f"{self.path} holds a run that differs in:\n{listed(changes)}\n"
                "Pass another --workdir, or delete this one."
            )
