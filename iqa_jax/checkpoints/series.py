"""A split's folder of checkpoints, each named by its step."""

import contextlib
import functools
import json
import re
import uuid
from collections.abc import Collection

from etils import epath

from iqa_jax.checkpoints import storage
from iqa_jax.checkpoints.single import CARD, Arrays, Card, DamagedError, check_format, load
from iqa_jax.errors import UserError
from iqa_jax.runtime import log

FINAL = "final"  # the folder of a k-fold run's last model
HELD_OUT = "held_out.json"


def steps(folder: epath.Path) -> list[epath.Path]:
    """The newest first."""
    found = filter(str.isdecimal, storage.names(folder))
    return [folder / name for name in sorted(found, key=int, reverse=True)]


def newest(
    folder: epath.Path, groups: tuple[str, ...]
) -> tuple[tuple[Card, dict[str, Arrays]] | None, list[epath.Path]]:
    """The newest whole checkpoint, if any, and the damaged ones after it. It changes no file.

    One that cannot be read, but may be whole, is an error.
    """
    damaged: list[epath.Path] = []
    for path in steps(folder):
        try:
            return load(path, groups), damaged
        except DamagedError as error:
            log.warning("%s Falling back to the checkpoint before it, if any.", error)
            damaged.append(path)
    return None, damaged


def newest_card(folder: epath.Path) -> Card | None:
    """That of the newest checkpoint, unless it is damaged. No array is read."""
    for path in steps(folder)[:1]:
        with contextlib.suppress(DamagedError):
            return load(path, ())[0]
    return None


def finished(folder: epath.Path) -> tuple[Card, Arrays] | None:
    """The newest checkpoint's model, if that is whole and training has ended."""
    if (card := newest_card(folder)) and card["progress"]["finished"]:
        with contextlib.suppress(DamagedError):
            return card, load(folder / str(card["progress"]["step"]), ("model",))[1]["model"]
    return None


def set_aside(path: epath.Path) -> None:
    """Gives a damaged checkpoint a name that nothing reads, overwrites or prunes."""

    def move() -> epath.Path:
        return path.rename(path.with_name(f"damaged-{path.name}-{uuid.uuid4().hex[:6]}"))

    log.warning("Keeping it as %s", storage.patiently(f"set {path} aside", move))


def prune(folder: epath.Path, keep: Collection[int]) -> None:
    """Deletes half-written checkpoints, and those before the newest of `keep` but not in it.

    What it cannot delete it leaves for the next time, with a warning.
    """
    try:
        for name in sorted(storage.names(folder)):
            ours = re.fullmatch(r"(\d+)(\.orbax-checkpoint-tmp.*)?", name)
            if ours and (ours[2] or (int(name) < max(keep) and int(name) not in keep)):
                delete = functools.partial((folder / name).rmtree, missing_ok=True)
                storage.patiently(f"delete {folder / name}", delete)
    except storage.StorageError as error:
        why = storage.reason(error)
        log.warning("Leaving older checkpoints in %s: %s", folder, why)


def open_model(location: str, split: int = 0, final: bool = True) -> tuple[Card, Arrays]:
    """`location` is a workdir, a split's folder, or one checkpoint.

    A workdir means `split`'s model, or the first split's if it has no such split. With `final`,
    that of a run in folds means the model that was trained on all of them.
    """
    path = epath.Path(location).expanduser()
    if CARD in storage.names(path):
        card, groups = load(path, ("model",))
        return card, groups["model"]
    folder = _checkpoints_in(path, split, final)
    found, damaged = newest(folder, ("model",))
    if found is None:
        raise UserError(
            f"Every checkpoint in {folder} is damaged. Run its training command again."
            if damaged
            else f"There is no checkpoint in {location}. Give the workdir of a training run, "
            "WORKDIR/split_N, or a shipped model's name: default or fast."
        )
    card, groups = found
    if not card["progress"]["finished"]:
        log.warning("%s is from an unfinished run, at step %d.", folder, card["progress"]["step"])
    elif final and folder == path / f"split_{split}/checkpoints" and _in_folds(card):
        log.warning("%s has no final model yet, so this is a fold's. Finish its training.", path)
    return _with_held_out(card, folder.parent), groups["model"]


def peek(location: str) -> tuple[epath.Path, Card] | None:
    """The checkpoint and the card that `open_model` would give, read without starting JAX.

    None unless that is certain: where `open_model` might warn, fail, or fall back to another.
    """
    path, folder = epath.Path(location).expanduser(), None
    if CARD not in storage.names(path):
        folder = _checkpoints_in(path, 0, final=True)
        if len(found := steps(folder)) != 1:
            return None
        path = found[0]
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError):
        card = json.loads((path / CARD).read_bytes())["custom_metadata"]
        check_format(card["format"], path)
        if folder is None:
            return path, card
        if card["progress"]["finished"] and (folder.parent.name == FINAL or not _in_folds(card)):
            return path, _with_held_out(card, folder.parent)
    return None


def _checkpoints_in(path: epath.Path, split: int, final: bool) -> epath.Path:
    homes = [*[path / FINAL] * final, path / f"split_{split}", path / "split_0", path]
    return next((h / "checkpoints" for h in homes if "checkpoints" in storage.names(h)), path)


def _in_folds(card: Card) -> bool:
    return card["config"]["protocol"]["name"] == "kfold"


def _with_held_out(card: Card, home: epath.Path) -> Card:
    """A split is tested after its model is saved, so its errors are in a file beside that."""
    if HELD_OUT not in storage.names(home):
        return card
    content = storage.patiently(f"read {home / HELD_OUT}", (home / HELD_OUT).read_bytes)
    with contextlib.suppress(ValueError, LookupError, TypeError):  # training writes it again
        if (held_out := json.loads(content))["model"] == card["checksums"]["model"]:
            return {**card, "held_out": held_out}
    return card
