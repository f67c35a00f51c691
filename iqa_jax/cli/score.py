"""Score images, or folders and archives of them."""

import argparse
import contextlib
import errno
import io
import itertools
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.cli.common import (
    add_model_flags,
    add_report_flag,
    check_writable,
    load_scorer,
)
from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import log, progress, write_atomically
from iqa_jax.scoring.identity import model_name
from iqa_jax.scoring.output import Output
from iqa_jax.scoring.rows import Layout, Row, write_header, write_row
from iqa_jax.scoring.summary import Summary

if TYPE_CHECKING:
    from iqa_jax.images.finding import Source


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError("expected I/N with I from 0 to N-1, such as 0/4")
    return int(match[1]), int(match[2])


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument(
        "paths",
        nargs="+",
        metavar="PATH",
        help="an image, folder or archive; - reads paths from stdin",
    )
    parser.add_argument("--output", type=Path, metavar="FILE", help=".csv, .jsonl or .parquet")
    parser.add_argument("--resume", action="store_true", help="carry on from a partial --output")
    parser.add_argument(
        "--shard", type=_shard, default=(0, 1), metavar="I/N", help="every Nth image, from the Ith"
    )
    parser.add_argument(
        "--fail-under", type=float, metavar="N", help="exit with status 3 if any MOS is under N"
    )
    parser.add_argument("--explain", action="store_true", help="also say what is wrong")
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    path = arguments.output
    if arguments.resume and (arguments.report or not path):
        raise UsageError("--resume needs --output, and does not go with --report.")
    output = path and Output(path)
    check_writable(path, arguments.report)
    if not output or (path.exists() and not path.is_file()):  # a pipe or a device holds no rows
        return _Run(arguments).to_stream(output)
    with output.locked():
        return _Run(arguments).to_file(output)


class _Run:
    """Scores the images into one stream of rows."""

    def __init__(self, arguments: Namespace):
        self.arguments, self.paths, self.shard = arguments, arguments.paths, arguments.shard
        self.summary = Summary(arguments.fail_under)
        self.mistake: str | None = None  # the first path that was asked for and gave nothing
        self.error: str | None = None
        self.listed = list(_listed()) if arguments.resume and "-" in self.paths else _listed()
        sources = _sources(self.paths, self.listed)
        first = next(sources)  # a wrong path is told before the model loads
        self.sources: Iterator[Source] = itertools.chain([first], sources)
        self.scorer = scorer = load_scorer(arguments)
        low, high = scorer.scale
        if arguments.fail_under is not None and not low <= arguments.fail_under <= high:
            raise UsageError(f"--fail-under must be on this model's scale, {low:g} to {high:g}.")
        if arguments.explain and not scorer.faults:
            raise UsageError(
                "This model has not learned faults. Use --explain with default or fast."
            )
        self.layout = Layout(scorer.faults if arguments.explain else ())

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
        from iqa_jax.nn.precision import resolve_precision
        from iqa_jax.scoring.resuming import Resumption

        card = self.scorer.card
        precision = self.arguments.precision or card["config"]["precision"].replace("int8", "auto")
        settings = {
            "checkpoint": model_name(self.arguments.checkpoint, card),
            "viewing_size": self.scorer.preprocessing.viewing_size or "native",
            "precision": resolve_precision(precision),
            "shard": "{}/{}".format(*self.shard),
        }
        sources, done = self._share(), 0
        with _advising_to_resume():
            if self.arguments.resume and output.files():
                resumption = Resumption(output, self.layout, self.shard)
                resumption.carry_on(self.sources, self.scorer, settings)
                sources = resumption.remaining(_sources(self.paths, self.listed), self._count)
                done = len(resumption)
            with output.writing(self.layout, settings) as write:
                for row in self._rows(sources, done):
                    write(row)
            status = self._sum_up()
            if self.summary.failures == self.summary.count and not self.mistake:
                self.mistake = f"No image was scored{f' ({self.error})' * bool(self.error)}"
            output.finish(self.layout, settings, self.mistake)
        return status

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
            write_atomically(report, gallery.page(scores, self.scorer, self.layout.faults))

    def _count(self, source: "Source", mos: float | None, error: str | None = None) -> None:
        path = source.path or ""
        self.summary.add(path, mos, source.group)
        if mos is None:
            why = f"{path}: {error or source.error or 'it could not be read'}"
            self.error = self.error or why
            if path == source.group or not (source.group or os.path.exists(path)):  # noqa: PTH110
                self.mistake = self.mistake or why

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


def _sources(paths: list[str], listed: Iterable[str]) -> Iterator["Source"]:
    """A folder or archive that gives nothing is a row with an error, unless it is all there is."""
    from iqa_jax.images.finding import find

    names = (name for path in paths for name in (listed if path == "-" else [path]))
    sources = itertools.chain.from_iterable(map(find, names))
    start = list(itertools.islice(sources, 1))
    if not start:
        raise UserError("There are no paths on standard input. Give one on each line.")
    if start[0].error and start[0].path == start[0].group and len(paths) == 1:
        start += itertools.islice(sources, 1)
        if len(start) == 1:
            raise UserError(f"{start[0].path}: {start[0].error}")
    yield from itertools.chain(start, sources)


def _listed() -> Iterator[str]:
    """The paths on standard input: one on each line, or as `find -print0` gives them."""
    for line in sys.stdin.buffer:
        names = os.fsdecode(line).removeprefix("\ufeff").rstrip("\r\n")
        yield from filter(None, names.split("\0"))


def _total(paths: list[str]) -> int | None:
    from iqa_jax.images.finding import count

    counts = [None if path == "-" else count(path) for path in paths]
    return None if None in counts else sum(filter(None, counts))
