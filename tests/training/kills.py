"""Kills one run at random moments, and compares its end with a run that was never stopped.

python -m tests.training.kills [COUNT]
"""

import os
import random
import shutil
import sys
import tempfile
import time
from pathlib import Path

from tests.helpers import make_rated, small
from tests.training.processes import finish, started, training, wait_until
from tests.training.test_resuming import outputs

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        home, rng = Path(scratch), random.Random(0)
        os.environ["IQA_JAX_CACHE"] = str(home / "cache")
        keys = small(make_rated(home / "images"), splits=3, epochs=20)
        with started(training(home / "whole", keys)) as process:
            finish(process)
        for made in ("datasets", "features-v2"):
            shutil.rmtree(home / "cache" / made)
        # Saving at every step, most of the run's time is spent inside saves.
        words = training(home / "killed", keys | {"checkpoint_seconds": 0})
        for kill in range(int(sys.argv[1]) if sys.argv[1:] else 20):
            stage = ("Preparing", "Computing", "folder:")[min(kill, 2)]  # a line of the log
            with started(words) as process:
                wait_until(process, lambda stage=stage: f"\n{stage}" in process.errors(), 0.01)
                time.sleep(rng.uniform(0, 0.3) if kill < 2 else rng.uniform(1, 5))
                assert process.is_alive(), "the run ended before it could be killed"
            saved = sorted(f"{p.parts[-3]}/{p.name}" for p in home.glob("killed/*/checkpoints/*"))
            print(f"Kill {kill + 1}, after '{stage}':", *saved[-3:], flush=True)
        with started(training(home / "killed", keys)) as process:
            finish(process)
        assert outputs(home / "killed") == outputs(home / "whole")
        print("metrics.json and predictions.csv are the same, byte for byte.")
