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
_JAXTYPING = re.compile(r"\[[\w.]*(Array|ndarray|Tensor), ['\"]")
_DOCTEST = re.compile(r'^( *)>>> .*\n(?:\1(?!""").+\n)*', re.M)
_RESULTS = ("returns", "yields")
_SHAPE = re.compile(r"shape|scalar|\(\w+,[\w, ]*\)", re.I)


def lay_out(folder: Path) -> None:
    """Copies the source as it is once installed, with the configs inside the package."""
    unwanted = shutil.ignore_patterns("__pycache__", "*-[0-9]")
    shutil.copytree(ROOT / "iqa_jax", folder / "iqa_jax", ignore=unwanted)
    shutil.copytree(ROOT / "configs", folder / "iqa_jax/configs", ignore=unwanted)
    for path in folder.rglob("*.py"):  # Markdown would take a doctest for a quotation
        fenced = _DOCTEST.sub(r"\1```pycon\n\g<0>\1```\n", path.read_text(encoding="utf-8"))
        path.write_text(fenced, encoding="utf-8")


def read(folder: Path, package: str = "iqa_jax") -> griffe.ModulesCollection:
    options = {"docstring_parser": "google", "allow_inspection": False, "try_relative_path": False}
    return griffe.load(package, search_paths=[folder], **options).modules_collection


def exported(module: griffe.Module) -> dict[str, griffe.Object]:
    """The names in `__all__`, by the paths that lead to them."""
    found = {}
    for name in map(str, module.exports or ()):
        member = module[name]
        if member.is_module and name in member.members:  # a function hides its module's name
            member = member[name]
        if member.path not in MODULES:
            found[member.path] = member.final_target if member.is_alias else member
    return found


def faults(thing: griffe.Object, path: str) -> Iterator[str]:
    """One sentence for each thing that a reader would miss, here or in a public member."""
    if not thing.docstring:
        yield f"{path} has no docstring."
    elif thing.is_module:
        if not thing.exports:
            yield f"{path} has no __all__."
        for name, member in exported(thing).items():
            yield from faults(member, name)
    elif thing.is_class:
        yield from _arguments(thing, path)
        for name, member in thing.members.items():
            if _needs_docstring(member):
                yield from faults(member, f"{path}.{name}")
    elif thing.is_function:
        yield from _arguments(thing, path)
        yield from _result(thing, path)


def _needs_docstring(member: griffe.Object) -> bool:
    """Public methods and properties do, unless a base or the class's own text describes them."""
    owner, name = member.parent, member.name
    if member.is_alias or any(name in base.members for base in owner.mro()):
        return False
    if name == "__call__":
        told = re.search(r"\bcall.*shape", owner.docstring.value.split("Args:")[0], re.I | re.S)
        return bool(member.docstring or not told)
    return name[0] != "_" and (member.is_function or "property" in member.labels)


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
    told = " ".join(f"{e.annotation} {e.description}" for e in _entries(function, *_RESULTS))
    if not told and function.docstring.value.lower().startswith(_RESULTS):
        told = function.docstring.value
    if not told:
        yield f"{path} does not say what it returns."
    elif _lacks_shape(function.returns, told, function):
        yield f"{path} does not give the shape of its result."


def _lacks_shape(annotation: griffe.Expr | None, description: str, owner: griffe.Object) -> bool:
    """A jaxtyping annotation gives the shape, unless an alias hides it from the reader."""
    kind = str(annotation)
    if _JAXTYPING.search(kind):
        return False
    with contextlib.suppress(KeyError, AttributeError, griffe.AliasResolutionError):
        kind = str(owner.module.members[kind].value)
    is_array = _ARRAY.search(kind) and not kind.startswith("Callable")
    return bool(is_array and not _SHAPE.search(description))
