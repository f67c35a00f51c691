"""A whole run: from a config to a workdir of checkpoints, metrics and a report."""

import hashlib
import os
from pathlib import Path

from ml_collections import ConfigDict

from iqa_jax.config import check_config
from iqa_jax.databases.mixture import Mixture, open_databases
from iqa_jax.databases.splits import PARTS, Split
from iqa_jax.evaluation.metrics import Metrics
from iqa_jax.evaluation.report import render_report
from iqa_jax.evaluation.results import Result, measure, predictions_csv, summarize
from iqa_jax.methods.base import Model
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.examiner import Examiner
from iqa_jax.training.loop import Progress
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
    databases = open_databases(config.to_dict())
    mixture = Mixture(list(databases.values()))
    for database in mixture.parts:
        log.info("%s: %d images, scores %s.", database.name, len(database), database.scale)
    if mixture.parts[0].proxy:
        log.warning(mixture.parts[0].proxy)
    splits = mixture.splits(config.splits, config.seed, config.protocol)
    if (config.select == "best" or config.protocol.blind) and len(splits[0].validation) < 2:
        log.warning("There is no validation part to look at. Set protocol.validation, say to 0.1.")
    folder = Workdir(workdir)
    with folder.lock():
        folder.claim(config, mixture.fingerprint)
        trainer = Trainer(config, mixture)
        results: dict[str, list[Result]] = {}
        for index, split in enumerate(splits):
            folder.write(f"split_{index}/images.json", _names(list(databases), mixture, split))
            model, progress = trainer.train(index, split, folder.split(index))
            shown = split._replace(test=split.test[:0]) if config.protocol.blind else split
            for part, section in enumerate(databases):
                if part not in trainer.task.proxies:
                    result = _test(trainer.examiner, model, progress, shown, part, index)
                    results.setdefault(section, []).append(result)
        about = {"method": config.method, "preset": config.preset, "left_out": 0}
        metrics = {key: summarize(databases[key], found, **about) for key, found in results.items()}
        metrics["data"]["others"] = {key: metrics[key] for key in results if key != "data"}
        for key, found in reversed(results.items()) if cluster.is_leader() else ():
            database, home = databases[key], "" if key == "data" else f"{key}/"
            page = render_report(database, found, metrics[key], config.to_dict())
            folder.write(f"{home}predictions.csv", predictions_csv(database, found))
            folder.write(f"{home}report.html", page)
            folder.write(f"{home}metrics.json", metrics[key])
        cluster.barrier("written")
    return metrics["data"]


def _names(sections: list[str], mixture: Mixture, split: Split) -> dict[str, object]:
    """The first database's images in each part; and under their sections' names, the others'."""
    first, *others = (
        {part: db.names[mixture.own_rows(index, getattr(split, part))].tolist() for part in PARTS}
        for index, db in enumerate(mixture.parts)
    )
    return {**first, **dict(zip(sections[1:], others, strict=True))}


def _test(
    examiner: Examiner, model: Model, progress: Progress, split: Split, part: int, index: int
) -> Result:
    """Split `index`'s model on the database with the number `part`."""
    mixture = examiner.database
    database = mixture.parts[part]
    train, validation, test = (mixture.own_rows(part, rows) for rows in split[:3])
    on_validation, on_test = (
        examiner.predict(model, mixture.rows[part][rows]) if len(rows) else None
        for rows in (validation, test)
    )
    about: Metrics = {
        "held_out": split.held_out,
        "train_images": len(train),
        "selected_step": progress.selected_step,
        "validation": measure(database, validation, on_validation),
    }
    found = {"validation": about["validation"], "test": measure(database, test, on_test)}
    figures = [f"{name} SRCC {m['srcc']:.4f}" for name, m in found.items() if m["srcc"] is not None]
    log.info("Split %d, %s: %s", index, database.name, ", ".join(figures) or "trained")
    return Result(test, on_test, about, progress.history)
