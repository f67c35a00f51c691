"""Train the shipped recipes without a database, and test them on it: python -m benchmarks.left_out

Run this where the recipes find their data. It shares their cached features.
"""

import argparse
from pathlib import Path

import numpy as np
from ml_collections import ConfigDict

import iqa_jax
from iqa_jax.databases.database import Database, open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.evaluation.metrics import srcc
from iqa_jax.scoring import shipped
from iqa_jax.training.guarding import add_guard
from iqa_jax.training.parents import Parent

_RATED = ("data", "data2", "data3")


def train_without(name: str, recipe: str, workdir: Path, **parents: Path) -> str:
    config = iqa_jax.load_config(recipe, {"protocol.test": 0})
    config.update({role: str(path) for role, path in parents.items() if config[role]})
    if config.data.name == name:  # the next one then sets the scale
        config.data.update(config.data2)
        name = config.data2.name
    for key, section in config.items():
        if key != "data" and isinstance(section, ConfigDict) and section.get("name") == name:
            section.update(name="", path="")
    iqa_jax.train_and_evaluate(config, workdir)
    return str(workdir)


def models_without(name: str, generation: int, folder: Path) -> dict[str, str]:
    """Where each of a generation's two models is, once it has been trained."""
    suffix, teacher = "-3" * (generation == 3), folder / "default"
    runs = {
        model: train_without(name, f"ridge:{model}{suffix}", folder / model, teacher=teacher)
        for model in ("default", "fast")
    }
    if generation == 2:
        return runs
    guard = train_without(name, "guard", folder / "guard", init=folder / "fast")
    guarded = {model: str(folder / f"{model}-guarded") for model in runs}
    for model, output in guarded.items():
        if not Path(output).exists():
            add_guard(runs[model], guard, output)
    return guarded


def agreement(model: str, database: Database) -> float | None:
    rows, opened = np.arange(len(database)), shipped.open_model(model)
    predicted = Parent("init", model).scores(opened, Mixture([database]), rows, "int8")
    return srcc(predicted, database.labels().mos[rows])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.left_out", description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/left_out"))
    parser.add_argument("--generation", type=int, choices=(2, 3), default=3)
    flags, config = parser.parse_args(), iqa_jax.load_config("ridge")
    for section in _RATED:
        database = open_database(**config[section])
        folder = flags.workdir / f"{flags.generation}-{section}"
        for model, path in models_without(config[section].name, flags.generation, folder).items():
            print(model, database.name, agreement(path, database), flush=True)


if __name__ == "__main__":
    main()
