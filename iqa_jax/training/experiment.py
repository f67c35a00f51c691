"""A whole run: from a config to a workdir of checkpoints, metrics and a report."""

import hashlib
import os
from pathlib import Path

from ml_collections import ConfigDict

from iqa_jax.config import check_config
from iqa_jax.data.database import open_database
from iqa_jax.data.splits import PARTS, Split, make_splits
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.report import render_report
from iqa_jax.evaluation.results import Result, measure, predictions_csv, summarize
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.trainer import Trainer
from iqa_jax.training.workdir import Workdir


def default_workdir(config: ConfigDict) -> Path:
    """The same for the same config, so that the same command resumes."""
    tag = hashlib.sha256(config.to_json(sort_keys=True).encode()).hexdigest()[:6]
    return Path("runs", f"{config.method}-{config.data.name.replace('/', '-')}-{tag}")


def train_and_evaluate(config: ConfigDict, workdir: str | os.PathLike[str]) -> Metrics:
    """Trains and tests a model on each split, resuming what `workdir` holds.

    Returns the content of metrics.json.
    """
    check_config(config)
    database = open_database(**config.data)
    log.info("%s: %d images, scores %s.", database.name, len(database), database.scale)
    if database.proxy:
        log.warning(database.proxy)
    splits = make_splits(database, config.splits, config.seed, config.protocol)
    if (config.select == "best" or config.protocol.blind) and len(splits[0].validation) < 2:
        log.warning("There is no validation part to look at. Set protocol.validation, say to 0.1.")
    folder = Workdir(workdir)
    with folder.lock():
        folder.claim(config, database.fingerprint)
        trainer = Trainer(config, database)
        results = [_run_split(trainer, folder, *numbered) for numbered in enumerate(splits)]
        about = {"method": config.method, "preset": config.preset, "left_out": 0}
        metrics = summarize(database, results, **about)
        if cluster.is_leader():
            folder.write("predictions.csv", predictions_csv(database, results))
            folder.write("report.html", render_report(database, results, metrics, config.to_dict()))
            folder.write("metrics.json", metrics)
        cluster.barrier("written")
    return metrics


def _run_split(trainer: Trainer, folder: Workdir, index: int, split: Split) -> Result:
    database = trainer.database
    names = {part: database.names[getattr(split, part)].tolist() for part in PARTS}
    folder.write(f"split_{index}/images.json", names)
    model, progress = trainer.train(index, split, folder.split(index))
    test = split.test[:0] if trainer.config.protocol.blind else split.test
    on_validation, on_test = (
        trainer.predict(model, rows) if len(rows) else None for rows in (split.validation, test)
    )
    about: Metrics = {
        "held_out": split.held_out,
        "train_images": len(split.train),
        "selected_step": progress.selected_step,
        "validation": measure(database, split.validation, on_validation),
    }
    found = {"validation": about["validation"], "test": measure(database, test, on_test)}
    figures = [f"{part} SRCC {m['srcc']:.4f}" for part, m in found.items() if m["srcc"] is not None]
    log.info("Split %d: %s", index, ", ".join(figures) or "trained")
    return Result(test, on_test, about, progress.history)
