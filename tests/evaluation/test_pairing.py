"""Which images of several folders belong together."""

import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_jax import UserError
from iqa_jax.evaluation.folders.pairing import Folder, open_folder, pair, partners, short_names


def folder(names, path="f"):
    return Folder(path, dict.fromkeys(sorted(names.split())))


@pytest.mark.parametrize(
    ("first", "other", "expected"),
    [
        ("a.png b.png", "a.JPG b.webp", "a.JPG b.webp"),
        ("0801.png 0811.png", "0801x4.png 0811x4.png", "0801x4.png 0811x4.png"),
        (
            "babyx4.png boxx4.png",
            "baby_x4_Ours.png box_x4_Ours.png",
            "baby_x4_Ours.png box_x4_Ours.png",
        ),
        ("babyHR.png birdHR.png", "baby.png bird.png", "baby.png bird.png"),
        ("a.png b.png c.png", "a_sr.png c_sr.png grid.png", "a_sr.png - c_sr.png"),
        ("x/1.png y/1.png", "top/x/1.png top/y/1.png", "top/x/1.png top/y/1.png"),
        ("x/1.png x/2.png", "x/1.png y/2.png", "x/1.png -"),
        ("a.jpg a.png", "a.jpg a.png", "a.jpg a.png"),
        ("a.png", "a_x4.png", "a_x4.png"),
        ("img_1.png img_2.png", "img_1.png img_3.png", "img_1.png -"),
        ("a_1.png a_2.png b_1.png b_2.png", "a_1.png b_1.png", "a_1.png - b_1.png -"),
        ("caf\xe9.png v1.2.png", "cafe\u0301.png v1.2", "cafe\u0301.png v1.2"),
    ],
)
def test_partners(first, other, expected):
    found = partners(folder(first), folder(other))
    assert [found.get(name, "-") for name in first.split()] == expected.split()


@pytest.mark.parametrize(
    ("first", "other", "words"),
    [
        ("a.png b.png", "a.png a.jpg b.png", "f/a.png could go with g/a.jpg or g/a.png"),
        ("a.png b.png", "a_x2.png a_x4.png b_x2.png b_x4.png", "g/a_x2.png or g/a_x4.png"),
        ("10.png 20.png", "11.png 21.png", "--unpaired"),
        ("cats.png dogs.png", "cat.png dog.png", "--unpaired"),
    ],
)
def test_what_is_ambiguous_or_has_no_pairs_is_an_error(first, other, words):
    with pytest.raises(UserError, match=words):
        partners(folder(first), folder(other, "g"))


@given(
    st.sets(st.integers(0, 40), min_size=3).flatmap(
        lambda shared: st.tuples(st.just(shared), *[st.sets(st.integers(41, 50))] * 2)
    ),
    st.lists(st.sampled_from(["", "x4", "_x4", "-ours", "_SR_v2", "HR"]), min_size=2, max_size=2),
    st.sampled_from(["", "img_", "set/"]),
)
def test_numbers_pair_with_themselves_and_the_rest_is_listed(numbers, suffixes, prefix):
    shared, *extras = numbers
    names = [f"{prefix}{{}}{suffix}.png".format for suffix in suffixes]
    folders = [
        folder(" ".join(map(name, shared | own))) for name, own in zip(names, extras, strict=True)
    ]
    groups, alone = pair(folders)
    assert set(groups) == {(names[0](n), names[1](n)) for n in shared | (extras[0] & extras[1])}
    assert len(alone) == len(extras[0] ^ extras[1])


def test_short_names():
    assert short_names(["out/ours/Set5/", "out/theirs/Set5"]) == ["ours", "theirs"]
    assert short_names(["a/x", "b/x", "b/y.zip"]) == ["a/x", "b/x", "b/y.zip"]
    assert short_names(["some/ours"]) == ["ours"]


@pytest.mark.parametrize(
    ("name", "words"), [("", "no images"), ("x", "does not exist"), ("a.txt", "neither")]
)
def test_a_wrong_path_is_told(tmp_path, name, words):
    (tmp_path / "a.txt").write_text("words")
    with pytest.raises(UserError, match=words):
        open_folder(str(tmp_path / name), contextlib.ExitStack())
