"""The runs behind a study's table, given the user's databases and changes."""

import dataclasses
import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from iqa_jax.config import load_config
from iqa_jax.databases.database import builders
from iqa_jax.errors import UsageError, check_choice
from iqa_jax.training.studies.files import Recipe, Row, Study

# These change no split's result, so a run stays in its folder when they change.
_FREE_KEYS = r"splits|checkpoint_seconds|remat|data\d*\.(path|labels)"


@dataclasses.dataclass(frozen=True)
class Setting:
    """What the user adds to a study."""

    workdir: Path
    paths: Mapping[str, str]  # of the databases at hand; empty for one that downloads itself
    preset: str = ""  # in place of `paper`
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)

    def path_of(self, database: str) -> str | None:
        """None if the user lacks it. A path given without a variant serves every variant."""
        _check_database(database)
        name = database.partition("/")[0]
        if "path" not in builders()[name].OPTIONS:  # it is made on the spot
            return ""
        return self.paths.get(database, self.paths.get(name))


@dataclasses.dataclass(frozen=True)
class Run:
    name: str  # of its config, with the preset
    config: ConfigDict
    folder: Path  # the same for the same recipe and database, in whichever study
    pretraining: "Run | None"


@dataclasses.dataclass(frozen=True)
class Cell:
    """One line of the table."""

    database: str  # as the study writes it
    row: Row
    run: Run
    tested: str  # the other database, if it is not tested on its own
    lacking: list[str]  # the databases that it needs and the user lacks


def find_paths(entries: Sequence[str]) -> dict[str, str]:
    """Each entry is NAME=PATH, the NAME of an open database, or a folder of folders so named."""
    paths: dict[str, str] = {}
    for entry in entries:
        name, _, path = entry.partition("=")
        root = Path(entry).expanduser()
        if name.partition("/")[0] not in builders() and root.is_dir():
            found = {known: str(root / known) for known in builders() if (root / known).exists()}
            if not found:
                raise UsageError(
                    f"Nothing in {root} is named after a database. Write --data NAME={root}; "
                    "`iqa-jax datasets` lists the names."
                )
            paths = found | paths
            continue
        _check_database(name)
        if path and not Path(path).expanduser().exists():
            raise UsageError(f"{path} does not exist. Check the path after --data {name}=.")
        paths[name] = path
    return {name: path and str(Path(path).expanduser().resolve()) for name, path in paths.items()}


def plan(study: Study, setting: Setting) -> list[Cell]:
    """Every config is loaded here, so a misspelt key stops the study before any work."""
    cells = []
    for database in study.databases:
        trained, _, tested = database.partition(" -> ")
        for row in study.rows:
            try:
                run = _run(row.recipe, trained, setting)
            except UsageError as error:
                raise UsageError(f"In the row '{row.name}': {error}") from error
            needed = [trained, tested, run.pretraining.config.data.name if run.pretraining else ""]
            lacking = [n for n in dict.fromkeys(needed) if n and setting.path_of(n) is None]
            cells.append(Cell(database, row, run, tested, lacking))
    return cells


def _run(recipe: Recipe, database: str, setting: Setting) -> Run:
    """The user's overrides win over the study's keys, and leave a pretraining alone."""
    name = re.sub(r":paper$", f":{setting.preset or 'paper'}", recipe.config)
    keys = {**recipe.keys, **({} if recipe.database else setting.overrides)}
    if fixed := keys.keys() & {"data.name", "data.path"}:
        raise UsageError(f"A study sets {min(fixed)} itself, from its databases and from --data.")
    keys |= {"data.name": database, "data.path": setting.path_of(database) or ""}
    before = recipe.pretraining
    if before and name != recipe.config and not before.config.endswith(":paper"):
        before = None  # it is for a part that only the paper's network has
    earlier = _run(before, before.database, setting) if before else None
    config = load_config(name, keys | ({"init": earlier.folder.resolve()} if earlier else {}))
    usual = load_config(name)
    changed = {
        k: config[k] for k in keys if config[k] != usual[k] and not re.fullmatch(_FREE_KEYS, k)
    }
    identity = [
        Path(name).name.partition(":")[0],
        usual.preset,
        changed,
        earlier and earlier.folder.name,
    ]
    tag = hashlib.sha256(json.dumps(identity, sort_keys=True).encode()).hexdigest()[:8]
    folder = setting.workdir / "runs" / f"{config.method}-{database.replace('/', '-')}-{tag}"
    return Run(Path(name).name, config, folder, earlier)


def _check_database(database: str) -> None:
    name, _, variant = database.partition("/")
    check_choice("database", name, builders())
    if variant:
        variants = [config.name for config in builders()[name].BUILDER_CONFIGS]
        check_choice(f"variant of {name}", variant, variants)
