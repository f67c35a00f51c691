"""Brace and glob patterns."""

import shutil
import subprocess

import pytest

from iqa_jax.images import patterns
from iqa_jax.images.finding import count, expanded, find
from tests.helpers import encode, picture


@pytest.mark.skipif(not shutil.which("bash"), reason="needs bash to compare with")
@pytest.mark.parametrize(
    "pattern",
    [
        *("s/{0008..0011}.tar", "{8..11}", "{0..10}", "{3..1}", "{00..10..5}", "{9..010}"),
        *("{a,b}/{1..2}", "x{a,{b,c}d,}y", "{a}{1,2}", "{a{1,2}", "a}{1,2}", "{{1..2}}", "{1..}"),
    ],
)
def test_braces_are_the_shells(pattern):
    shell = subprocess.check_output(["bash", "-c", f"echo {pattern}"], text=True)
    assert list(patterns.spelled_out(pattern)) == shell.split()


def test_globs_and_names_that_only_look_like_them(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a1.png", "a[1].png", "{a1,b}.png", "d [x]/e/b.png", "d [x]/c", "@eaDir/b.png"):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_bytes(encode(picture()))
    (tmp_path / "d [x]/c.txt").write_text("a caption")
    for pattern, names in {
        "a[1].png": ["a[1].png"],
        "a[0-9].png": ["a1.png"],
        "{a1,b}.png": ["{a1,b}.png"],
        "**/b.png": ["d [x]/e/b.png"],
        "d [x]/**/*": ["d [x]/c", "d [x]/e/b.png"],
        "{d*/c*,a?.png}": ["d [x]/c", "a1.png"],
        "a{1..2}.png": ["a1.png", "a2.png"],  # so that the missing one gets its error
    }.items():
        assert [source.content for source in find(pattern)] == names
        assert count(pattern) == len(names)
    (nothing,) = find("*.jpg")
    assert nothing.path == nothing.group == "*.jpg" and "no images match" in nothing.error
    assert list(expanded("*.jpg")) == ["*.jpg"]
