"""Do about 100 ratings improve a model for images of a kind that it has not seen?

The shipped models have seen both databases. So the model to start from is their recipe, trained
on the other database alone. Run this where the recipe finds its data.
"""

import argparse
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import iqa_jax
from iqa_jax.evaluation.text import table

# Half of a database is tested. This share is set aside too, to leave about 100 images to train on.
_SET_ASIDE = {"live_challenge": 0.414, "sjtu_iqsd": 0.38}


def _database(name: str) -> dict[str, Any]:
    return {"data.name": name, "data.path": f"data/{name}", "data2.name": ""}


def compare(preset: str, source: str, target: str, folder: Path) -> list[list[str]]:
    ladders = {} if source == "live_challenge" else {"data3.name": ""}  # made of its photos
    recipe = iqa_jax.load_config(
        f"blend:{preset}", _database(source) | ladders | {"protocol.test": 0}
    )
    iqa_jax.train_and_evaluate(recipe, start := folder / source)
    shared = {"splits": 10, "protocol.test": 0.5, "protocol.validation": _SET_ASIDE[target]}
    shared["validate_epochs"] = 1000
    models: dict[str, tuple[str, dict[str, Any]]] = {
        "as it was": (
            f"adapt:{preset}-1",
            {"init": str(start), "max_steps": 1, "optimizer.learning_rate": 0},
        ),
        "from nothing": (f"blend:{preset}", {"data3.name": "", "max_steps": 200}),
        "adapted": (f"adapt:{preset}-1", {"init": str(start)}),
    }
    rows = []
    for name, (config_name, keys) in models.items():
        config = iqa_jax.load_config(config_name, _database(target) | shared | keys)
        metrics = iqa_jax.train_and_evaluate(config, folder / f"{target} {name}")
        images = np.mean([split["train_images"] for split in metrics["splits"]])
        figures = [f"{metrics[k]:.3f} ± {metrics['std'][k]:.3f}" for k in ("srcc", "rmse")]
        rows.append([target, f"{images:.0f}", name, *figures])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.adapting", description=__doc__)
    parser.add_argument("--preset", choices=("default", "fast"), default="default")
    preset, (first, second) = parser.parse_args().preset, _SET_ASIDE
    with tempfile.TemporaryDirectory() as folder:
        rows = compare(preset, first, second, Path(folder))
        rows += compare(preset, second, first, Path(folder))
    print(table([["database", "training images", "model", "SRCC", "RMSE"], *rows]))


if __name__ == "__main__":
    main()
