"""How often `--interval` covers LIVE Challenge's MOS: python -m benchmarks.intervals DIR

For each of five splits, a fifth of the contents is put aside. `gcn_mapper` trains on the rest in
folds, as a user's own folder, and its final model then scores what was put aside. `adapt` would
be refused, since the shipped models have seen these images.
"""

import argparse
import csv
import tempfile
from pathlib import Path

import numpy as np

import iqa_jax
from iqa_jax.databases.database import open_database
from iqa_jax.databases.splits import random_split


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="ChallengeDB_release, unpacked")
    parser.add_argument("--level", type=float, default=0.9)
    parser.add_argument("--keys", nargs="+", default=[], metavar="KEY=VALUE", help="of the config")
    arguments = parser.parse_args()
    database, photos = (
        open_database("live_challenge", path=arguments.folder),
        arguments.folder / "Images",
    )
    truth, coverages = database.column("score"), []
    for index in range(5):
        split = random_split(database.contents, 0, index, test=0.2, validation=0)
        with tempfile.TemporaryDirectory() as scratch:
            with (table := Path(scratch, "labels.csv")).open("w", newline="") as file:
                rows = zip(database.names[split.train], truth[split.train], strict=True)
                csv.writer(file).writerows([("image", "mos"), *rows])
            keys = {"data.path": photos, "data.labels": table, "data.scale": "0,100"}
            keys |= {"data.name": "folder", "protocol.name": "kfold"}
            keys |= dict(pair.split("=", 1) for pair in arguments.keys)
            config = iqa_jax.load_config("gcn_mapper", keys)
            iqa_jax.train_and_evaluate(config, run := Path(scratch, "run"))
            scorer = iqa_jax.load(run, interval=arguments.level)
            scores = scorer.score([photos / name for name in database.names[split.test]])
        low, high = np.array([(score.low, score.high) for score in scores]).T
        coverages.append(np.mean((low <= truth[split.test]) & (truth[split.test] <= high)))
        print(
            f"Split {index}: {coverages[-1]:.1%} of {len(scores)}, width {np.mean(high - low):.1f}"
        )
    print(f"Mean coverage: {np.mean(coverages):.1%}")


if __name__ == "__main__":
    main()
