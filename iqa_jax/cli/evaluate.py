"""Test a model, each of a run's models, or any tool's scores on a database."""

import itertools
import json
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from iqa_jax.cli.common import add_model_flags, add_report_flag, check_writable, load_scorer
from iqa_jax.errors import UsageError, check_choice, harmless
from iqa_jax.runtime import write_atomically

if TYPE_CHECKING:
    from iqa_jax.databases.database import Database
    from iqa_jax.evaluation.results import Result


def add_database_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--dataset", required=True, metavar="NAME", help="see `iqa-jax datasets`")
    parser.add_argument("--path", metavar="DIR", help="the database's folder or archive")
    parser.add_argument("--labels", metavar="FILE")
    parser.add_argument("--columns", metavar="ROLE=HEADER,...", help="for unusual headers")
    parser.add_argument("--scale", metavar="LOW,HIGH", help="of a `folder`'s scores")
    parser.add_argument("--better", choices=("higher", "lower"), help="of a `folder`'s scores")


def flagged_database(arguments: Namespace) -> "Database":
    from iqa_jax.databases.database import open_database
    from iqa_jax.databases.flags import advice_as_flags

    options = ("path", "labels", "columns", "scale", "better")
    with advice_as_flags():
        return open_database(arguments.dataset, **{key: getattr(arguments, key) for key in options})


def add_flags(parser: ArgumentParser) -> None:
    add_database_flags(parser)
    parser.add_argument(
        "--logistic", type=int, choices=(4, 5), default=4, help="parameters of the fitted curve"
    )
    parser.add_argument("--output", type=Path, metavar="FILE.json")
    add_report_flag(parser)
    add_model_flags(parser)
    tables = parser.add_argument_group("scores from any tool, in place of a model")
    many: dict[str, Any] = {"type": Path, "action": "extend", "metavar": "FILE"}
    tables.add_argument("--predictions", nargs="+", help="tables of images and scores", **many)
    tables.add_argument(
        "--prediction-columns", default="", metavar="image=HEADER,score=HEADER", help="if unclear"
    )
    tables.add_argument(
        "--lower-is-better", nargs="*", help="in these tables; or without a name, in all", **many
    )


def run(arguments: Namespace) -> int:
    check_writable(arguments.output, arguments.report)
    test = _test_predictions if arguments.predictions else _test_models
    database, results, metrics, summary, page = test(arguments)
    if arguments.output:
        write_atomically(arguments.output, json.dumps(metrics, indent=1) + "\n")
    if arguments.report:
        from iqa_jax.evaluation.report import render_report

        write_atomically(arguments.report, render_report(database, results, metrics, **page))
    print(harmless(summary))
    return 0


class _Outcome(NamedTuple):
    database: "Database"
    results: list["Result"]
    metrics: dict[str, Any]
    summary: str  # for the terminal
    page: dict[str, Any]  # further arguments of the report


def _test_models(arguments: Namespace) -> _Outcome:
    if arguments.prediction_columns or arguments.lower_is_better is not None:
        raise UsageError("--prediction-columns and --lower-is-better need --predictions FILE.")

    from iqa_jax.evaluation.checkpoint import evaluate_scorers, split_folders
    from iqa_jax.evaluation.text import headline
    from iqa_jax.scoring.provenance import model_name, viewing
    from iqa_jax.scoring.shipped import NAMES

    named = arguments.checkpoint in (None, *NAMES)  # a name wins over a folder of that name
    models = [] if named else split_folders(arguments.checkpoint)
    each = (Namespace(**vars(arguments) | {"checkpoint": model}) for model in models[1:])
    first = load_scorer(arguments)  # before the database, so that a wrong name fails at once
    database = flagged_database(arguments)
    scorers = itertools.chain([first], map(load_scorer, each))
    results, metrics = evaluate_scorers(scorers, database, arguments.logistic)
    model = f"The model is {metrics['method']}:{metrics['preset']}, {viewing(first)}."
    page = {"subject": model_name(arguments.checkpoint), "remarks": [model]}
    return _Outcome(database, results, metrics, headline(metrics), page)


def _test_predictions(arguments: Namespace) -> _Outcome:
    files, lower = arguments.predictions, arguments.lower_is_better
    if arguments.checkpoint or arguments.precision or arguments.viewing_size:
        raise UsageError(
            "--predictions takes the place of a model, so leave out --checkpoint, --precision and "
            "--viewing-size. To test a model beside them, give what `iqa-jax score` writes."
        )
    lower = files if lower == [] else lower or []
    for file in lower:
        check_choice("file in --lower-is-better", str(file), list(map(str, files)))

    from iqa_jax.evaluation import predictions
    from iqa_jax.evaluation.prediction_tables import open_table, read_scores

    tables = [open_table(file, arguments.prediction_columns) for file in files]  # fails at once
    database = flagged_database(arguments)
    tested = [
        predictions.evaluate_scores(
            str(file),
            read_scores(file, table, database),
            database,
            file in lower,
            arguments.logistic,
        )
        for file, table in zip(files, tables, strict=True)
    ]
    first, differences = tested[0], predictions.compare_srccs(tested, database)
    metrics = first.metrics | {
        "other_predictions": [other.metrics for other in tested[1:]],
        "srcc_differences": differences,
    }
    page = {
        "subject": files[0].name,
        "remarks": [predictions.LEGEND] * bool(differences),
        "comparison": predictions.differences_table(differences),
    }
    summary = predictions.summary(tested, differences)
    return _Outcome(database, [first.result], metrics, summary, page)
