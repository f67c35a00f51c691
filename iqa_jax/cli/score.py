"""Score images, or folders and archives of them."""

import argparse
import collections
import contextlib
import io
import itertools
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqa_jax.cli.common import (
    add_model_flags,
    add_report_flag,
    check_writable,
    load_scorer,
)
from iqa_jax.errors import UsageError, UserError
from iqa_jax.runtime import log, progress, write_atomically
from iqa_jax.scoring.rows import finished_rows, style_of, write_scores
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
    parser.add_argument("--output", type=Path, metavar="FILE", help=".csv or .jsonl")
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
    output, report, (index, count) = arguments.output, arguments.report, arguments.shard
    style = style_of(output) if output else "table" if sys.stdout.isatty() else "csv"
    if arguments.resume and (report or not output):
        raise UsageError("--resume needs --output, and does not go with --report.")
    check_writable(output, report)
    sources: Iterator[Source] = itertools.islice(_sources(arguments.paths), index, None, count)
    first = list(itertools.islice(sources, 1))  # a wrong path is told before the model loads
    sources, summary = itertools.chain(first, sources), Summary(arguments.fail_under)

    from iqa_jax.models.faults import FAULTS

    faults = FAULTS if arguments.explain else ()
    if arguments.resume and output.exists():
        _skip_finished(output, faults, sources, summary)
    done = summary.count
    scorer = load_scorer(arguments)
    low, high = scorer.scale
    if arguments.fail_under is not None and not low <= arguments.fail_under <= high:
        raise UsageError(f"--fail-under must be on this model's scale, {low:g} to {high:g}.")
    if faults and not scorer.faults:
        raise UsageError("This model has not learned faults. Use --explain with default or fast.")
    if report:
        from iqa_jax.scoring.gallery import Gallery

        gallery = Gallery(report.parent)
        sources = gallery.with_thumbnails(sources)
    groups: collections.deque[str] = collections.deque()

    def noted() -> Iterator[Any]:
        for source in sources:
            groups.append(source.group)
            yield source

    scores = scorer.stream(noted())
    if style != "table":  # there, the rows themselves show the progress
        total = _total(arguments.paths)
        share = total and len(range(index, total, count))
        scores = progress(scores, "Scoring", initial=done, total=share)
    if report:
        scores, kept = itertools.tee(scores)
    with contextlib.ExitStack() as stack:
        file = (
            stack.enter_context(output.open("a" if done else "w", encoding="utf-8", newline=""))
            if output
            else sys.stdout
        )
        if isinstance(file, io.TextIOWrapper):
            file.reconfigure(errors="surrogateescape")  # a file's name need not be valid text
        for row in write_scores(scores, file, style, header=not done, faults=faults):
            summary.add(row, groups.popleft())
    if report:
        write_atomically(report, gallery.page(list(kept), scorer, faults))
    for line in summary.lines():
        log.info("%s", line)
    return 1 if summary.failures else 3 if summary.too_low else 0


def _sources(paths: list[str]) -> Iterator["Source"]:
    """A folder or archive that gives nothing is a row with an error, unless it is all there is."""
    from iqa_jax.images.finding import find

    names = (name for path in paths for name in (_listed() if path == "-" else [path]))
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


def _skip_finished(
    output: Path, faults: Sequence[str], sources: Iterator["Source"], summary: Summary
) -> None:
    for row in finished_rows(output, faults):
        source = next(sources, None)
        if source is None or source.path != row[0]:
            raise UsageError(
                f"{output} is for other images. Give the same paths and shard as before."
            )
        summary.add(row, source.group)
