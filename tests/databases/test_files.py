"""Finding files by name, in a time that grows no faster than their number."""

import io
import zipfile

import openpyxl
import pytest

from iqa_jax.databases import files as module
from iqa_jax.databases.files import Files, name_finder
from iqa_jax.databases.tables import sheets
from iqa_jax.errors import UserError
from iqa_jax.images.archives import File

NAMES = ["top/blur/1.png", "top/sharp/1.png", "007.png", "a/b.jpg", "b.jpg", "c/Café.png"]
NAMES += ["my cat.png", "at 9\N{NARROW NO-BREAK SPACE}AM.png"]  # as macOS names a screenshot


@pytest.mark.parametrize(
    ("asked", "found"),
    [
        ("BLUR\\1", "top/blur/1.png"),
        ("elsewhere/top/sharp/1.png", "top/sharp/1.png"),
        ("C:\\other\\sharp\\1.png", "top/sharp/1.png"),
        ("other/sharp/1.png", None),
        ("7", "007.png"),
        ("b", "b.jpg"),
        ("./a/b.JPG", "a/b.jpg"),
        ("cafe\N{COMBINING ACUTE ACCENT}.png", "c/Café.png"),
        ("my\N{NO-BREAK SPACE}cat.png", "my cat.png"),
        ("at 9 AM.png", NAMES[-1]),
        ("", None),
    ],
)
def test_names_are_matched_by_their_ends(asked, found):
    assert name_finder(NAMES)(asked) == found


def test_a_name_that_fits_two_files_is_refused():
    with pytest.raises(UserError, match="fits several files"):
        name_finder(NAMES)("1.png")


def test_a_folder_that_holds_its_own_zip_takes_linear_work(tmp_path, monkeypatch):
    """Every image has the same name, in a folder of its own."""
    names = [f"{index}/image.png" for index in range(300)]
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        for name in names:
            (tmp_path / name).parent.mkdir()
            (tmp_path / name).write_text(name)
            archive.writestr(name, "older")
        archive.writestr("packed.png", "packed")
    work, parts = [], module._parts
    monkeypatch.setattr(module, "_parts", lambda name: work.append(name) or parts(name))
    monkeypatch.setattr(File, "__eq__", lambda a, b: work.append(a) or a is b)
    with Files(tmp_path) as files:
        assert files.find("packed").read() == b"packed"
        assert [files.find(name).read().decode() for name in names] == names
    assert len(work) < 3 * len(names)


def workbook(stray):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["a.png", 0])
    book.active[stray] = "x"
    book.active["XFD1048575"].number_format = "0.0"  # a style alone is no content
    book.save(file)
    return File("book.xlsx", 0, "", file.getvalue)


def test_a_workbooks_empty_rows_cost_nothing(monkeypatch):
    cells, text = [], sheets._text
    monkeypatch.setattr(sheets, "_text", lambda cell: cells.append(cell) or text(cell))
    (sheet,) = sheets.sheets(workbook("J100000"))
    assert [(row.number, row.cells[1]) for row in sheet.rows] == [(1, "0"), (100000, "")]
    assert len(cells) == 20


def test_a_workbook_of_too_many_cells_is_refused_unread():
    with pytest.raises(UserError, match="column AB and row 1048576, which is over 12,000,000"):
        list(sheets.sheets(workbook("AB1048576")))
