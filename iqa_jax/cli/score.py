"""Score images, or folders, archives and Parquet files of them."""

import contextlib
import errno
import io
import itertools
import os
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.cli import training_sets as shared
from iqa_jax.cli.common import (
    add_model_flags,
    add_report_flag,
    check_writable,
    keep_compilations,
)
from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import log, progress, write_atomically
from iqa_jax.scoring.identity import settings_of
from iqa_jax.scoring.output import STYLES, Output
from iqa_jax.scoring.rows import Layout, Row, write_header, write_row
from iqa_jax.scoring.summary import Summary

if TYPE_CHECKING:
    from iqa_jax.curation.models import Choice
    from iqa_jax.images.finding import Source
    from iqa_jax.scoring.scorer import Scorer


def add_flags(parser: ArgumentParser) -> None:
    shared.add_input_flags(parser, sharding="every Nth image, from the Ith; into a folder, file")
    add = parser.add_argument
    add(
        "--output",
        metavar="FILE|DIR/",
        help=".csv, .jsonl or .parquet; or a folder, for one Parquet file for each input file",
    )
    add("--resume", action="store_true", help="carry on from a partial --output")
    add("--fail-under", type=float, metavar="N", help="exit with status 3 if any MOS is under N")
    add("--explain", action="store_true", help="also say what is wrong")
    add("--details", action="store_true", help="also each file's size, format and checksum")
    add("--interval", type=float, metavar="P", help="also bounds of the true MOS, such as 0.9")
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    name = arguments.output or ""
    is_file = Path(name).suffix.lower()[1:] in STYLES
    if name.endswith(("/", os.sep)) or (os.path.isdir(name) and not is_file):  # noqa: PTH112
        return _to_folder(arguments)
    if arguments.scheduler or "://" in name:
        needs = "--scheduler" if arguments.scheduler else "An output in a bucket"
        raise UsageError(f"{needs} needs a folder as --output. End its name with a slash.")
    if arguments.resume and (arguments.report or not name):
        raise UsageError("--resume needs --output, and does not go with --report.")
    output, path = (Output(Path(name)), Path(name)) if name else (None, None)
    check_writable(path, arguments.report)
    if not output or (path and path.exists() and not path.is_file()):  # a pipe holds no rows
        return _Run(arguments).to_stream(output)
    with output.locked():
        return _Run(arguments).to_file(output)


def _layout(arguments: Namespace, model: "Scorer | Choice") -> Layout:
    """Checks the flags against the model."""
    shared.check_on_scale("--fail-under", arguments.fail_under, model.scale)
    faults = model.faults
    if arguments.explain and not faults:
        raise UsageError("This model has not learned faults. Use --explain with default or fast.")
    return Layout(faults * arguments.explain, arguments.details, arguments.interval is not None)


def _to_folder(arguments: Namespace) -> int:
    if arguments.report:
        raise UsageError("--report does not go with a folder as --output. Use `filter --report`.")
    from iqa_jax.curation import running
    from iqa_jax.curation.folders import Folder
    from iqa_jax.curation.scoring import Scoring, score_all
    from iqa_jax.curation.units import plan

    column, (index, count) = arguments.image_column, arguments.shard
    units = plan(shared.all_paths(arguments.paths, shared.listed_paths()), column)
    with running.runner(arguments.scheduler) as runner:
        model = shared.pinned_model(arguments, runner)
        job = Scoring(Folder.at(arguments.output), model, _layout(arguments, model), column)
        job.prepare(units)
        tally = score_all(job, units[index::count], runner, arguments.fail_under)
    for line in tally.lines(arguments.fail_under):
        log.info("%s", line)
    if runner.failures:
        raise UserError(runner.complaint())
    return 1 if tally.failed else 3 if tally.too_low else 0


class _Run:
    """Scores the images into one stream of rows."""

    def __init__(self, arguments: Namespace):
        self.arguments, self.paths, self.shard = arguments, arguments.paths, arguments.shard
        self.summary = Summary(arguments.fail_under)
        self.mistake: str | None = None  # the first path that was asked for and gave nothing
        self.error: str | None = None
        listed = shared.listed_paths()  # resuming goes through them twice
        self.listed = list(listed) if arguments.resume and "-" in self.paths else listed
        sources = self._sources()
        first = next(sources)  # a wrong path is told before the model loads
        self.sources: Iterator[Source] = itertools.chain([first], sources)
        keep_compilations()
        self.scorer = shared.choice_of(arguments).load()
        self.layout = _layout(arguments, self.scorer)

    def to_stream(self, output: Output | None) -> int:
        style = output.style if output else "table" if sys.stdout.isatty() else "csv"
        if style == "parquet":
            raise UsageError("Parquet cannot be written to a pipe or a device. Name a file.")
        opened = output and Path(output.name).open("w", encoding="utf-8", newline="")  # noqa: SIM115
        with opened or contextlib.nullcontext(sys.stdout) as file:
            if isinstance(file, io.TextIOWrapper):
                file.reconfigure(errors="surrogateescape")  # a file's name need not be valid text
            write_header(file, style, self.layout.columns)
            for row in self._rows(self._share(), bar=style != "table"):
                write_row(file, style, self.layout.columns, row)
                file.flush()
        return self._sum_up()

    def to_file(self, output: Output) -> int:
        from iqa_jax.scoring.resuming import Resumption

        settings = settings_of(self.scorer, self.arguments.interval)
        settings |= {
            "shard": "{}/{}".format(*self.shard),
            "image_column": self.arguments.image_column,
        }
        sources, done = self._share(), 0
        with _advising_to_resume():
            if self.arguments.resume and output.files():
                resumption = Resumption(output, self.layout, self.shard)
                resumption.carry_on(self.sources, self.scorer, settings)
                sources = resumption.remaining(self._sources(), self._count)
                done = len(resumption)
            with output.writing(self.layout, settings) as write:
                for row in self._rows(sources, done):
                    write(row)
            status = self._sum_up()
            if self.summary.failures == self.summary.count and not self.mistake:
                self.mistake = f"No image was scored{f' ({self.error})' * bool(self.error)}"
            output.finish(self.layout, settings, self.mistake)
        return status

    def _sources(self) -> Iterator["Source"]:
        """A path that gives nothing is a row with an error, unless it is all there is."""
        from iqa_jax.images.finding import find

        names, column = shared.all_paths(self.paths, self.listed), self.arguments.image_column
        sources = (source for name in names for source in find(name, column))
        start = list(itertools.islice(sources, 1))
        if not start:
            raise UserError("There are no paths on standard input. Give one on each line.")
        if start[0].error and start[0].path == start[0].group and len(self.paths) == 1:
            start += itertools.islice(sources, 1)
            if len(start) == 1:
                raise UserError(f"{start[0].path}: {start[0].error}")
        yield from itertools.chain(start, sources)

    def _share(self) -> Iterator["Source"]:
        return itertools.islice(self.sources, self.shard[0], None, self.shard[1])

    def _rows(self, sources: Iterator["Source"], done: int = 0, bar: bool = True) -> Iterator[Row]:
        from iqa_jax.scoring.details import scored

        if report := self.arguments.report:
            from iqa_jax.scoring.gallery import Gallery

            gallery, scores = Gallery(report.parent), []
            sources = gallery.with_thumbnails(sources)
        results = scored(self.scorer, sources, self.layout)
        if bar:  # on a terminal, the rows themselves show the progress
            total = _total(self.paths)
            share = total and len(range(self.shard[0], total, self.shard[1]))
            results = progress(results, "Scoring", initial=done, total=share)
        for source, score, row in results:
            yield row
            self._count(source, row["mos"], row["error"])
            if report:
                scores.append(score)
        if report:
            checkpoint = self.arguments.checkpoint
            page = gallery.page(scores, self.scorer, self.layout.faults, checkpoint=checkpoint)
            write_atomically(report, page)

    def _count(self, source: "Source", mos: float | None, error: str | None = None) -> None:
        path = source.path or ""
        self.summary.add(path, mos, source.group)
        if mos is None:
            why = f"{path}: {error or source.error or 'it could not be read'}"
            self.error = self.error or why
            if not self.mistake and _was_asked_for(source):
                self.mistake = why

    def _sum_up(self) -> int:
        for line in self.summary.lines():
            log.info("%s", line)
        return 1 if self.summary.failures else 3 if self.summary.too_low else 0


@contextlib.contextmanager
def _advising_to_resume() -> Iterator[None]:
    advice = "run the command again with --resume, and without --report, to keep the finished rows."
    try:
        yield
    except KeyboardInterrupt:
        log.info("To carry on, %s", advice)
        raise
    except OSError as error:
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        raise UserError(f"{error.strerror}. Make room, and {advice}") from error


def _was_asked_for(failed: "Source") -> bool:
    """Whether a row's error is of a path that was given, and not of one image among others."""
    from iqa_jax.images import finding, patterns, stores

    path, group = failed.path or "", failed.group
    if path == group or (failed.error and finding.kind_of(path) != "image"):
        return True
    named = not group or (patterns.is_pattern(group) and path in patterns.spelled_out(group))
    return named and not stores.exists(path)


def _total(paths: list[str]) -> int | None:
    from iqa_jax.images.finding import count

    counts = [None if path == "-" else count(path) for path in paths]
    return None if None in counts else sum(filter(None, counts))
