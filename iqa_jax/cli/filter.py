"""Write a training set again with only its good samples."""

import contextlib
import dataclasses
import math
import re
import tempfile
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from typing import TYPE_CHECKING

from iqa_jax.cli import training_sets as shared
from iqa_jax.cli.common import add_model_flags, add_report_flag, check_writable
from iqa_jax.errors import UsageError, UserError, check_choice
from iqa_jax.runtime import log, write_atomically
from iqa_jax.scoring.identity import check_same
from iqa_jax.scoring.rows import Layout, faults_in

if TYPE_CHECKING:
    from iqa_jax.curation.filtering import Outcome, Scores
    from iqa_jax.curation.rules import Rules
    from iqa_jax.curation.running import Runner

_MODEL = ("checkpoint", "viewing_size", "precision")


def _amount(text: str) -> str:
    share = re.fullmatch(r"(\d+\.?\d*|\.\d+) ?%", text)
    if share and 0 < float(share[1]) <= 100:
        return f"{float(share[1]):.10g}%"
    if text.isdecimal() and int(text):
        return str(int(text))
    raise ArgumentTypeError("expected a share such as 30%, or a number of samples such as 5000")


def _mos(text: str) -> float:
    with contextlib.suppress(ValueError):
        if math.isfinite(float(text)):
            return float(text)
    raise ArgumentTypeError("expected a number on the model's scale, such as 50")


def _pixels(text: str) -> int:
    if not (text.isdecimal() and int(text)):
        raise ArgumentTypeError("expected a number of pixels, such as 512")
    return int(text)


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def add_flags(parser: ArgumentParser) -> None:
    shared.add_input_flags(parser, sharding="every Nth file, from the Ith")
    add = parser.add_argument
    add("--output", metavar="DIR", help="the folder for the kept samples, on disk or in a bucket")
    add("--min-mos", type=_mos, metavar="N", help="drop what scores under N")
    add("--keep-best", type=_amount, metavar="N%|N", help="of all that passes the other rules")
    add("--min-side", type=_pixels, metavar="N", help="drop what has a side of under N pixels")
    add("--drop", type=_names, action="extend", metavar="FAULT,...", help="such as blur,noise")
    add("--member", metavar="EXT", help="of several images in a tar's sample, judge only this one")
    add("--scores", metavar="DIR|FILE", help="an output of `score`, to use in place of a model")
    add("--link", action="store_true", help="link a folder's kept files, and do not copy them")
    add("--dry-run", action="store_true", help="only count what would be kept")
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    _check_flags(arguments)
    from iqa_jax.curation import report, running
    from iqa_jax.curation.filtering import Filtering
    from iqa_jax.curation.folders import Folder
    from iqa_jax.curation.rules import Rules
    from iqa_jax.curation.scoring import Scoring
    from iqa_jax.curation.stored import OWN_SCORES
    from iqa_jax.curation.units import plan
    from iqa_jax.curation.writing import Writing

    drop = tuple(sorted(set(arguments.drop or ())))
    member = arguments.member and arguments.member.lower().lstrip(".")
    rules = Rules(arguments.min_mos, arguments.keep_best, arguments.min_side, drop, member)
    scores: Scores | None = _stored(arguments, rules) if arguments.scores else None
    column = scores.column if scores else arguments.image_column
    units = plan(shared.all_paths(arguments.paths, shared.listed_paths()), column)
    writing = None
    if arguments.output:
        writing = Writing(Folder.at(arguments.output), arguments.link)
        writing.check(units)
        writing = None if arguments.dry_run else writing
    with contextlib.ExitStack() as stack:
        runner = stack.enter_context(running.runner(arguments.scheduler))
        if scores is None:
            model = shared.pinned_model(arguments, runner)
            shared.check_on_scale("--min-mos", rules.min_mos, model.scale)
            _check_faults(rules, model.faults, f"The model {model.name} has not learned faults")
            home = writing.folder if writing else Folder.at(stack.enter_context(_scratch()))
            # With every column, these scores serve any later rule.
            scores = Scoring(home.within(OWN_SCORES), model, Layout(model.faults, True), column)
        if writing:
            made_by = {key: scores.settings.get(key) for key in _MODEL}
            settings = made_by | dataclasses.asdict(rules) | {"drop": list(drop)}
            writing.folder.claim("filter", settings | {"image_column": column})
        if isinstance(scores, Scoring):
            scores.prepare(units)
        share = slice(arguments.shard[0], None, arguments.shard[1])
        job = Filtering(scores, rules, writing, sampling=bool(arguments.report))
        outcome = job.run(units, share, runner)
        if arguments.report:
            write_atomically(arguments.report, report.page(outcome, scores, units, runner))
    return _sum_up(outcome, rules, runner, arguments.dry_run)


def _scratch() -> tempfile.TemporaryDirectory[str]:
    log.info("A dry run keeps no scores. To try several thresholds, run `score` and use --scores.")
    return tempfile.TemporaryDirectory()


def _check_flags(arguments: Namespace) -> None:
    if not arguments.output and not arguments.dry_run:
        raise UsageError("Name the folder for the kept samples with --output, or pass --dry-run.")
    first = "needs --scores. First run `iqa-jax score ... --output scores/ --details --explain`."
    if not arguments.scores and arguments.keep_best and arguments.shard[1] > 1:
        raise UsageError(f"--keep-best ranks all files, so with --shard it {first}")
    if not arguments.scores and arguments.dry_run and arguments.scheduler:
        raise UsageError(f"A dry run on a cluster has no folder for its scores, so it {first}")
    check_writable(arguments.report)


def _stored(arguments: Namespace, rules: "Rules") -> "Scores":
    """The stored scores, if they are what the flags ask for, and have what the rules need."""
    from iqa_jax.curation.stored import StoredTables, stored_scores

    scores = stored_scores(arguments.scores, arguments.image_column)
    asked = {key: getattr(arguments, key) for key in (*_MODEL, "image_column")}
    asked = {key: value for key, value in asked.items() if value and value != "auto"}
    if arguments.checkpoint:
        from iqa_jax.scoring.opening import name_at

        asked["checkpoint"] = name_at(arguments.checkpoint)
        if not scores.settings["checkpoint"]:
            raise UsageError(f"{arguments.scores} has no record of its model. Omit --checkpoint.")
    known = {key: value for key, value in asked.items() if key in scores.settings}
    check_same(arguments.scores, scores.settings, known)
    log.info("Using the stored scores of %s.", scores.settings["checkpoint"] or "an unknown model")
    if isinstance(scores, StoredTables):
        shared.check_on_scale("--min-mos", rules.min_mos, scores.scale)
    if rules.min_side and "width" not in scores.columns:
        raise UsageError(f"--min-side needs scores made with --details, unlike {arguments.scores}.")
    why_none = f"{arguments.scores} was made without --explain"
    _check_faults(rules, faults_in(scores.columns), why_none)
    return scores


def _check_faults(rules: "Rules", faults: tuple[str, ...], why_none: str) -> None:
    if rules.drop and not faults:
        raise UsageError(f"{why_none}. --drop needs the faults that default and fast tell.")
    for name in rules.drop:
        check_choice("fault", name, faults)


def _sum_up(outcome: "Outcome", rules: "Rules", runner: "Runner", dry: bool) -> int:
    if outcome.skipped:
        log.info("Finished by an earlier run: %d of %d files.", outcome.skipped, outcome.files)
    if outcome.strays:
        log.warning("Files in archives that belong to no image were left out: %d.", outcome.strays)
    if outcome.emptied:
        log.warning(
            "Files that are now empty: %d. They keep the numbering whole, but Hugging Face's "
            "datasets needs a sample in the first shard that it is given.",
            outcome.emptied,
        )
    if outcome.crowded:
        log.warning(
            "Samples of several images were judged by their worst: %d. In a tar, all files whose "
            "names agree up to the first dot are one sample; --member chooses its image.",
            outcome.crowded,
        )
    if rules.keep_best and outcome.threshold is not None:
        log.info("The best %s reach down to a MOS of %.6g.", rules.keep_best, outcome.threshold)
    log.info("%s%s", "Dry run, so nothing was written. " * dry, "\n".join(outcome.lines()))
    if runner.failures:
        raise UserError(runner.complaint())
    return 0
