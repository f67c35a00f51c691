"""Test a model on a database."""

import json
from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import add_model_flags, add_report_flag, check_writable, load_scorer
from iqa_jax.runtime import write_atomically


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--dataset", required=True, metavar="NAME", help="see `iqa-jax datasets`")
    parser.add_argument("--path", metavar="DIR", help="the database's folder or archive")
    parser.add_argument("--labels", metavar="FILE")
    parser.add_argument("--columns", metavar="ROLE=HEADER,...", help="for unusual headers")
    parser.add_argument("--scale", metavar="LOW,HIGH", help="of a `folder`'s scores")
    parser.add_argument("--better", choices=("higher", "lower"), help="of a `folder`'s scores")
    parser.add_argument("--output", type=Path, metavar="FILE.json")
    add_report_flag(parser)
    add_model_flags(parser)


def run(arguments: Namespace) -> int:
    check_writable(arguments.output, arguments.report)
    scorer = load_scorer(arguments)

    from iqa_jax.databases.database import open_database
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
