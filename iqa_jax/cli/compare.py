"""Put runs side by side."""

from argparse import ArgumentParser, Namespace


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("workdirs", nargs="+", metavar="WORKDIR")


def run(arguments: Namespace) -> int:
    from iqa_jax.evaluation.compare import comparison

    print(comparison(arguments.workdirs))
    return 0
