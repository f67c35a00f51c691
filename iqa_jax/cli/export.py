"""Write a model as ONNX or StableHLO, for images of one size."""

import argparse
import re
from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import (
    add_model_flags,
    check_writable,
    load_scorer,
)
from iqa_jax.errors import UsageError
from iqa_jax.runtime import write_atomically


def _size(text: str) -> tuple[int, int]:
    if not (match := re.fullmatch(r"([1-9]\d*)x([1-9]\d*)", text.lower())):
        raise argparse.ArgumentTypeError("expected WIDTHxHEIGHT in pixels, such as 1024x768")
    return int(match[1]), int(match[2])


def _count(text: str) -> int:
    if not re.fullmatch(r"[1-9]\d*", text):
        raise argparse.ArgumentTypeError("expected a whole number of 1 or more")
    return int(text)


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("output", type=Path, metavar="FILE", help=".onnx or .stablehlo")
    parser.add_argument(
        "--size", type=_size, default=(768, 512), metavar="WxH", help="by default 768x512"
    )
    parser.add_argument("--batch", type=_count, default=1, metavar="N", help="images in each call")
    add_model_flags(parser, precisions=("float32", "int8"))


def run(arguments: Namespace) -> int:
    from iqa_jax.scoring.export import check_suffix, exported

    output, (width, height), batch = arguments.output, arguments.size, arguments.batch
    check_suffix(output.suffix.lower())
    if arguments.precision == "int8" and output.suffix.lower() != ".onnx":
        raise UsageError("--precision int8 is for ONNX. Let the file's name end in .onnx.")
    check_writable(output)
    write_atomically(
        output, exported(load_scorer(arguments), output.suffix.lower(), (batch, height, width))
    )
    print(f"{output} takes uint8 RGB images of the shape {(batch, height, width, 3)}.")
    return 0
