"""A user's table, in the forms that people save it in."""

import csv
import io
import json
import logging

import numpy as np
import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_jax.databases.files import Files
from iqa_jax.databases.tables.ratings import read_ratings
from iqa_jax.errors import UserError

NAMES = ["sub/café.png", "b c.jpg", "007.png"]
CLEAN = {"sub/café.png": 1.25, "b c.jpg": 3.5, "007.png": 4.75}


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("table")
    (folder / "sub").mkdir()
    for name in NAMES:
        (folder / name).write_text(name, encoding="utf-8")

    def read(content, **options):
        (folder / "table").write_bytes(content.encode() if isinstance(content, str) else content)
        with Files(folder, folder / "table") as files:
            return read_ratings(files.given_labels, files, **options)

    return read


def scores(listing):
    return {entry.name: entry.score for entry in listing.entries}


@given(
    values=st.lists(st.integers(100, 500), min_size=3, max_size=3),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    delimiter=st.sampled_from(",;\t"),
    decimal=st.sampled_from(".,"),
    ending=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], [["Ratings of May, second round"]], [[], ["Study 2", ""], []]]),
    header=st.sampled_from([("image", "mos"), (" File Name ", "MOS (1-5)"), ("PATH", "Score")]),
    spell=st.sampled_from([str, str.upper, lambda n: n.replace("/", "\\"), lambda n: n[:-4]]),
    step=st.sampled_from([1, -1]),
    blank=st.booleans(),
)
def test_any_saved_form_reads_like_the_clean_one(
    read, values, encoding, delimiter, decimal, ending, above, header, spell, step, blank
):
    expected = {name: value / 100 for name, value in zip(NAMES, values, strict=True)}
    rows = [*above, header[::step]]
    for name, value in expected.items():
        rows += [[spell(name), str(value).replace(".", decimal)][::step], *[["", ""]] * blank]
    file = io.StringIO()
    csv.writer(file, delimiter=delimiter, lineterminator=ending).writerows(rows)
    assert scores(read(file.getvalue().encode(encoding))) == expected


@pytest.mark.parametrize(
    "text",
    [
        json.dumps(CLEAN),
        json.dumps([{"image": name, "mos": mos} for name, mos in CLEAN.items()]),
        json.dumps({"image": list(CLEAN), "mos": list(CLEAN.values())}),
        json.dumps({name: {"mos": mos} for name, mos in CLEAN.items()}),
        "\n".join(json.dumps({"file": name, "score": mos}) for name, mos in CLEAN.items()),
        "\n".join(f"{name},{mos}" for name, mos in CLEAN.items()),
    ],
)
def test_json_and_headerless(read, text):
    assert scores(read(text)) == CLEAN


def test_workbook(read):
    book, file = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Notes"])
    sheet = book.create_sheet("Ratings")
    for row in [["Title"], [], ["image", "mos"], *list(CLEAN.items())[:2], [7, 4.75]]:
        sheet.append(row)
    book.save(file)
    assert scores(read(file.getvalue())) == CLEAN


def test_votes_and_their_histogram_agree(read):
    votes = {"007.png": [1, 2, 2, 5], "b c.jpg": [3, 4]}
    lines = [f"{name},{i},{v}" for name, given in votes.items() for i, v in enumerate(given)]
    by_vote = read("\n".join(["image,rater,score", *lines]))
    counted = read("image,c1,c2,c3,c4,c5\n007.png,1,2,0,0,1\nb c.jpg,0,0,1,1,0")
    for listing in (by_vote, counted):
        first = listing.entries[0]
        assert (first.score, first.sos) == pytest.approx((2.5, np.std(votes["007.png"])))
        assert first.histogram == (1, 2, 0, 0, 1)
        assert (listing.scale.low, listing.scale.high) == (1, 5)


def test_what_is_assumed_is_printed(read, caplog):
    with caplog.at_level(logging.WARNING):
        assert not read("image,dmos\n007.png,20\nb c.jpg,70").scale.higher_is_better
    assert "Assuming the scale 0..100, higher is worse" in caplog.text
    given = read("image,dmos\n007.png,2", scale="0,9", better="higher").scale
    assert (given.high, given.higher_is_better) == (9, True)


def test_unusual_headers_can_be_named(read):
    text = "Bild;Güte\n007.png;4,75"
    with pytest.raises(UserError, match=r"'Bild', 'Güte'.*data\.columns"):
        read(text)
    assert scores(read(text, columns="image=Bild,score=Güte")) == {"007.png": 4.75}


@pytest.mark.parametrize(
    ("header", "columns"), [("", "image=1,histogram=2..6"), ("name,1,2,3,4,5\n", "histogram=1..5")]
)
def test_numbered_columns_lose_no_row(read, header, columns):
    listing = read(f"{header}007.png,1,2,0,0,1\nb c.jpg,0,0,1,1,0", columns=columns)
    assert scores(listing) == {"007.png": 2.5, "b c.jpg": 3.5}


def test_optional_columns(read):
    entry = read("image,mos,ref,type,split\n007.png,3,b c.jpg,Blur,Testing").entries[0]
    assert (entry.reference_image.path, entry.distortion, entry.split) == (
        "b c.jpg",
        "blur",
        "test",
    )


def test_all_problems_are_listed_by_row(read):
    text = (
        "image,mos\n007.png,3\ngone.png,2\nb c.jpg,good\n\n007.PNG,4\nsub/café.png,9\nb c.jpg,2,5"
    )
    with pytest.raises(UserError) as caught:
        read(text, scale="1,5")
    expected = [
        "row 3: there is no file 'gone.png'",
        "row 4: the score 'good' is not a number",
        "row 6: '007.png' is also in row 2",
        "row 7: the score 9 is outside 1..5",
        "row 8: has more cells",
        "If 9 stands for no vote",
    ]
    for line, start in zip(str(caught.value).splitlines()[1:], expected, strict=True):
        assert line.strip().startswith(start)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("image,mos\n", "no rows"),
        ("image,mos,dmos\n007.png,1,2", "could each be the score"),
        ('image,mos\n007.png,"1,250"\nb c.jpg,2.5', "decimal or a thousands comma"),
        ("image,mos\n007.png,nan", "not a number"),
        ("image,mos,sos\n007.png,3,-1", "SOS is negative"),
        ('{"007.png": 1, "007.png": 2}', "two different values"),
        ('[{"image": "007.png", ', "not valid JSON"),
        ('```json\n{"007.png": 1}\n```', "Markdown code fence on line 1"),
        ('Here it is:\n\n```JSON\n{"007.png": 1}\n```', "Markdown code fence on line 3"),
        ('```\r\n[{"image": "007.png", "mos": 1}]\r\n```', "line 1 has a Markdown code fence"),
        ('// by hand\n{"007.png": 1}', "line 1 has a comment"),
        ('# by hand\n[{"image": "007.png", "mos": 1}]', "line 1 has a comment"),
        ('/* by\nhand */\n{"007.png": 1}', "line 1 has a comment"),
        ('{\n"007.png": 1, // sharp\n"b c.jpg": 2}', "line 2 has a comment"),
        ('{"007.png": 1}\n# end', "line 2 has a comment"),
        ("image,mos\nother/café.png,3", "no file"),
    ],
)
def test_refusals(read, text, message):
    with pytest.raises(UserError, match=message):
        read(text)
