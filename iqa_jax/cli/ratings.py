"""Check a table of votes, and turn it into labels to train on."""

import contextlib
import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import add_report_flag, check_writable
from iqa_jax.errors import UsageError
from iqa_jax.runtime import log, write_atomically


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("--path", type=Path, metavar="DIR", help="the images' folder or archive")
    parser.add_argument("--labels", type=Path, metavar="FILE", help="the table of votes")
    parser.add_argument("--columns", default="", metavar="ROLE=HEADER,...", help="if unusual")
    parser.add_argument("--scale", default="", metavar="LOW,HIGH", help="of the votes")
    parser.add_argument("--better", default="", choices=("higher", "lower"), help="of the votes")
    parser.add_argument(
        "--method",
        choices=("p910", "mean", "bt500"),
        help="p910 weighs the raters, and is the default; bt500 rejects some of them",
    )
    parser.add_argument("--output", type=Path, metavar="FILE.csv", help="each image's MOS")
    parser.add_argument("--raters", type=Path, metavar="FILE.csv", help="each rater's figures")
    add_report_flag(parser)


def _check_outputs(arguments: Namespace, table: Path) -> None:
    for path in filter(None, (arguments.output, arguments.raters)):
        if path.suffix.lower() != ".csv":
            raise UsageError(f"{path} would be a CSV file. Give it a name that ends in .csv.")
    outputs = list(filter(None, (arguments.output, arguments.raters, arguments.report)))
    for path in outputs:
        if path.exists() and table.exists() and path.samefile(table):
            raise UsageError(f"{path} holds the votes, which would be lost. Write to another file.")
    if len({path.resolve() for path in outputs}) < len(outputs):
        raise UsageError("--output, --raters and --report each need a file of their own.")
    check_writable(*outputs)


def run(arguments: Namespace) -> int:
    if not (arguments.path or arguments.labels):
        raise UsageError("Give the table of votes with --labels, and its images with --path.")

    from iqa_jax.databases.files import Files
    from iqa_jax.databases.flags import advice_as_flags
    from iqa_jax.databases.tables.ratings import find_table, read_table
    from iqa_jax.evaluation import ratings
    from iqa_jax.images.archives import on_disk

    path, labels = arguments.path, arguments.labels
    settings = {key: getattr(arguments, key) for key in ("columns", "scale", "better")}
    with advice_as_flags(), Files(path, labels) if path else contextlib.nullcontext() as files:
        table = find_table(files) if files else on_disk(labels)
        _check_outputs(arguments, labels or path / table.path)
        analysis = ratings.analyse(*read_table(table, files, True, **settings), arguments.method)
        if arguments.raters and not analysis.raters:
            raise UsageError(f"{table.path} does not tell raters apart. Leave out --raters.")
        if arguments.report:
            write_atomically(arguments.report, ratings.as_page(analysis, Path(table.path).name))
    for output, rows in ((arguments.output, analysis.images), (arguments.raters, analysis.raters)):
        if output:
            write_atomically(output, ratings.as_csv(rows))
    print(ratings.as_text(analysis))
    if arguments.output:
        data = [f"--config.data.path={path or 'DIR'}", f"--config.data.labels={arguments.output}"]
        log.info("\nTo train on these labels: iqa-jax train --config adapt %s", shlex.join(data))
    return 0
