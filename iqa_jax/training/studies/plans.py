"""The runs behind a study's table, given the user's databases and changes."""

import collections
import contextlib
import dataclasses
import hashlib
import json
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from ml_collections import ConfigDict

from iqa_jax.config import flatten, load_config
from iqa_jax.databases.database import builders
from iqa_jax.errors import UsageError, check_choice
from iqa_jax.training.studies.files import Recipe, Row, Study, parts_of
from iqa_jax.training.studies.substitution import BACKBONE, check_used, replacements, swapped

# These change no split's result, so a run stays in its folder when they change.
_FREE_KEYS = r"splits|checkpoint_seconds|remat|deterministic|input\.\w+|data\d*\.(path|labels)"


@dataclasses.dataclass(frozen=True)
class Setting:
    """What the user adds to a study."""

    workdir: Path
    paths: Mapping[str, str]  # of the databases at hand; empty for one that downloads itself
    preset: str = ""  # in place of `paper`
    overrides: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    substitutes: Mapping[str, str] = dataclasses.field(default_factory=dict)  # of backbones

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
    distortion: str = ""  # the type that the figures are of, if not of all images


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
    configs = [_row_config(row, setting) for row in study.rows]
    check_used(setting.substitutes, configs)
    free = [c for c, row in zip(configs, study.rows, strict=True) if BACKBONE not in row.recipe.own]
    replaced = (
        replacements(setting.overrides[BACKBONE], free) if BACKBONE in setting.overrides else {}
    )
    runs: dict[tuple[str, int], Run] = {}
    cells = []
    for database in study.databases:
        trained, tested, distortion = parts_of(database)
        for index, row in enumerate(study.rows):
            swaps = {**({} if BACKBONE in row.recipe.own else replaced), **setting.substitutes}
            with _naming(row):
                run = runs.get((trained, index)) or _run(row.recipe, trained, setting, swaps)
            runs[trained, index] = run
            needed = [trained, tested, run.pretraining.config.data.name if run.pretraining else ""]
            lacking = [n for n in dict.fromkeys(needed) if n and setting.path_of(n) is None]
            cells.append(Cell(database, row, run, tested, lacking, distortion))
    return cells


def remarks(study: Study, setting: Setting, cells: Sequence[Cell]) -> list[str]:
    """Sentences on how the user's changes bear on the rows, for the table's notes."""
    changes = [f"the preset {setting.preset} in place of the paper's recipe"] * bool(setting.preset)
    changes += [f"{new} in place of {old}" for old, new in setting.substitutes.items()]
    changes += [f"{key}={value}" for key, value in setting.overrides.items()]
    if not changes:
        return []
    found = [f"Run with {', '.join(changes)}."]
    for key in setting.overrides:
        if names := [row.name for row in study.rows if key in row.recipe.own]:
            found.append(f"These rows keep their own {key}: {'; '.join(names)}.")
    by_run = collections.defaultdict(list)
    for cell in cells[: len(study.rows)]:
        by_run[cell.run.folder].append(cell.row.name)
    alike = [names for names in by_run.values() if len(names) > 1]
    return found + [f"These rows are one and the same run: {'; '.join(names)}." for names in alike]


@contextlib.contextmanager
def _naming(row: Row) -> Iterator[None]:
    try:
        yield
    except UsageError as error:
        raise UsageError(f"In the row '{row.name}': {error}") from error


def _config_name(recipe: Recipe, setting: Setting) -> str:
    return re.sub(r":paper$", f":{setting.preset or 'paper'}", recipe.config)


def _row_config(row: Row, setting: Setting) -> ConfigDict:
    """Before any override."""
    with _naming(row):
        return load_config(_config_name(row.recipe, setting), row.recipe.keys)


def _run(recipe: Recipe, database: str, setting: Setting, swaps: Mapping[str, str]) -> Run:
    """Overrides win over the study's keys but not over a row's own, and leave a pretraining alone.

    `swaps` maps backbones to those that take their place, in a pretraining too.
    """
    name, keys = _config_name(recipe, setting), dict(recipe.keys)
    if not recipe.database:
        keys |= {k: v for k, v in setting.overrides.items() if k not in {*recipe.own, BACKBONE}}
    if fixed := keys.keys() & {"data.name", "data.path"}:
        raise UsageError(f"A study sets {min(fixed)} itself, from its databases and from --data.")
    keys |= {"data.name": database, "data.path": setting.path_of(database) or ""}
    config, before = load_config(name, keys), recipe.pretraining
    keys[BACKBONE] = swapped(config.backbone.name, swaps)
    if before and name != recipe.config and not before.config.endswith(":paper"):
        before = None  # it is for a part that only the paper's network has
    if before and before.unless:
        check_choice("config key", before.unless, values := flatten(config.to_dict()))
        before = None if values[before.unless] else before
    earlier = _run(before, before.database, setting, swaps) if before else None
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
