"""What each command does. Each imports what it needs, and returns its exit status."""

import contextlib
import io
import itertools
import json
import os
import shlex
import sys
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.errors import UsageError, UserError, listed
from iqa_jax.output import Row, finished_rows, style_of, write_scores
from iqa_jax.runtime import cache_dir, log, progress, write_atomically

if TYPE_CHECKING:
    from iqa_jax.scoring import Scorer


def _keep_compilations() -> None:
    """Only the command does this: a library should leave JAX's settings to its caller."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError):  # scoring works without a cache, too
            jax.config.update("jax_compilation_cache_dir", str(cache_dir("compiled")))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


def _load(arguments: Namespace) -> "Scorer":
    from iqa_jax.scoring import load

    _keep_compilations()
    return load(arguments.checkpoint, precision=getattr(arguments, "precision", None))


def train(arguments: Namespace) -> int:
    from iqa_jax.config import flatten, load_config

    config = load_config(arguments.config, arguments.overrides)
    if arguments.print_config:
        print(*(f"{key}={value}" for key, value in flatten(config.to_dict()).items()), sep="\n")
        return 0
    hosts = arguments.coordinator, arguments.num_processes, arguments.process_id
    if hosts.count(None) not in (0, 3) or (hosts[0] and not 0 <= hosts[2] < hosts[1]):
        raise UsageError("Give --coordinator, --num-processes N and --process-id 0..N-1 together.")

    from iqa_jax.training import cluster

    cluster.join(*hosts)
    _keep_compilations()

    from iqa_jax.evaluation.text import headline
    from iqa_jax.training.experiment import default_workdir, train_and_evaluate

    workdir = str(arguments.workdir or default_workdir(config))
    log.info("Workdir: %s", workdir)
    metrics = train_and_evaluate(config, workdir)
    if cluster.is_leader():
        print(headline(metrics))
        print(f"Report: {workdir}/report.html")
        print(f"Score photos: iqa-jax score PHOTO... --checkpoint {shlex.quote(workdir)}")
    return 0


def _image_paths(paths: list[str]) -> Iterator[str]:
    """A named file is always tried. In a folder, a file needs an image's extension or content."""
    from iqa_jax.data.archives import walk
    from iqa_jax.data.images import looks_like_image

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


def _check_writable(*paths: Path | None) -> None:
    """Before the work, not after it."""
    for path in filter(None, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise UsageError(f"Cannot write the file {path}. Choose another.")


def score(arguments: Namespace) -> int:
    output, report, (index, count) = arguments.output, arguments.report, arguments.shard
    style = style_of(output) if output else "table" if sys.stdout.isatty() else "csv"
    if arguments.resume and (report or not output):
        raise UsageError("--resume needs --output, and does not go with --report.")
    _check_writable(output, report)
    paths = list(_image_paths(arguments.paths))[index::count]
    done = finished_rows(output) if arguments.resume and output.exists() else []
    if [path for path, _ in done] != paths[: len(done)]:
        raise UsageError(f"{output} is for other images. Give the same paths and shard as before.")
    scorer = _load(arguments)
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
        from iqa_jax.evaluation.gallery import render_gallery

        write_atomically(report, render_gallery(list(kept), scorer))
    return _verdict(rows, arguments.fail_under)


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


def heat_map(arguments: Namespace) -> int:
    output = arguments.output or Path(f"{Path(arguments.image).stem}_map.png")
    if output.suffix.lower() not in (".png", ".npy"):
        raise UsageError(f"--output must end in .png or .npy, not '{output.name}'.")
    if output.resolve() == Path(arguments.image).resolve():
        raise UsageError("--output would overwrite the image. Choose another name.")
    _check_writable(output)
    scorer = _load(arguments)
    (score,) = scorer.score([arguments.image])

    from iqa_jax.heat_map import as_npy, draw, quality_map

    image, scores = quality_map(scorer, arguments.image)
    picture = output.suffix.lower() == ".png"
    assert score.mos is not None
    write_atomically(
        output, draw(image, scores, score.mos, scorer.scale) if picture else as_npy(scores)
    )
    print(f"MOS {score.mos:.3g}, in parts {scores.min():.3g} to {scores.max():.3g}. Map: {output}")
    return 0


def export(arguments: Namespace) -> int:
    from iqa_jax.export import check_suffix, exported

    output, (width, height), batch = arguments.output, arguments.size, arguments.batch
    check_suffix(output.suffix.lower())
    _check_writable(output)
    write_atomically(
        output, exported(_load(arguments), output.suffix.lower(), (batch, height, width))
    )
    print(f"{output} takes uint8 RGB images of the shape {(batch, height, width, 3)}.")
    return 0


def evaluate(arguments: Namespace) -> int:
    _check_writable(arguments.output, arguments.report)
    scorer = _load(arguments)

    from iqa_jax.data.database import open_database
    from iqa_jax.evaluation.checkpoint import evaluate_scorer
    from iqa_jax.evaluation.text import headline

    options = ("path", "labels", "columns", "scale", "better")
    database = open_database(arguments.dataset, **{key: getattr(arguments, key) for key in options})
    result, metrics = evaluate_scorer(scorer, database)
    if arguments.output:
        write_atomically(arguments.output, json.dumps(metrics, indent=1) + "\n")
    if arguments.report:
        from iqa_jax.evaluation.report import render_report

        write_atomically(arguments.report, render_report(database, [result], metrics))
    print(headline(metrics))
    return 0


def compare(arguments: Namespace) -> int:
    from iqa_jax.evaluation.compare import comparison

    print(comparison(arguments.workdirs))
    return 0


def datasets(arguments: Namespace) -> int:
    from iqa_jax.data.catalogue import describe, overview

    print(describe(arguments.name) if arguments.name else overview())
    return 0
