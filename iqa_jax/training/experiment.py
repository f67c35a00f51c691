"""A whole run: from a config to a workdir of checkpoints, metrics and a report."""

import contextlib
import functools
import glob
import hashlib
import json
import os
import sys
from pathlib import Path
from typing import Any

import numpy as np
from ml_collections import ConfigDict

from iqa_jax import checkpoints
from iqa_jax.checkpoints.migrations import as_begun, stored_config
from iqa_jax.config import check_config
from iqa_jax.databases.database import Database
from iqa_jax.databases.mixture import Mixture, open_databases
from iqa_jax.databases.splits import PARTS, Split
from iqa_jax.devices import make_deterministic
from iqa_jax.errors import UsageError, UserError
from iqa_jax.evaluation.metrics import Metrics, srcc
from iqa_jax.evaluation.report import render_report
from iqa_jax.evaluation.results import Result, measure, predictions_csv, summarize
from iqa_jax.models.base import Model
from iqa_jax.models.prediction import Prediction
from iqa_jax.runtime import log
from iqa_jax.training import cluster
from iqa_jax.training.evaluator import Evaluator
from iqa_jax.training.held_out import SplitRecord, errors_of, held_out_in_folds
from iqa_jax.training.loop import Progress
from iqa_jax.training.trainer import Trainer
from iqa_jax.training.workdir import Workdir


def default_workdir(config: ConfigDict) -> Path:
    """That of a run with the same config, so that the same command resumes and more splits add."""
    name, root = f"{config.method}-{config.data.name.replace('/', '-')}", Path("runs")
    begun: dict[Path, int] = {}
    # An earlier release had fewer keys, so it gave the same command another name.
    for path in sorted(root.glob(glob.escape(name) + "-" + "[0-9a-f]" * 6)):
        with contextlib.suppress(UserError):  # another run's damage is no concern of this one
            if stored := _begun_with(Workdir(path)):
                theirs = stored_config(stored).to_dict()
                ours = json.loads(as_begun(config, stored)[0].to_json())
                ours |= {key: theirs[key] for key in ("splits", "deterministic", "input")}
                same = stored_config(ours).to_dict() == theirs
                begun[path] = stored["splits"] if same else sys.maxsize
    if fitting := [path for path, splits in begun.items() if splits <= config.splits]:
        return max(fitting, key=begun.__getitem__)
    tag = hashlib.sha256(config.to_json(sort_keys=True).encode()).hexdigest()
    while root / f"{name}-{tag[:6]}" in begun:  # it has grown to more splits
        tag = hashlib.sha256(tag.encode()).hexdigest()
    return root / f"{name}-{tag[:6]}"


def _begun_with(folder: Workdir) -> dict[str, Any] | None:
    """The config of the run that a workdir holds, if any."""
    return folder.read("config.json") if folder.begun() else None


def _settled(config: ConfigDict, folder: Workdir) -> ConfigDict:
    """The config to run with: a run keeps the preset that it began with."""
    config, kept = as_begun(config, _begun_with(folder) or config.to_dict())
    if kept:
        log.warning(
            "%s began with an earlier form of this preset, and keeps %s. For today's, pass "
            "another --workdir.",
            folder.path,
            ", ".join(f"{key}={value}" for key, value in kept.items()),
        )
    check_config(config)
    return config


def train_and_evaluate(
    config: ConfigDict, workdir: str | os.PathLike[str], *, shard: tuple[int, int] = (0, 1)
) -> Metrics:
    """Trains and tests a model on each split, resuming whatever the workdir holds.

    Args:
        config: From `load_config`, or from `iqa_jax.configs.base_config`.
        workdir: The folder for the checkpoints, the metrics and the report.
        shard: `(I, N)` takes every Nth split from the Ith, counting from 0. The N jobs share the
            workdir, and the one that ends last writes the results.

    Returns:
        The content of the workdir's `metrics.json`; empty while other shards have splits to do.
    """
    folder = Workdir(workdir, shard)
    config = _settled(config, folder)
    if config.deterministic:
        make_deterministic()
    databases = open_databases(config.to_dict())
    mixture = Mixture(list(databases.values()))
    for database in mixture.parts:
        log.info("%s: %d images, scores %s.", database.name, len(database), database.scale)
    if mixture.parts[0].proxy:
        log.warning(mixture.parts[0].proxy)
    splits = mixture.splits(config.splits, config.seed, config.protocol)
    if config.select == "best" or config.protocol.blind:
        _check_validation(mixture.parts[0].contents[mixture.own_rows(0, splits[0].validation)])
    final = splits.pop() if config.protocol.name == "kfold" else None
    if final is not None and folder.remote and shard[1] > 1:
        raise UsageError(
            "In a bucket, two shards might both train kfold's final model. Leave out --shard, or "
            "put the workdir on a shared file system."
        )
    with folder.lock(config, mixture.fingerprint) as parents:
        begun = folder.path if checkpoints.steps(folder.split(0) / "checkpoints") else None
        trainer, sections = Trainer(config, mixture, begun, parents), list(databases)

        @functools.cache
        def run(index: int) -> dict[int, Result]:
            folder.write(f"split_{index}/images.json", _names(sections, mixture, splits[index]))
            return _run_split(trainer, folder, index, splits[index])

        every = range(len(splits))
        for index in (own := every[shard[0] :: shard[1]]):
            run(index)
        # Each job looks after its own splits are done, so the last one finds all done.
        lacking = cluster.gather([i for i in every if i not in own and not folder.tested(i)])[0]
        if lacking:
            left = ", ".join(map(str, lacking))
            log.info("This shard is done. The last one writes the results. Splits to do: %s", left)
            return {}
        with folder.alone("results"):  # the others' models are restored, and tested here again
            return _conclude(trainer, folder, databases, list(map(run, every)), final)


def _conclude(
    trainer: Trainer,
    folder: Workdir,
    databases: dict[str, Database],
    by_split: list[dict[int, Result]],
    final: Split | None,
) -> Metrics:
    """Trains the `final` model of a run in folds, and writes the results."""
    config, sections = trainer.config, list(databases)
    results = {sections[part]: [split[part] for split in by_split] for part in by_split[0]}
    about = {"method": config.method, "preset": config.preset, "left_out": 0}
    about["logistic"] = config.protocol.logistic
    metrics = {key: summarize(databases[key], found, **about) for key, found in results.items()}
    metrics["data"]["others"] = {key: metrics[key] for key in results if key != "data"}
    if final is not None:
        log.info("Training the final model, on the images of all folds.")
        folder.write(f"{checkpoints.FINAL}/images.json", _names(sections, trainer.database, final))
        held_out = held_out_in_folds(databases["data"], results["data"], metrics["data"])
        trainer.train(len(by_split), final, folder.path / checkpoints.FINAL, held_out=held_out)
    for key, found in reversed(results.items()) if cluster.is_leader() else ():
        database, home = databases[key], "" if key == "data" else f"{key}/"
        page = render_report(database, found, metrics[key], config.to_dict())
        folder.write(f"{home}predictions.csv", predictions_csv(database, found))
        folder.write(f"{home}report.html", page)
        folder.write(f"{home}metrics.json", metrics[key])
    cluster.barrier("written")
    return metrics["data"]


def _run_split(trainer: Trainer, folder: Workdir, index: int, split: Split) -> dict[int, Result]:
    """Trains a split's model, and tests it on each database with human scores, by its number."""
    mixture, protocol = trainer.database, trainer.config.protocol
    model, progress = trainer.train(index, split, folder.split(index))
    shown = split._replace(test=split.test[:0]) if protocol.blind else split
    record = SplitRecord(folder, index)
    baseline = (
        record.baseline(lambda: trainer.baseline(index, shown)) if trainer.config.init else None
    )
    results = {}
    for part, database in enumerate(mixture.parts):
        if part not in trainer.task.proxies:
            results[part] = _test(
                trainer.evaluator, model, progress, shown, part, protocol.logistic
            )
            _announce(index, database, results[part])
            if baseline is not None and len(results[part].rows):
                results[part].baseline = Prediction(baseline[mixture.part_of[shown.test] == part])
    record.write(errors_of(mixture.parts[0], results[0]), baseline)
    return results


def _check_validation(contents: np.ndarray) -> None:
    if len(contents) < 2:
        log.warning("There is no validation part to look at. Set protocol.validation, say to 0.1.")
    elif (count := len(set(contents))) < 3:
        log.warning(
            "The validation part shows only %d of the contents, so what it picks is partly "
            "chance. Raise protocol.validation, or set select=last.",
            count,
        )


def _names(sections: list[str], mixture: Mixture, split: Split) -> dict[str, object]:
    """The first database's images in each part; and under their sections' names, the others'."""
    first, *others = (
        {part: db.names[mixture.own_rows(index, getattr(split, part))].tolist() for part in PARTS}
        for index, db in enumerate(mixture.parts)
    )
    return {**first, **dict(zip(sections[1:], others, strict=True))}


def _test(
    evaluator: Evaluator, model: Model, progress: Progress, split: Split, part: int, logistic: int
) -> Result:
    """A split's model on the database with the number `part`."""
    mixture = evaluator.database
    database = mixture.parts[part]
    train, validation, test = (mixture.own_rows(part, rows) for rows in split[:3])
    on_validation, on_test = (
        evaluator.predict(model, mixture.rows[part][rows]) if len(rows) else None
        for rows in (validation, test)
    )
    about: Metrics = {
        "held_out": split.held_out,
        "train_images": len(train),
        "selected_step": progress.selected_step,
        "validation": measure(database, validation, on_validation, logistic),
    }
    return Result(test, on_test, about, progress.history)


def _announce(index: int, database: Database, result: Result) -> None:
    test = result.prediction and srcc(result.prediction.mos, database.labels().mos[result.rows])
    found = {"validation": result.about["validation"]["srcc"], "test": test}
    figures = [f"{name} SRCC {value:.4f}" for name, value in found.items() if value is not None]
    log.info("Split %d, %s: %s", index, database.name, ", ".join(figures) or "trained")
