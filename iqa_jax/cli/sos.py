"""Fit the SOS hypothesis's constant to a database's votes or deviations."""

import io
from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import check_writable
from iqa_jax.cli.evaluate import add_database_flags, flagged_database
from iqa_jax.errors import check_choice
from iqa_jax.runtime import write_atomically


def add_flags(parser: ArgumentParser) -> None:
    add_database_flags(parser)
    parser.add_argument("--plot", type=Path, metavar="FILE", help="a .png, .pdf or .svg file")


def run(arguments: Namespace) -> int:
    if plot := arguments.plot:
        check_choice("suffix of --plot", plot.suffix.lower(), (".png", ".pdf", ".svg"))
        check_writable(plot)

    from iqa_jax.evaluation.sos import draw, fit_database

    fit = fit_database(flagged_database(arguments))
    if plot:
        draw(fit).savefig(file := io.BytesIO(), format=plot.suffix[1:].lower(), dpi=130)
        write_atomically(plot, file.getvalue())
    print(fit)
    print(f"To use it: --config.labels.a={fit.a:.4f}")
    return 0
