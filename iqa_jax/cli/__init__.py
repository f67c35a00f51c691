"""The `iqa-jax` command: flags in, exit status out.

A command is a module of this package with `add_flags` and `run`, and its docstring is its help.
Every module here is imported at each start, so it imports what is heavy only when it runs.
"""

import argparse
import atexit
import errno
import gc
import importlib
import logging
import os
import pkgutil
import sys
from collections.abc import Sequence
from types import ModuleType
from typing import NoReturn

import iqa_jax
from iqa_jax.devices import take_gpu_memory_as_needed
from iqa_jax.errors import UserError, harmless
from iqa_jax.runtime import printing_as_text

# The order in the help. Other commands follow, by name.
_FIRST = (
    "train score filter map export evaluate compare study datasets ratings sos fetch convert refit"
)
_TRAINING = ("train", "study")


def _commands() -> dict[str, ModuleType]:
    found = {}
    for info in pkgutil.iter_modules(__path__):
        module = importlib.import_module(f"{__name__}.{info.name}")
        if hasattr(module, "add_flags") and hasattr(module, "run"):
            found["map" if info.name == "heat_map" else info.name] = module
    return {name: found[name] for name in _FIRST.split()} | found


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """The message may quote a file's name, which may hold what a terminal would obey."""
        super().error(harmless(message))


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="iqa-jax", description="Predict how people would rate the quality of an image."
    )
    parser.add_argument("--version", action="version", version=iqa_jax.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    for name, module in _commands().items():
        command = commands.add_parser(
            name,
            help=module.__doc__,
            description=module.__doc__,
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        module.add_flags(command)
    return parser


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    parser, rest, overrides = _parser(), [], {}
    words = list(argv)
    while words:
        word = words.pop(0)
        if not (word.startswith("--config.") and argv[0] in _TRAINING):
            rest.append(word)
            continue
        key, equals, value = word.removeprefix("--config.").partition("=")
        if not equals:  # the value is the next word, or this switches something on
            value = words.pop(0) if words and not words[0].startswith("--") else "true"
        overrides[key] = value
    return parser.parse_args(rest, argparse.Namespace(overrides=overrides))


def _unraisable(event: "sys.UnraisableHookArgs") -> None:
    """After a save or a load has failed, each array still under way would print a traceback."""
    if str(event.exc_value) != "Event loop is closed":
        sys.__unraisablehook__(event)


def _spare_the_collector() -> None:
    """Searching all of JAX's objects for cycles, as they load and at exit, takes about a second."""
    gc.set_threshold(*gc.get_threshold()[:2], 200)
    atexit.register(gc.freeze)


def main(argv: Sequence[str] | None = None) -> int:
    """0: all went well. 1: some files or the run failed. 2: wrong usage. 3: a score too low."""
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    log, handler = logging.getLogger("iqa_jax"), logging.StreamHandler()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    log.propagate = False
    for library in ("absl", "asyncio"):  # we report what TFDS and Orbax raise
        logging.getLogger(library).setLevel(logging.CRITICAL)
    sys.unraisablehook = _unraisable
    _spare_the_collector()
    if arguments.command not in _TRAINING:  # there, one block of memory fragments least
        take_gpu_memory_as_needed()
    try:
        with printing_as_text():
            status = _commands()[arguments.command].run(arguments)
        sys.stdout.flush()  # at exit, a closed pipe or a full disk would give Python's own message
        return status
    except UserError as error:
        log.error("error: %s", error)
        return error.exit_status
    except BrokenPipeError:  # as in `iqa-jax score ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        advice = "Make room, and run the same command to carry on." if full else "Check the path."
        log.error("error: %s. %s", error, advice)
        return 1
    except KeyboardInterrupt:
        log.error("Interrupted.")
        return 130
    finally:
        log.removeHandler(handler)
        log.propagate = True
