"""The flags and steps that several commands share."""

import contextlib
import os
import sys
from argparse import Action, ArgumentParser, ArgumentTypeError, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from iqa_jax.errors import UsageError
from iqa_jax.runtime import cache_dir

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Scorer

_PRECISIONS = ("auto", "float32", "bfloat16", "int8")


def _viewing_size(text: str) -> int | str:
    if text != "native" and not (text.isdecimal() and int(text)):
        raise ArgumentTypeError("expected the shorter side in pixels, such as 1080, or native")
    return text if text == "native" else int(text)


class _LastCheckpoint(Action):
    def __call__(self, parser: ArgumentParser, namespace: Namespace, value: Any, *_: Any) -> None:
        if namespace.checkpoint not in (None, value):
            print(  # the log is not set up while flags are parsed
                f"Warning: only the last --checkpoint counts, so {namespace.checkpoint!r} is not "
                "used. For several models at once, use `iqa-jax compare FOLDER --metrics A,B`.",
                file=sys.stderr,
            )
        namespace.checkpoint = value


def add_model_flags(parser: ArgumentParser, precisions: tuple[str, ...] = _PRECISIONS) -> None:
    parser.add_argument(
        "--checkpoint",
        action=_LastCheckpoint,
        metavar="MODEL",
        help="default, fast, a workdir, or WORKDIR/split_N",
    )
    add_scoring_flags(parser, precisions)


def add_scoring_flags(parser: ArgumentParser, precisions: tuple[str, ...] = _PRECISIONS) -> None:
    parser.add_argument("--precision", choices=precisions)
    parser.add_argument(
        "--viewing-size",
        type=_viewing_size,
        metavar="N|native",
        help="judge at this shorter side, or at the image's own pixels",
    )


def add_report_flag(parser: ArgumentParser) -> None:
    parser.add_argument("--report", type=Path, metavar="FILE.html", help="a self-contained page")


def keep_compilations() -> None:
    """Only the command does this: a library should leave JAX's settings to its caller."""
    import jax

    if not jax.config.values["jax_compilation_cache_dir"]:
        with contextlib.suppress(OSError):  # scoring works without a cache, too
            jax.config.update("jax_compilation_cache_dir", str(cache_dir("compiled")))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def load_scorer(arguments: Namespace) -> "Scorer":
    from iqa_jax.scoring.scorer import load

    keep_compilations()
    return load(
        arguments.checkpoint, precision=arguments.precision, viewing_size=arguments.viewing_size
    )


def check_writable(*paths: Path | None) -> None:
    """Before the work, not after it."""
    for path in filter(None, paths):
        path.parent.mkdir(parents=True, exist_ok=True)
        if path.is_dir() or not os.access(path.parent, os.W_OK):
            raise UsageError(f"Cannot write the file {path}. Choose another.")
