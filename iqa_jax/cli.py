"""The `iqa-jax` command: its flags, and its exit status. Imports nothing heavy."""

import argparse
import errno
import logging
import os
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import iqa_jax
from iqa_jax.errors import UserError

_TRAIN_EPILOG = """\
Override any key with --config.KEY=VALUE, for example:
  --config.data.name=live_challenge --config.data.path=DIR --config.splits=10
  --config.data.name=folder --config.data.path=DIR --config.data.labels=scores.csv
--print-config lists the keys."""


def _shard(text: str) -> tuple[int, int]:
    match = re.fullmatch(r"(\d+)/(\d+)", text)
    if not match or int(match[1]) >= int(match[2]):
        raise argparse.ArgumentTypeError("expected I/N with I from 0 to N-1, such as 0/4")
    return int(match[1]), int(match[2])


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", text.lower())):
        raise argparse.ArgumentTypeError("expected WIDTHxHEIGHT in pixels, such as 1024x768")
    return int(match[1]), int(match[2])


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d*", text):
        raise argparse.ArgumentTypeError("expected a whole number of 1 or more")
    return int(text)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="iqa-jax", description="Predict how people would rate the quality of an image."
    )
    parser.add_argument("--version", action="version", version=iqa_jax.__version__)
    commands = parser.add_subparsers(dest="command", required=True)

    def command(name: str, summary: str, epilog: str | None = None) -> argparse.ArgumentParser:
        raw = argparse.RawDescriptionHelpFormatter
        return commands.add_parser(
            name,
            help=summary,
            description=summary,
            epilog=epilog,
            formatter_class=raw,
            allow_abbrev=False,
        )

    train = command("train", "Train, evaluate and save a model.", _TRAIN_EPILOG)
    train.add_argument("--config", required=True, metavar="NAME[:PRESET]", help="a name or a file")
    train.add_argument("--workdir", metavar="DIR", help="by default, a folder in runs/")
    train.add_argument("--print-config", action="store_true", help="show every key, and stop")
    hosts = train.add_argument_group("several hosts (Slurm and TPU pods need none of these)")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--num-processes", type=int, metavar="N")
    hosts.add_argument("--process-id", type=int, metavar="I")

    score = command("score", "Score images, or folders of them.")
    score.add_argument("paths", nargs="+", metavar="PATH")
    score.add_argument("--output", type=Path, metavar="FILE", help=".csv or .jsonl")
    score.add_argument("--resume", action="store_true", help="carry on from a partial --output")
    score.add_argument(
        "--shard", type=_shard, default=(0, 1), metavar="I/N", help="every Nth image, from the Ith"
    )

    score.add_argument(
        "--fail-under", type=float, metavar="N", help="exit with status 3 if any MOS is under N"
    )

    heat_map = command("map", "Show where in an image quality is lost.")
    heat_map.add_argument("image", metavar="IMAGE")
    heat_map.add_argument(
        "--output", type=Path, metavar="FILE", help=".png or .npy; by default NAME_map.png"
    )
    heat_map.set_defaults(command="heat_map")

    export = command("export", "Write a model as ONNX or StableHLO, for images of one size.")
    export.add_argument("output", type=Path, metavar="FILE", help=".onnx or .stablehlo")
    export.add_argument(
        "--size", type=_size, default=(768, 512), metavar="WxH", help="by default 768x512"
    )
    export.add_argument("--batch", type=_count, default=1, metavar="N", help="images in each call")

    evaluate = command("evaluate", "Test a model on a database.")
    evaluate.add_argument("--dataset", required=True, metavar="NAME", help="see `iqa-jax datasets`")
    evaluate.add_argument("--path", metavar="DIR", help="the database's folder or archive")
    evaluate.add_argument("--labels", metavar="FILE")
    evaluate.add_argument("--columns", metavar="ROLE=HEADER,...", help="for unusual headers")
    evaluate.add_argument("--scale", metavar="LOW,HIGH", help="of a `folder`'s scores")
    evaluate.add_argument("--better", choices=("higher", "lower"), help="of a `folder`'s scores")
    evaluate.add_argument("--output", type=Path, metavar="FILE.json")

    for using in (score, evaluate):
        using.add_argument("--report", type=Path, metavar="FILE.html", help="a self-contained page")
    for using in (score, evaluate, heat_map, export):
        using.add_argument(
            "--checkpoint", metavar="MODEL", help="default, fast, a workdir, or WORKDIR/split_N"
        )
    for using in (score, evaluate, heat_map):
        using.add_argument("--precision", choices=("auto", "float32", "bfloat16"))

    command("compare", "Put runs side by side.").add_argument(
        "workdirs", nargs="+", metavar="WORKDIR"
    )
    datasets = command("datasets", "List the databases, where to get them, and what is prepared.")
    datasets.add_argument("name", nargs="?", metavar="NAME")
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, rest, overrides = _parser(), [], {}
    words = list(argv)
    while words:
        word = words.pop(0)
        if not (word.startswith("--config.") and argv[0] == "train"):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals:  # the value is the next word, or this switches something on
            value = words.pop(0) if words and not words[0].startswith("--") else "true"
        overrides[key] = value
    return parser.parse_args(rest, argparse.Namespace(overrides=overrides))


def _unraisable(event: "sys.UnraisableHookArgs") -> None:
    """After a save or a load has failed, each array still under way would print a traceback."""
    if str(event.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(event)


def main(argv: Sequence[str] | None = None) -> int:
    """0: all went well. 1: some files or the run failed. 2: wrong usage. 3: a score too low."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    log, handler = logging.getLogger("iqa_jax"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False
    for library in ("absl", "asyncio"):  # we report what TFDS and Orbax raise
        logging.getLogger(library).setLevel(logging.CRITICAL)
    sys.unraisablehook = _unraisable
    try:
        from iqa_jax import commands

        return getattr(commands, arguments.command)(arguments)
    except UserError as error:
        log.error("error: %s", error)
        return error.exit_status
    except BrokenPipeError:  # as in `iqa-jax score ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = "Make room, and run the same command to carry on." if full else "Check the path."
        log.error("error: %s. %s", error, advice)
        return 1
    except KeyboardInterrupt:
        log.error("Interrupted.")
        return 130
    finally:
        log.removeHandler(handler)
        log.propagate = True
