"""A study as its TOML file describes it. docs/studies.md has the format."""

import dataclasses
import importlib
import itertools
import math
import tomllib
from pathlib import Path
from typing import Any

from iqa_jax.config import flatten
from iqa_jax.errors import UsageError, check_choice
from iqa_jax.evaluation.metrics import METRICS

# These are for all rows, or for one.
_SHARED: dict[str, type] = {"config": str, "keys": dict, "pretraining": str}
_TOP: dict[str, type] = {
    **_SHARED,
    **dict.fromkeys(("title", "source", "note", "statistic"), str),
    **dict.fromkeys(("databases", "metrics"), list),
    **dict.fromkeys(("rows", "vary", "pretrainings"), dict),
}
_ROW: dict[str, type] = {**_SHARED, "pretraining_keys": dict, "against": str, "paper": dict}
_PRETRAINING: dict[str, type] = {"config": str, "keys": dict, "database": str, "unless": str}


@dataclasses.dataclass(frozen=True)
class Recipe:
    config: str
    keys: dict[str, Any]  # dotted
    database: str = ""  # only a pretraining has its own
    pretraining: "Recipe | None" = None
    own: frozenset[str] = frozenset()  # the keys that set a row apart, which no override changes
    unless: str = ""  # a pretraining is left out where this key of the row's config is set


@dataclasses.dataclass(frozen=True)
class Row:
    name: str
    recipe: Recipe
    against: str  # the name of the row that it is tested against
    paper: dict[str, list[float]]  # each metric on each of the study's databases, or NaN


@dataclasses.dataclass(frozen=True)
class Study:
    name: str
    title: str
    source: str  # of the paper's figures
    note: str
    databases: list[str]  # each NAME or TRAINED -> TESTED, and perhaps ": DISTORTION"
    metrics: list[str]  # the first is tested and plotted
    statistic: str
    rows: list[Row]

    def paper(self, row: Row, database: str) -> dict[str, float]:
        found = {name: each[self.databases.index(database)] for name, each in row.paper.items()}
        return {name: value for name, value in found.items() if not math.isnan(value)}


def parts_of(database: str) -> tuple[str, str, str]:
    """The database to train on; and if they are named, the one to test on and the distortion."""
    names, _, distortion = database.partition(":")
    trained, _, tested = names.partition("->")
    return trained.strip(), tested.strip(), distortion.strip()


def _tidy(database: str) -> str:
    trained, tested, distortion = parts_of(database)
    return trained + f" -> {tested}" * bool(tested) + f": {distortion}" * bool(distortion)


def shipped_studies() -> dict[str, Path]:
    folder = Path(importlib.import_module("iqa_jax.configs").__path__[0], "studies")
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def read_study(name: str) -> Study:
    """`name` is a shipped study's, or a file's."""
    if not name.lower().endswith(".toml"):
        check_choice("study", name, shipped_studies())
    path = shipped_studies().get(name, Path(name).expanduser())
    try:
        return _study(path, tomllib.loads(path.read_text(encoding="utf-8-sig")))
    except (OSError, ValueError) as error:
        raise UsageError(f"Cannot read the study {path}: {error}") from error


def _study(path: Path, top: dict[str, Any]) -> Study:
    _check("the file", top, _TOP)
    databases, metrics = top.get("databases", []), top.get("metrics", ["srcc", "plcc"])
    databases = [_tidy(str(entry)) for entry in databases]
    if not (databases and metrics) or len(set(databases)) < len(databases):
        raise UsageError('Name each database once, as in databases = ["live"], and some metric.')
    for metric in metrics:
        check_choice("metric", metric, METRICS)
    check_choice("statistic", statistic := top.get("statistic", "mean"), ("mean", "median"))
    rows = [
        row
        for name, table in (top.get("rows") or {"": {}}).items()
        for row in _rows(name, _check(f"row '{name}'", table, _ROW), top, path.parent)
    ]
    rows = [dataclasses.replace(row, against=row.against or rows[0].name) for row in rows]
    for row in rows:
        check_choice("row to test against", row.against, [other.name for other in rows])
        for metric, figures in row.paper.items():
            check_choice("metric of this study", metric, metrics)
            numbers = isinstance(figures, list) and all(type(x) in (int, float) for x in figures)
            if not numbers or len(figures) != len(databases):
                raise UsageError(
                    f"paper.{metric} of '{row.name}' must list a number, or nan, for each database."
                )
    about = top.get("title", path.stem), top.get("source", ""), top.get("note", "")
    return Study(path.stem, *about, databases, metrics, statistic, rows)


def _rows(name: str, own: dict[str, Any], top: dict[str, Any], home: Path) -> list[Row]:
    """One for each combination of the values under `vary`."""
    both, vary = top | own, flatten(top.get("vary", {}))
    if not all(isinstance(values, list) and values for values in vary.values()):
        raise UsageError("Each key under [vary] needs a list of values.")
    if vary and own.keys() & {"paper", "against"}:
        raise UsageError("With [vary], a row is several rows, so it takes no paper or against.")
    config, pretraining, rows = _config(name, both, home), _pretraining(name, both, home), []
    for values in itertools.product(*vary.values()):
        varied = dict(zip(vary, values, strict=True))
        apart = flatten(own.get("keys", {})) | varied
        keys = flatten(top.get("keys", {})) | apart
        label = ", ".join(filter(None, [name, *(f"{k}={v}" for k, v in varied.items())]))
        recipe = Recipe(config, keys, pretraining=pretraining, own=frozenset(apart))
        rows.append(
            Row(label or both["config"], recipe, own.get("against", ""), own.get("paper", {}))
        )
    return rows


def _pretraining(name: str, row: dict[str, Any], home: Path) -> Recipe | None:
    """`row` is a row's table over the file's."""
    if not (chosen := row.get("pretraining")):
        if "pretraining_keys" in row:
            raise UsageError(f"The row '{name}' has pretraining_keys, so it needs a pretraining.")
        return None
    check_choice("pretraining", chosen, row.get("pretrainings", {}))
    table = _check(f"pretraining '{chosen}'", row["pretrainings"][chosen], _PRETRAINING)
    if "database" not in table:
        raise UsageError(f"The pretraining '{chosen}' needs a database.")
    keys = flatten(table.get("keys", {})) | flatten(row.get("pretraining_keys", {}))
    config, unless = _config(chosen, table, home), table.get("unless", "")
    return Recipe(config, keys, table["database"], unless=unless)


def _config(name: str, table: dict[str, Any], home: Path) -> str:
    """A config's file is found from the study's."""
    if "config" not in table:
        raise UsageError(f"Give '{name or 'the study'}' a config, as in config = \"dcq:paper\".")
    is_file = table["config"].partition(":")[0].endswith(".py")
    return str(home.resolve() / table["config"]) if is_file else table["config"]


def _check(where: str, table: Any, kinds: dict[str, type]) -> dict[str, Any]:
    words: dict[type, str] = {str: "text in quotes", list: "a list", dict: "a table"}
    if not isinstance(table, dict):
        raise UsageError(f"Make {where} a table.")
    for key, value in table.items():
        check_choice(f"key in {where},", key, kinds)
        if not isinstance(value, kinds[key]):
            raise UsageError(f"In {where}, {key} must be {words[kinds[key]]}.")
    return table
