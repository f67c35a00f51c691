"""Score images, or folders of them."""

import argparse
import contextlib
import io
import itertools
import os
import re
import sys
from argparse import ArgumentParser, Namespace
from collections.abc import Iterator
from pathlib import Path

from iqa_jax.cli.common import (
    add_model_flags,
    add_report_flag,
    check_writable,
    load_scorer,
)
from iqa_jax.errors import UsageError, UserError, listed
from iqa_jax.runtime import log, progress, write_atomically
from iqa_jax.scoring.rows import Row, finished_rows, style_of, write_scores


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError("expected I/N with I from 0 to N-1, such as 0/4")
    return int(match[1]), int(match[2])


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("paths", nargs="+", metavar="PATH")
    parser.add_argument("--output", type=Path, metavar="FILE", help=".csv or .jsonl")
    parser.add_argument("--resume", action="store_true", help="carry on from a partial --output")
    parser.add_argument(
        "--shard", type=_shard, default=(0, 1), metavar="I/N", help="every Nth image, from the Ith"
    )
    parser.add_argument(
        "--fail-under", type=float, metavar="N", help="exit with status 3 if any MOS is under N"
    )
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    output, report, (index, count) = arguments.output, arguments.report, arguments.shard
    style = style_of(output) if output else "table" if sys.stdout.isatty() else "csv"
    if arguments.resume and (report or not output):
        raise UsageError("--resume needs --output, and does not go with --report.")
    check_writable(output, report)
    paths = list(_image_paths(arguments.paths))[index::count]
    done = finished_rows(output) if arguments.resume and output.exists() else []
    if [path for path, _ in done] != paths[: len(done)]:
        raise UsageError(f"{output} is for other images. Give the same paths and shard as before.")
    scorer = load_scorer(arguments)
    low, high = scorer.scale
    if arguments.fail_under is not None and not low <= arguments.fail_under <= high:
        raise UsageError(f"--fail-under must be on this model's scale, {low:g} to {high:g}.")
    scores = scorer.stream(paths[len(done) :])
    if style != "table":  # there, the rows themselves show the progress
        scores = progress(scores, "Scoring", initial=len(done), total=len(paths))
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
        rows = done + list(write_scores(scores, file, style, header=not done))
    if report:
        from iqa_jax.scoring.gallery import render_gallery

        write_atomically(report, render_gallery(list(kept), scorer))
    return _verdict(rows, arguments.fail_under)


def _image_paths(paths: list[str]) -> Iterator[str]:
    """A named file is always tried. In a folder, a file needs an image's extension or content."""
    from iqa_jax.images.archives import walk
    from iqa_jax.images.decoding import looks_like_image

    for path in paths:
        if not os.path.isdir(path):  # noqa: PTH112
            yield path
            continue
        found = {file: looks_like_image(file) for file in walk(Path(path))}
        if not any(found.values()):
            raise UserError(f"There are no images in {path}. Check the path.")
        if skipped := [file.name for file, is_image in found.items() if not is_image]:
            log.info(
                "Not images, so passed over: %d in %s, such as %s", len(skipped), path, skipped[0]
            )
        yield from (str(file) for file, is_image in found.items() if is_image)


def _verdict(rows: list[Row], least: float | None) -> int:
    """The exit status. An unreadable file outweighs a low score."""
    scored = [(mos, path) for path, mos in rows if mos is not None]
    low = [] if least is None else sorted(row for row in scored if row[0] < least)
    if low:
        worst = listed([f"{mos:.4g}  {path}" for mos, path in low], limit=10)
        log.error("%d of %d images score under %g:\n%s", len(low), len(rows), least, worst)
    if failures := len(rows) - len(scored):
        log.error("%d of %d images could not be read; their rows say why.", failures, len(rows))
    return 1 if failures else 3 if low else 0
