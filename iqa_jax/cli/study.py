"""Run a table of experiments on paired splits, beside a paper's figures."""

from argparse import ArgumentParser, Namespace
from pathlib import Path

from iqa_jax.cli.common import keep_compilations
from iqa_jax.cli.training_sets import shard
from iqa_jax.devices import make_deterministic
from iqa_jax.heap import keep_freed_memory
from iqa_jax.runtime import log, write_atomically

_EPILOG = """\
Override any key with --config.KEY=VALUE, in every row that does not set it itself. For example:
  iqa-jax study gcn_mapper_main --data live_challenge=DIR --preset quick --config.splits=3
The same command resumes. Without a STUDY, it lists those that are shipped."""


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("study", nargs="?", metavar="STUDY", help="a name, or a .toml file")
    parser.add_argument(
        "--data",
        action="append",
        default=[],
        metavar="NAME=PATH",
        help="once for each database; or NAME alone to download it; or a folder of them by name",
    )
    parser.add_argument("--workdir", type=Path, default=Path("runs/studies"), metavar="DIR")
    parser.add_argument("--preset", default="", help="in place of `paper`: quick or short")
    parser.add_argument(
        "--substitute",
        action="append",
        default=[],
        metavar="OLD=NEW",
        help="the backbone NEW wherever a row or a pretraining has OLD",
    )
    parser.add_argument(
        "--shard", type=shard, default=(0, 1), metavar="I/N", help="every Nth split, from the Ith"
    )
    parser.add_argument("--dry-run", action="store_true", help="list the runs, and stop")
    parser.add_argument("--table-only", action="store_true", help="write what has finished")


def run(arguments: Namespace) -> int:
    keep_freed_memory()

    import filelock

    from iqa_jax.evaluation import text
    from iqa_jax.training.studies.files import read_study, shipped_studies

    if not arguments.study:
        print(text.table([[name, read_study(name).title] for name in shipped_studies()]))
        return 0
    study = read_study(arguments.study)

    from iqa_jax.evaluation.study_formats import FORMATS
    from iqa_jax.evaluation.study_table import Table
    from iqa_jax.training.studies import plans, running
    from iqa_jax.training.studies.substitution import parse_substitutes

    workdir, paths = arguments.workdir.expanduser(), plans.find_paths(arguments.data)
    substitutes = parse_substitutes(arguments.substitute)
    setting = plans.Setting(workdir, paths, arguments.preset, arguments.overrides, substitutes)
    cells = plans.plan(study, setting)
    remarks = plans.remarks(study, setting, cells)
    for remark in remarks[1:]:  # the first only repeats the command
        log.warning(remark)
    shards = {} if arguments.table_only else running.share(cells, *arguments.shard)
    todo = [cell for cell in cells if not cell.lacking and cell.run.folder in shards]
    lacking = dict.fromkeys(name for cell in cells for name in cell.lacking)
    if lacking and not arguments.table_only:
        log.warning("Not at hand: %s. Give each as --data NAME=PATH.", ", ".join(lacking))
    if arguments.dry_run:
        rows = [[cell.database, cell.row.name, str(cell.run.folder)] for cell in todo]
        print(text.table(rows), f"Runs: {len({cell.run.folder for cell in todo})}", sep="\n")
        return 0
    workdir.mkdir(parents=True, exist_ok=True)
    keep_compilations()
    if any(cell.run.config.deterministic for cell in todo):
        make_deterministic()
    failures = running.carry_out(todo, setting, shards)

    remarks = [study.note, *remarks]
    with filelock.FileLock(workdir / ".lock"):  # so the last job of an array writes all lines
        lines = [running.line_of(cell, study) for cell in cells]
        table = Table(study.title, lines, study.metrics, study.statistic, study.source, remarks)
        for suffix, write in FORMATS.items():
            write_atomically(workdir / f"{study.name}{suffix}", write(table))
    print(text.table(table.cells), "", *table.notes, sep="\n")
    print(f"Tables: {workdir / study.name}{', '.join(FORMATS)}")
    return 1 if failures else 0
