"""Brace and glob patterns, on disk and in stores: `shards/{0000..0999}.tar`, `photos/**/*.jpg`."""

import re
from collections.abc import Iterator

from iqa_jax.images import stores
from iqa_jax.images.archives import visible

_SPECIAL = re.compile(r"[*?[{]")
_RANGE = re.compile(r"(\d+)\.\.(\d+)(?:\.\.(0*[1-9]\d*))?")


def is_pattern(path: str) -> bool:
    return bool(_SPECIAL.search(path)) and not stores.exists(path)


def spelled_out(pattern: str) -> Iterator[str]:
    """The names that the braces in `pattern` stand for, in the shell's order. Globs stay."""
    folder, rest = _split(pattern)
    return (folder + name for name in _braces(rest))


def matches(pattern: str) -> Iterator[str]:
    """What a glob matches, in a fixed order, and without what is in a folder that it matches."""
    folder, rest = _split(pattern)
    inside = None
    for path in sorted(stores.matches(folder, rest), key=lambda path: path.split("/")):
        wild = set(path.removeprefix(folder).split("/")) - set(rest.split("/"))
        if all(map(visible, wild)) and not (inside and path.startswith(inside)):
            inside = path.rstrip("/") + "/"
            yield path


def _split(pattern: str) -> tuple[str, str]:
    """The leading folders that are plain or exist, such as `photos [2020]/`, and the rest."""
    folder = ""
    for part in pattern.split("/")[:-1]:
        if _SPECIAL.search(part) and not stores.exists(folder + part):
            break
        folder += part + "/"
    return folder, pattern.removeprefix(folder)


def _braces(text: str) -> Iterator[str]:
    for start in (match.start() for match in re.finditer("{", text)):
        parts, end = _parts(text, start)
        if len(parts) > 1:
            middles: Iterator[str] = (name for part in parts for name in _braces(part))
        elif parts and (bounds := _RANGE.fullmatch(parts[0])):
            middles = _numbers(*bounds.groups("1"))
        else:
            continue
        for middle in middles:
            yield from (text[:start] + middle + tail for tail in _braces(text[end:]))
        return
    yield text


def _parts(text: str, start: int) -> tuple[list[str], int]:
    """What commas divide within the brace at `start`, and its end. Nothing if it never closes."""
    parts, depth, begin = [], 0, start + 1
    for index, character in enumerate(text[start:], start):
        depth += (character == "{") - (character == "}")
        if depth == 0 or (depth == 1 and character == ","):
            parts.append(text[begin:index])
            begin = index + 1
        if depth == 0:
            return parts, begin
    return [], start


def _numbers(first: str, last: str, step: str) -> Iterator[str]:
    padded = any(bound.startswith("0") and bound != "0" for bound in (first, last))
    width, sign = max(len(first), len(last)) * padded, 1 if int(first) <= int(last) else -1
    return (str(n).zfill(width) for n in range(int(first), int(last) + sign, sign * int(step)))
