"""Lists of paths on standard input."""

import io
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from iqa_jax.errors import UserError
from iqa_jax.images.lists import paths_in

NAMES = ["/照片/猫.jpg", "C:\\My photos\\é.png", "it's.png", "/a"]


class Trickle(io.BytesIO):
    def read1(self, size):
        return self.read(3)


def read(data, kind=io.BytesIO):
    return list(paths_in(kind(data)))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
def test_every_encoding_line_end_and_quoting(encoding, mark):
    for form in ("{}\n", "{}\r\n", "{}\r", '"{}"\r\n', "'{}'\n", ' "{}"  \n\n', "{} \t\n", "{}\0"):
        data = (mark + "".join(map(form.format, NAMES))).encode(encoding)
        assert read(data) == read(data, Trickle) == NAMES


@given(st.lists(st.text("ab \n\r\"'/.é猫", min_size=2), min_size=1))
def test_names_that_end_in_a_nul_are_taken_as_they_are(names):
    data = "".join(f"{name}\0" for name in names).encode()
    assert read(data) == read(data + b"\r\n") == names


@pytest.mark.skipif(sys.platform != "linux", reason="other systems refuse such names")
def test_files_with_odd_names_are_found(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("a\nb.png", "c.png ", '"d.png"', "\udcff.png"):
        (tmp_path / name).touch()
    listed = read(subprocess.check_output(["find", str(tmp_path), "-type", "f", "-print0"]))
    assert sorted(listed) == sorted(map(str, tmp_path.iterdir()))
    assert read(b'c.png \n"d.png"\n\xff.png') == ["c.png ", '"d.png"', "\udcff.png"]


@pytest.mark.parametrize(
    "data", ["/猫\n".encode("utf-16-le"), b"\xff\xfe/\0\0\xd8a\0", b"x" * 200_000], ids=len
)
def test_what_is_no_list_is_refused_and_never_the_root(data):
    with pytest.raises(UserError, match="not a list of paths"):
        read(data)


def test_paths_come_before_the_list_ends():
    file = Trickle(b"a.png\n" * 100)
    assert next(paths_in(file)) == "a.png" and file.tell() < 20
