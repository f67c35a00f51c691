"""Train, evaluate and save a model."""

import os
import shlex
from argparse import ArgumentParser, Namespace

from iqa_jax.cli.common import keep_compilations
from iqa_jax.cli.training_sets import shard
from iqa_jax.devices import make_deterministic
from iqa_jax.heap import keep_freed_memory
from iqa_jax.runtime import log

_EPILOG = """\
Override any key with --config.KEY=VALUE, for example:
  --config.data.name=live_challenge --config.data.path=DIR --config.splits=10
  --config.data.name=folder --config.data.path=DIR --config.data.labels=scores.csv
--print-config lists the keys."""


def add_flags(parser: ArgumentParser) -> None:
    parser.epilog = _EPILOG
    parser.add_argument("--config", required=True, metavar="NAME[:PRESET]", help="a name or a file")
    parser.add_argument("--workdir", metavar="DIR", help="by default, a folder in runs/")
    parser.add_argument("--print-config", action="store_true", help="show every key, and stop")
    parser.add_argument(
        "--shard",
        type=shard,
        default=(0, 1),
        metavar="I/N",
        help="every Nth split, from the Ith; the last of the N jobs writes the results",
    )
    hosts = parser.add_argument_group("several hosts (srun and TPU pods need none of these)")
    hosts.add_argument("--coordinator", metavar="HOST:PORT", help="where process 0 listens")
    hosts.add_argument("--num-processes", type=int, metavar="N", help="1 joins no others")
    hosts.add_argument("--process-id", type=int, metavar="I")


def run(arguments: Namespace) -> int:
    from iqa_jax.config import flatten, load_config

    keep_freed_memory()
    config = load_config(arguments.config, arguments.overrides)
    if arguments.print_config:
        print(*(f"{key}={value}" for key, value in flatten(config.to_dict()).items()), sep="\n")
        return 0
    if config.deterministic:
        make_deterministic()
    from iqa_jax.training.cluster.launchers import find_launch

    flags = arguments.coordinator, arguments.num_processes, arguments.process_id
    launch = find_launch(os.environ, *flags)

    from iqa_jax.training import cluster
    from iqa_jax.training.cluster.initialization import joined

    keep_compilations()
    with joined(launch):
        from iqa_jax.evaluation.text import headline
        from iqa_jax.training.experiment import default_workdir, train_and_evaluate

        workdir = str(arguments.workdir or default_workdir(config))
        log.info("Workdir: %s", workdir)
        metrics = train_and_evaluate(config, workdir, shard=arguments.shard)
    if metrics and cluster.is_leader():
        print(headline(metrics))
        print(f"Report: {workdir}/report.html")
        print(f"Score photos: iqa-jax score PHOTO... --checkpoint {shlex.quote(workdir)}")
    return 0
