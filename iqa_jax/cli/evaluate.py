"""Test a model, or each of a run's models, on a database."""

import itertools
import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from iqa_jax.cli.common import add_model_flags, add_report_flag, check_writable, load_scorer
from iqa_jax.runtime import write_atomically

if TYPE_CHECKING:
    from iqa_jax.databases.database import Database


def add_database_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--dataset", required=True, metavar="NAME", help="see `iqa-jax datasets`")
    parser.add_argument("--path", metavar="DIR", help="the database's folder or archive")
    parser.add_argument("--labels", metavar="FILE")
    parser.add_argument("--columns", metavar="ROLE=HEADER,...", help="for unusual headers")
    parser.add_argument("--scale", metavar="LOW,HIGH", help="of a `folder`'s scores")
    parser.add_argument("--better", choices=("higher", "lower"), help="of a `folder`'s scores")


def flagged_database(arguments: Namespace) -> "Database":
    from iqa_jax.databases.database import open_database

    options = ("path", "labels", "columns", "scale", "better")
    return open_database(arguments.dataset, **{key: getattr(arguments, key) for key in options})


def add_flags(parser: ArgumentParser) -> None:
    add_database_flags(parser)
    parser.add_argument(
        "--logistic", type=int, choices=(4, 5), default=4, help="parameters of the fitted curve"
    )
    parser.add_argument("--output", type=Path, metavar="FILE.json")
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    check_writable(arguments.output, arguments.report)

    from iqa_jax.evaluation.checkpoint import evaluate_scorers, split_folders
    from iqa_jax.evaluation.text import headline
    from iqa_jax.scoring.shipped import NAMES

    named = arguments.checkpoint in (None, *NAMES)  # a name wins over a folder of that name
    models = [] if named else split_folders(arguments.checkpoint)
    each = (Namespace(**vars(arguments) | {"checkpoint": model}) for model in models[1:])
    # The first opens before the database does, so that a wrong name fails at once.
    scorers = itertools.chain([load_scorer(arguments)], map(load_scorer, each))
    database = flagged_database(arguments)
    results, metrics = evaluate_scorers(scorers, database, arguments.logistic)
    if arguments.output:
        write_atomically(arguments.output, json.dumps(metrics, indent=1) + "\n")
    if arguments.report:
        from iqa_jax.evaluation.report import render_report

        write_atomically(arguments.report, render_report(database, results, metrics))
    print(headline(metrics))
    return 0
