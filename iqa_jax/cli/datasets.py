"""List the databases, where to get them, and what is prepared."""

from argparse import ArgumentParser, Namespace


def add_flags(parser: ArgumentParser) -> None:
    parser.add_argument("name", nargs="?", metavar="NAME")


def run(arguments: Namespace) -> int:
    from iqa_jax.databases.catalogue import describe, overview

    print(describe(arguments.name) if arguments.name else overview())
    return 0
