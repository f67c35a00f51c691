"""The public names, read from the source without running it, and what their docstrings lack."""

import contextlib
import re
import shutil
from collections.abc import Iterator
from pathlib import Path

import griffe

ROOT = Path(__file__).parents[2]
MODULES = ["iqa_jax"] + [
    f"iqa_jax.{name}"
    for name in ("models", "losses", "metrics", "methods", "databases", "configs", "torch")
]
_ARRAY = re.compile(r"Array(Like)?\b|ndarray|Tensor")
_SHAPE = re.compile(r"shape|scalar|\(\w+,[\w, ]*\)", re.I)


def lay_out(folder: Path) -> None:
    """Copies the source as it is once installed, with the configs inside the package."""
    unwanted = shutil.ignore_patterns("__pycache__", "*-[0-9]")
    shutil.copytree(ROOT / "iqa_jax", folder / "iqa_jax", ignore=unwanted)
    shutil.copytree(ROOT / "configs", folder / "iqa_jax/configs", ignore=unwanted)


def read(folder: Path, package: str = "iqa_jax") -> griffe.ModulesCollection:
    loaded = griffe.load(
        package, search_paths=[folder], docstring_parser="google", allow_inspection=False
    )
    return loaded.modules_collection


def exported(module: griffe.Module) -> dict[str, griffe.Object]:
    """The names in `__all__`."""
    members = {str(name): module[str(name)] for name in module.exports or ()}
    return {name: m.final_target if m.is_alias else m for name, m in members.items()}


def faults(thing: griffe.Object, path: str) -> Iterator[str]:
    """One sentence for each thing that a reader would miss, here or in a public member."""
    if not thing.docstring:
        yield f"{path} has no docstring."
        return
    if thing.is_module:
        if not thing.exports:
            yield f"{path} has no __all__."
        for name, member in exported(thing).items():
            if member.path not in MODULES:  # those are checked in their own right
                yield from faults(member, f"{path}.{name}")
    elif thing.is_class:
        yield from _arguments(thing, path)
        for name, member in thing.members.items():
            called = member.is_function or "property" in member.labels
            if called and (name == "__call__" or name[0] != "_"):
                yield from faults(member, f"{path}.{name}")
    elif thing.is_function:
        yield from _arguments(thing, path)
        yield from _result(thing, path)


def _entries(thing: griffe.Object, *kinds: str) -> list[griffe.DocstringNamedElement]:
    sections = thing.docstring.parse("google", warnings=False)
    return [entry for section in sections if section.kind in kinds for entry in section.value]


def _arguments(thing: griffe.Object, path: str) -> Iterator[str]:
    entries = _entries(thing, "parameters", "attributes")
    told = {entry.name.lstrip("*"): entry.description for entry in entries}
    for argument in thing.parameters:
        if argument.name in ("self", "cls"):
            continue
        if not told.get(argument.name):
            yield f"{path} does not describe its argument `{argument.name}`."
        elif _lacks_shape(argument.annotation, told[argument.name], thing):
            yield f"{path} does not give the shape of `{argument.name}`."


def _result(function: griffe.Function, path: str) -> Iterator[str]:
    if str(function.returns) == "None":
        return
    told = " ".join(
        f"{e.annotation} {e.description}" for e in _entries(function, "returns", "yields")
    )
    if not told:
        yield f"{path} does not say what it returns."
    elif _lacks_shape(function.returns, told, function):
        yield f"{path} does not give the shape of its result."


def _lacks_shape(annotation: griffe.Expr | None, description: str, owner: griffe.Object) -> bool:
    """A jaxtyping annotation gives the shape, unless an alias hides it from the reader."""
    shown = str(annotation)
    if re.search(r"\[[\w.]*(Array|ndarray|Tensor), ['\"]", shown):
        return False
    hidden = ""
    with contextlib.suppress(KeyError, AttributeError, griffe.AliasResolutionError):
        hidden = owner.module.members[shown].value
    return bool(_ARRAY.search(f"{shown} {hidden}")) and not _SHAPE.search(description)
