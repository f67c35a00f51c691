"""Read a table as people save it: any encoding and delimiter, a workbook, or JSON."""

import codecs
import csv
import io
import itertools
import json
import math
import re
import unicodedata
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any, NamedTuple

from python_calamine import CalamineError, CalamineWorkbook

from iqa_jax.errors import UserError
from iqa_jax.images.archives import File

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
NO_VALUE = ("", "na", "n/a", "nan", "null", "none", "-")
CODE_PAGES = (
    *("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257"),
    *("cp932", "gb18030", "cp949", "cp950", "cp874", "cp850", "cp866", "mac_roman"),
)
_MOST_CELLS, _MOST_BYTES = 12_000_000, 2**29  # of a workbook's sheet, and of all of it unpacked
_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s[^<>]*?\br=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>""")
_JSON = r"\s*(\{|\[\s*[\[{\]])"
# What chat programs and people put around JSON: a Markdown fence, or a line of comment.
_NOT_JSON = re.compile(r"^[ \t]*(?:(```|~~~).*|(?://|#).*|/\*(?s:.*?)\*/)", re.MULTILINE)


class Row(NamedTuple):
    number: int  # as an editor or a spreadsheet shows it
    cells: list[str]


class Sheet(NamedTuple):
    """A workbook's sheet, or one way to cut a text into cells. Blank rows are left out."""

    name: str
    rows: list[Row]
    encoding: str = ""  # set only when it had to be guessed


def sheets(file: File) -> Iterator[Sheet]:
    """Each way to read the file, the likeliest first. The caller knows which one makes sense."""
    data = file.read()
    if data[:4] in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
        yield from _workbook(file, data)
        return
    for text, encoding in _decodings(file, data):
        if fence := re.search(r"^[ \t]*```json", text, re.MULTILINE | re.IGNORECASE):
            line = text.count("\n", 0, fence.start()) + 1
            raise UserError(
                f"{file.path} has a Markdown code fence on line {line}. Keep only what it holds."
            )
        if re.match(_JSON, _NOT_JSON.sub("", text)):
            yield Sheet("", _rows(enumerate(_json_rows(file, text))), encoding)
        else:
            yield from (Sheet("", rows, encoding) for rows in _cuts(text))


def fields(file: File, count: int) -> list[list[str]]:
    """For a database's own label file: lines of `count` fields, with no header."""
    text, _ = next(_decodings(file, file.read()))
    lines = [line.split() for line in text.splitlines() if line.strip()]
    if not lines or any(len(line) != count for line in lines):
        raise UserError(f"{file.path} should have {count} fields a line. Use the authors' file.")
    return [[field.strip("'") for field in line] for line in lines]


def number(cell: str) -> float:
    """A finite number, with a decimal point or comma."""
    text = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").replace(",", ".")
    if not re.fullmatch(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", text) or math.isinf(float(text)):
        raise ValueError(f"'{cell}' is not a number" if cell else "is empty")
    return float(text)


def is_number(cell: str) -> bool:
    try:
        number(cell)
    except ValueError:
        return False
    return True


def _decodings(file: File, data: bytes) -> Iterator[tuple[str, str]]:
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if not marked and data.count(0) > len(data) // 8:
        marked = "utf-16-be" if data[::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        yield data.decode(marked or "utf-8").replace("\ufeff", "").rstrip("\x1a\0"), ""
    except UnicodeDecodeError as error:
        if marked:
            raise UserError(f"{file.path} is not a table. Save it as CSV in UTF-8.") from error
        for page in CODE_PAGES:
            try:
                yield data.decode(page), page
            except UnicodeDecodeError:
                continue


def _cuts(text: str) -> Iterator[list[Row]]:
    for delimiter in "\t;,| ":
        lines = io.StringIO(text, newline=None)
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
        try:
            yield _rows((reader.line_num, cells) for cells in reader)
        except csv.Error:
            continue


def _workbook(file: File, data: bytes) -> Iterator[Sheet]:
    try:
        if data.startswith(b"PK"):
            _check_extent(file, zipfile.ZipFile(io.BytesIO(data)))
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        for name in book.sheet_names:
            grid = enumerate(book.get_sheet_by_name(name).to_python(skip_empty_area=False), 1)
            yield Sheet(name, _rows((n, row) for n, row in grid if row.count("") < len(row)))
    except (CalamineError, zipfile.BadZipFile, zlib.error) as error:
        raise UserError(
            f"{file.path} is not a readable workbook ({error}). Save it again."
        ) from error


def _check_extent(file: File, book: zipfile.ZipFile) -> None:
    """A sheet is read as one rectangle, however few of its cells are filled."""
    parts = [part for part in book.infolist() if part.filename.endswith(".xml")]
    if sum(part.file_size for part in parts) > _MOST_BYTES:
        raise UserError(f"{file.path} unpacks to over {_MOST_BYTES >> 20} MiB. Save it as CSV.")
    for part in parts:
        rows, letters = 0, b""
        for cell in _FILLED_CELL.finditer(book.read(part)):
            rows = max(rows, int(cell[2]))
            letters = max(letters, cell[1], key=lambda name: (len(name), name))
        columns = sum((letter - 64) * 26**place for place, letter in enumerate(letters[::-1]))
        if rows * columns > _MOST_CELLS:
            raise UserError(
                f"A sheet of {file.path} reaches to column {letters.decode()} and row {rows}, "
                f"which is over {_MOST_CELLS:,} cells. Delete the stray cells, or save it as CSV."
            )


def _rows(numbered: Any) -> list[Row]:
    rows = (Row(index, [_text(cell) for cell in cells]) for index, cells in numbered)
    return [row for row in rows if any(row.cells)]


def _text(cell: Any) -> str:
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    text = "" if cell is None else re.sub("[\u200b\u200e\u200f\u2060]", "", str(cell)).strip()
    quoted = re.fullmatch(r"""'(.*)'|="(.*)"|'([-+=@\d].*)""", text)  # ways to say "this is text"
    return "".join(quoted.groups("")) if quoted else text


def _json_rows(file: File, text: str) -> list[list[Any]]:
    """A header, then one row for each record."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        merged = dict(pairs)
        if clash := [key for key, value in pairs if merged[key] is not value != merged[key]]:
            raise UserError(f"{file.path} gives '{clash[0]}' two different values. Keep one.")
        return merged

    decoder, values, end = json.JSONDecoder(object_pairs_hook=unique), [], 0
    try:
        while start := re.compile(r"\S").search(text, end):
            value, end = decoder.raw_decode(text, start.start())
            values.append(value)
    except json.JSONDecodeError as error:
        cause = f"{error}. Correct it"
        if stray := _NOT_JSON.match(text[error.pos :]):
            kind = "a Markdown code fence" if stray[1] else "a comment"
            cause = f"line {error.lineno} has {kind}. Remove every such line or comment"
        raise UserError(f"{file.path} is not valid JSON: {cause}.") from error
    items = values if len(values) > 1 else _json_records(values[0])
    if not all(isinstance(item, dict) for item in items):
        return [item if isinstance(item, list) else [item] for item in items]
    header = list({key: None for item in items for key in item})
    return [header, *([item.get(key) for key in header] for item in items)]


def _json_records(value: Any) -> list[Any]:
    if isinstance(value, list):
        return value
    if {"columns", "data"} <= value.keys():
        return [value["columns"], *value["data"]]
    inner = list(value.values())
    wrapped = [v for v in inner if isinstance(v, list) and v and isinstance(v[0], dict)]
    if len(wrapped) == 1:
        return wrapped[0]
    if inner and all(isinstance(v, dict) and all(map(str.isdecimal, v)) for v in inner):
        inner = [[v.get(index) for index in inner[0]] for v in inner]  # pandas writes by column
    if all(isinstance(v, list) for v in inner) and any(v and isinstance(v[0], str) for v in inner):
        columns = ([key, *column] for key, column in zip(value, inner, strict=True))
        return [list(row) for row in itertools.zip_longest(*columns)]
    if all(isinstance(v, dict) for v in inner):
        return [{"image": key, **v} for key, v in value.items()]
    return [{"image": k, "votes" if isinstance(v, list) else "score": v} for k, v in value.items()]
