"""Lists of paths, as shells and other programs write them to standard input."""

import codecs
import functools
import itertools
import os
import re
import sys
from collections.abc import Iterable, Iterator
from typing import IO

from iqa_jax.errors import UserError

_LONGEST = 2**16  # characters in a path, which is twice what Windows allows
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_A_LIST = "Standard input is not a list of paths. Give one path on each line, in UTF-8."


def paths_in(file: IO[bytes]) -> Iterator[str]:
    """The paths in a list, as they arrive: one on each line, or each ended by a NUL.

    A line may be in quotes or have spaces around it, unless a file has just that name. A name
    that ends in a NUL is taken as it is.
    """
    pieces, start = _text(file), ""
    for piece in pieces:
        start += piece
        if re.search("[\0\r\n]", start) or len(start) > _LONGEST:
            break
    pieces = itertools.chain([start], pieces)
    if "\0" not in start:
        yield from filter(None, map(_tidy, _split(pieces, "[\0\r\n]")))
        return
    for name in filter(None, _split(pieces, "\0")):
        if name == "/":  # text in an encoding that was not recognised, and not the whole disk
            raise UserError(_NOT_A_LIST)
        yield name


def _text(file: IO[bytes]) -> Iterator[str]:
    pieces = iter(functools.partial(getattr(file, "read1", file.read), 2**16), b"")
    head = b""
    for piece in pieces:
        head += piece
        if len(head) >= (64 if b"\0" in head else 4):
            break
    wide = _wide_encoding(head)
    encoding, errors = sys.getfilesystemencoding(), sys.getfilesystemencodeerrors()
    pieces = itertools.chain([head.removeprefix(codecs.BOM_UTF8)], pieces)
    try:
        yield from codecs.iterdecode(pieces, *((wide, "strict") if wide else (encoding, errors)))
    except UnicodeError as error:
        raise UserError(_NOT_A_LIST) from error


def _wide_encoding(head: bytes) -> str | None:
    """UTF-16 or UTF-32, whose NULs would else end a path after each letter."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    for encoding in ("utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be"):
        # Whatever its script, a list has extensions. Names that end in NULs give no such run.
        if re.search(r"[ -~\r\n]{4}", head[:1024].decode(encoding, "replace")):
            return encoding
    return None


def _split(pieces: Iterable[str], end: str) -> Iterator[str]:
    rest = ""
    for piece in pieces:
        *names, rest = re.split(end, rest + piece)
        yield from names
        if len(rest) > _LONGEST:
            raise UserError(_NOT_A_LIST)
    yield rest.rstrip("\r\n")  # which `echo` and PowerShell add after the last NUL


def _tidy(line: str) -> str:
    name = line.removeprefix("\ufeff").strip()
    if len(name) > 1 and name[0] == name[-1] and name[0] in "\"'":
        name = name[1:-1]
    return line if name != line and os.path.lexists(line) else name
