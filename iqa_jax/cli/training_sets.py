"""The flags and steps that `score` and `filter` share."""

import dataclasses
import re
import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.cli.common import keep_compilations
from iqa_jax.errors import UsageError

if TYPE_CHECKING:
    from iqa_jax.curation.models import Choice
    from iqa_jax.curation.running import Runner


def shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise ArgumentTypeError("expected I/N with I from 0 to N-1, such as 0/4")
    return int(match[1]), int(match[2])


def add_input_flags(parser: ArgumentParser, sharding: str) -> None:
    add = parser.add_argument
    add(
        "paths",
        nargs="+",
        metavar="PATH",
        help="an image, folder, archive or Parquet file, a pattern of them, or an address such as "
        "s3://bucket/shards/; - reads paths from stdin",
    )
    add("--image-column", metavar="NAME", help="the column of Parquet files that holds the images")
    add("--shard", type=shard, default=(0, 1), metavar="I/N", help=sharding)
    add("--scheduler", metavar="ADDRESS", help="give the files to this Dask cluster")


def listed_paths() -> Iterator[str]:
    """The paths on standard input, which is read only when the first is asked for."""
    from iqa_jax.images.lists import paths_in

    yield from paths_in(sys.stdin.buffer)


def all_paths(paths: list[str], listed: Iterable[str]) -> Iterator[str]:
    return (name for path in paths for name in (listed if path == "-" else [path]))


def choice_of(arguments: Namespace) -> "Choice":
    from iqa_jax.curation.models import Choice

    interval = getattr(arguments, "interval", None)
    return Choice(arguments.checkpoint, arguments.precision, arguments.viewing_size, interval)


def pinned_model(arguments: Namespace, runner: "Runner") -> "Choice":
    """The model as the first worker has it. On a cluster, this process never opens it."""
    choice = choice_of(arguments)
    if not arguments.scheduler:
        keep_compilations()
    elif choice.checkpoint and "://" not in choice.checkpoint:
        from iqa_jax.scoring import shipped

        if choice.checkpoint not in shipped.NAMES:  # workers start in folders of their own
            path = Path(choice.checkpoint).expanduser().absolute()
            choice = dataclasses.replace(choice, checkpoint=str(path))
    return runner.call(choice.pinned)


def check_on_scale(flag: str, value: float | None, scale: tuple[float, float]) -> None:
    if value is not None and not scale[0] <= value <= scale[1]:
        raise UsageError(f"{flag} must be on this model's scale, {scale[0]:g} to {scale[1]:g}.")
