"""Checkpoints: named arrays in Orbax, and a card of JSON. The only module that knows Orbax."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import orbax.checkpoint.experimental.v1 as ocp
from etils import epath

from iqa_jax.errors import UserError
from iqa_jax.runtime import log

FORMAT = 1

Arrays = Mapping[str, Any]
Card = dict[str, Any]


class DamagedError(UserError):
    pass


def check_format(found: Any, where: object) -> None:
    if not isinstance(found, int) or found > FORMAT:
        raise UserError(
            f"{where} has format {found}, and this version of iqa_jax reads up to {FORMAT}. "
            "Upgrade iqa_jax."
        )


def _absolute(path: epath.Path) -> epath.Path:
    """Orbax takes no relative path."""
    return path if path.is_absolute() else path.resolve()


def digest(arrays: Arrays) -> str:
    total = hashlib.sha256()
    for name in sorted(arrays):
        total.update(name.encode())
        total.update(np.ascontiguousarray(arrays[name]).data)
    return total.hexdigest()


def save(path: epath.Path, card: Card, groups: Mapping[str, Arrays]) -> None:
    """Atomic. Every process calls it."""
    trees = {group: {k: np.asarray(v) for k, v in tree.items()} for group, tree in groups.items()}
    checksums = {group: digest(tree) for group, tree in trees.items()}
    card = {"format": FORMAT, **card, "checksums": checksums}
    # Otherwise a failed save leaves writers waiting for their folders, and the process hangs.
    context = ocp.Context()
    context.asynchronous.create_directories_asynchronously = False
    try:
        with context:
            ocp.save_checkpointables(_absolute(path), trees, overwrite=True, custom_metadata=card)
    except Exception as error:  # TensorStore reports a full disk as a ValueError
        causes = f"{error} {error.__cause__} {error.__context__}"
        full = "No space left" in causes or "quota exceeded" in causes
        reason, remedy = (
            ("the disk is full", "Make room") if full else (f"{error}"[:300], "Mend it")
        )
        raise UserError(
            f"Could not save {path}: {reason}. Earlier checkpoints are whole. {remedy}, and run "
            "the same command to carry on."
        ) from error


def load(path: epath.Path, groups: tuple[str, ...]) -> tuple[Card, dict[str, Arrays]]:
    """Those of `groups` that the checkpoint has, as NumPy arrays: so on any number of devices."""
    try:
        card = json.loads((path / "_CHECKPOINT_METADATA").read_text())["custom_metadata"]
        check_format(card["format"], path)
        stored = ocp.checkpointables_metadata(_absolute(path)).metadata
        wanted = {
            group: {name: np.empty(a.shape, a.dtype) for name, a in stored[group].items()}
            for group in groups
            if group in card["checksums"]
        }
        loaded = ocp.load_checkpointables(_absolute(path), wanted)
        if any(digest(loaded[group]) != card["checksums"][group] for group in wanted):
            raise ValueError("its arrays do not match their checksum")
    except UserError:
        raise
    except Exception as error:  # damage can surface in any of Orbax's layers
        raise DamagedError(f"{path} is damaged ({str(error)[:200]}).") from error
    return card, loaded


def steps(folder: epath.Path) -> list[epath.Path]:
    """The checkpoints in a split's folder of them, the newest first."""
    found = [path for path in folder.iterdir() if path.name.isdecimal()] if folder.exists() else []
    return sorted(found, key=lambda path: -int(path.name))


def whole(folder: epath.Path, groups: tuple[str, ...]) -> Iterator[tuple[Card, dict[str, Arrays]]]:
    """Loads the checkpoints from the newest back, passing over damaged ones with a warning."""
    for path in steps(folder):
        try:
            yield load(path, groups)
        except DamagedError as error:
            log.warning("%s Falling back to the checkpoint before it, if any.", error)


def open_model(location: str, split: int = 0) -> tuple[Card, Arrays]:
    """`location` is a workdir, a split's folder, or one checkpoint.

    A workdir means `split`'s model, or the first split's if it has no such split.
    """
    path = epath.Path(location).expanduser()
    if (path / "_CHECKPOINT_METADATA").exists():
        card, groups = load(path, ("model",))
        return card, groups["model"]
    homes = [path / f"split_{split}", path / "split_0", path]
    folder = next((h / "checkpoints" for h in homes if (h / "checkpoints").exists()), path)
    if not path.is_dir() or not steps(folder):
        raise UserError(
            f"There is no checkpoint in {location}. Give the workdir of a training run, "
            "WORKDIR/split_N, or a shipped model's name: default or fast."
        )
    for card, groups in whole(folder, ("model",)):
        if not card["progress"]["finished"]:
            log.warning(
                "%s is from an unfinished run, at step %d.", folder, card["progress"]["step"]
            )
        return card, groups["model"]
    raise UserError(f"Every checkpoint in {folder} is damaged. Run its training command again.")
