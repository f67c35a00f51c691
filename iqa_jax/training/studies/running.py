"""Carry out a study's runs, and keep each outcome in a small file beside its run."""

import functools
import itertools
import json
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import filelock
import jax

from iqa_jax.checkpoints.migrations import as_begun, stored_config
from iqa_jax.databases.database import Database, open_database
from iqa_jax.databases.mixture import open_databases
from iqa_jax.errors import UserError
from iqa_jax.evaluation.checkpoint import evaluate_scorers, split_folders
from iqa_jax.evaluation.metrics import METRICS, Metrics
from iqa_jax.evaluation.study_table import Line
from iqa_jax.runtime import log, write_atomically
from iqa_jax.scoring.scorer import load
from iqa_jax.training.experiment import train_and_evaluate
from iqa_jax.training.studies.files import Study
from iqa_jax.training.studies.plans import Cell, Run, Setting
from iqa_jax.training.workdir import BusyError

Shard = tuple[int, int]

FORMAT = 2  # it adds each distortion's figures, and a blind run's validation figures
_KEPT = (*METRICS, "images", "train_images", "test_digest", "by_distortion")  # of each split
_WHOLE = 0, 1
_PAUSE_SECONDS = 30
_BLIND = "These figures are on the validation parts, since protocol.blind hides the test parts."


def share(cells: Sequence[Cell], index: int, count: int) -> dict[Path, Shard]:
    """Deals the splits of all runs out in turn. Returns a job's shard of each run that it has."""
    shards, dealt = {}, 0
    for folder, run in {c.run.folder: c.run for c in cells if not c.lacking}.items():
        protocol = run.config.protocol
        splits = protocol.folds if protocol.name == "kfold" else run.config.splits
        if protocol.name == "leave_one_distortion_out":  # only the database knows how many
            splits = count
        if (first := (index - dealt) % count) < splits:
            shards[folder] = first, min(count, splits)
        dealt += splits
    return shards


def carry_out(
    cells: Sequence[Cell], setting: Setting, shards: Mapping[Path, Shard] | None = None
) -> int:
    """A cell that fails does not stop the others. Returns how many did.

    Of a run that `shards` divides, the job that ends last records the outcome, and tests it.
    """
    failures, left_to_others = 0, set()
    for number, cell in enumerate(cells, 1):
        if (folder := cell.run.folder) in left_to_others:
            continue
        log.info("[%d/%d] %s, %s", number, len(cells), cell.database, cell.row.name)
        try:
            least = 2 if cell.distortion or cell.run.config.protocol.blind else 1
            trained = _train(cell.run, least, (shards or {}).get(folder, _WHOLE))
            if trained is None:
                left_to_others.add(folder)
                continue
            if cell.tested:
                database = open_database(cell.tested, path=setting.path_of(cell.tested))
                test = functools.partial(_test, cell.run, database)
                _once(_file(cell.run, cell.tested), [trained, database.fingerprint], test, least)
        except UserError as error:
            log.error("error: %s", error)
            failures += 1
            path = _file(cell.run, cell.tested).with_suffix(".failed")
            path.parent.mkdir(parents=True, exist_ok=True)
            write_atomically(path, str(error))
        else:
            _file(cell.run, cell.tested).with_suffix(".failed").unlink(missing_ok=True)
    return failures


def line_of(cell: Cell, study: Study) -> Line:
    """What is known of a cell, whichever process ran it."""
    path = _file(cell.run, cell.tested)
    outcome, failure = _read(path), path.with_suffix(".failed")
    status, notes = "", [outcome["note"]] if outcome else []
    if failure.exists():
        status, notes, outcome = "failed", [f"Failed: {failure.read_text('utf-8')}"], {}
    elif not outcome:
        status = f"not run: no {', '.join(cell.lacking)}" if cell.lacking else "not finished"
    splits = outcome.get("splits", [])
    if cell.distortion and splits:
        types = sorted({name for split in splits for name in split.get("by_distortion", ())})
        if not (splits := _of_distortion(splits, cell.distortion)):
            status = f"no {cell.distortion} was tested"
            notes.append(f"The distortions that were tested are: {', '.join(types) or 'none'}.")
    about = cell.database, cell.row.name, cell.run.name, cell.row.against
    paper = study.paper(cell.row, cell.database)
    return Line(*about, paper, splits, status, list(filter(None, notes)))


def _of_distortion(splits: list[Metrics], name: str) -> list[Metrics]:
    """The splits that tested this distortion, with its figures in place of those of all images."""
    return [
        {**split, **dict.fromkeys(METRICS), **split["by_distortion"][name]}
        for split in splits
        if name in split.get("by_distortion", ())
    ]


def _train(run: Run, least_format: int = 1, shard: Shard = _WHOLE) -> Any:
    """Returns all that the run's result depends on; or None, if other shards have yet to end."""
    earlier = run.pretraining and _train(run.pretraining)
    fingerprints = [db.fingerprint for db in open_databases(run.config.to_dict()).values()]
    inputs = [_as_recorded(run), fingerprints, earlier]
    work = functools.cache(lambda: _own_figures(run, shard))
    if shard != _WHOLE and not _is_current(_file(run), inputs, least_format) and not work():
        jax.clear_caches()
        return None
    _once(_file(run), inputs, work, least_format)
    return inputs


def _as_recorded(run: Run) -> dict[str, Any]:
    """The run's config; as an earlier release wrote it, if that was the same but for later keys."""
    config = json.loads(run.config.to_json())
    recorded, *_ = _read(_file(run)).get("inputs", [config])
    begun = json.loads(as_begun(run.config, recorded)[0].to_json())
    same = stored_config(begun).to_dict() == stored_config(recorded).to_dict()
    return recorded if same else config


def _when_free(run: Run, shard: Shard) -> Metrics:
    """Another study in the workdir may have this run too, and divide it in another way."""
    for waits in itertools.count():
        try:
            metrics = train_and_evaluate(run.config, run.folder, shard=shard)
            break
        except BusyError:
            if not waits:
                log.info("Waiting for the job that is running %s", run.folder)
            time.sleep(_PAUSE_SECONDS)
    return metrics


def _own_figures(run: Run, shard: Shard) -> Metrics:
    metrics = _when_free(run, shard)
    if not (metrics and run.config.protocol.blind):
        return metrics
    splits = [split | split["validation"] for split in metrics["splits"]]
    advice = "" if splits[0]["images"] else "There are none: set protocol.validation, say to 0.1."
    return {"note": f"{metrics['note']} {_BLIND} {advice}".strip(), "splits": splits}


def _test(run: Run, database: Database) -> Metrics:
    scorers = map(load, split_folders(str(run.folder)))
    return evaluate_scorers(scorers, database, run.config.protocol.logistic)[1]


def _once(path: Path, inputs: Any, work: Callable[[], Metrics], least_format: int) -> None:
    """Unless `path` has the outcome for these inputs. A job that needs another's waits for it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    lock = filelock.FileLock(path.with_suffix(".lock"))
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        log.info("Waiting for the job that is running %s", path.parent.parent)
        lock.acquire()
    try:
        if not _is_current(path, inputs, least_format):
            metrics = work()
            splits = [{key: s[key] for key in _KEPT if key in s} for s in metrics["splits"]]
            outcome = {
                "format": FORMAT,
                "inputs": inputs,
                "note": metrics["note"],
                "splits": splits,
            }
            write_atomically(path, json.dumps(outcome, indent=1) + "\n")
            jax.clear_caches()  # or a long study's compiled programs would fill the memory
    finally:
        lock.release()


def _is_current(path: Path, inputs: Any, least_format: int) -> bool:
    stored = _read(path)
    return stored.get("inputs") == inputs and stored["format"] >= least_format


def _file(run: Run, tested: str = "") -> Path:
    return run.folder / "study" / f"{tested.replace('/', '-') or 'own'}.json"


def _read(path: Path) -> dict[str, Any]:
    """Empty if there is none, or it is damaged: the run's checkpoints give it again."""
    try:
        outcome = dict(json.loads(path.read_text()))
    except (FileNotFoundError, ValueError, TypeError):
        return {}
    if outcome.get("format") not in range(1, FORMAT + 1):
        raise UserError(f"{path} is from a later version of iqa_jax. Upgrade iqa_jax.")
    return outcome
