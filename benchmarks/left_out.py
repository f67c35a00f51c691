"""Train `ridge` without a database, and test it on that: python -m benchmarks.left_out

Run this where the recipes find their data. It shares their cached features.
"""

import argparse
from pathlib import Path

import numpy as np

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.databases.mixture import Mixture
from iqa_jax.evaluation.metrics import srcc
from iqa_jax.images.preprocessing import Preprocessing
from iqa_jax.methods.pooling import merge_views
from iqa_jax.scoring import shipped
from iqa_jax.scoring.inference import CompiledHead
from iqa_jax.scoring.scorer import restore
from iqa_jax.training.features import HeldFeatures

_RATED = ("data", "data2", "data3")


def without(section: str, preset: str, folder: Path) -> tuple[str, float | None]:
    config = iqa_jax.load_config(f"ridge:{preset}", {"protocol.test": 0})
    database, workdir = open_database(**config[section]), folder / f"{preset}-{section}"
    if section == "data":
        config.data.update(config.data2)
    config["data2" if section == "data" else section].name = ""
    config.teacher = config.teacher and str(folder / f"default-{section}")
    iqa_jax.train_and_evaluate(config, workdir)
    model = restore(*shipped.open_model(str(workdir)), config.precision)
    features = HeldFeatures(Mixture([database]), Preprocessing(**config.views), merge_views)(model)
    predicted = np.asarray(CompiledHead(model)(features, batch_size=32).mos)
    return database.name, srcc(predicted, database.labels().mos[: len(database)])


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.left_out", description=__doc__)
    parser.add_argument("--workdir", type=Path, default=Path("runs/left_out"))
    folder = parser.parse_args().workdir
    for section in _RATED:
        for preset in ("default", "fast"):
            print(preset, *without(section, preset, folder), flush=True)


if __name__ == "__main__":
    main()
