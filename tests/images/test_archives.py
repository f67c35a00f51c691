"""Links, names and damage in archives."""

import contextlib
import gzip
import io
import stat
import struct
import tarfile
import zipfile
import zlib

import pytest

from iqa_jax.images import archives
from iqa_jax.images.sources import sources
from tests.helpers import encode, picture
from tests.images.files import pack

A, B = (encode(picture(seed)) for seed in range(2))


def outcomes(path):
    return {s.path.removeprefix(f"{path}/"): s.error or s.content for s in sources(path)}


def listed(path):
    with contextlib.ExitStack() as stack:
        return {file.path: file.read() for file in archives.members(path, stack)}


def with_symbolic_links(path, members):
    """A member's content is bytes, or as text the target of a link."""
    if path.suffix == ".zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in members.items():
                item = zipfile.ZipInfo(name)
                item.external_attr = stat.S_IFLNK << 16 if isinstance(content, str) else 0
                archive.writestr(item, content)
        return path
    with tarfile.open(path, "w:gz") as archive:
        for name, content in members.items():
            item = tarfile.TarInfo(name)
            if isinstance(content, str):
                item.type, item.linkname, content = tarfile.SYMTYPE, content, b""
            item.size = len(content)
            archive.addfile(item, io.BytesIO(content))
    return path


@pytest.mark.parametrize("suffix", ["zip", "tgz"])
def test_a_link_gets_its_targets_score_an_error_or_a_warning(tmp_path, suffix, caplog):
    (tmp_path / "outside.png").write_bytes(A)
    members = {"x/early.png": "../.blobs/1", ".blobs/1": A, "b.png": B, "chain": "x/early.png"}
    lost = {"out.png": "outside.png", "root.png": str(tmp_path / "outside.png"), "o.png": "o.png"}
    path = with_symbolic_links(tmp_path / f"a.{suffix}", members | lost | {"folder": "x"})
    found = {"x/early.png": A, "b.png": B, "chain": A}
    assert outcomes(path) == found | dict.fromkeys(
        lost, "a link to a file that is not in this archive"
    )
    assert f"1, such as {path}/folder" in caplog.text
    assert listed(path) == found


def test_a_lost_hard_link_stops_nothing(tmp_path):
    path = pack(tmp_path / "a.tar", {"a.png": "gone.png", "b.png": B, "c.png": "./b.png"})
    found = outcomes(path)
    assert "a link" in found.pop("a.png") and found == {"b.png": B, "c.png": B}


def test_hard_links_do_not_unpack_a_tar_again_and_again(tmp_path, monkeypatch):
    members = {f"{index}.png": A + bytes([index]) for index in range(100)}
    links = {f"link{index}.png": f"{99 - index}.png" for index in range(100)}
    path = pack(tmp_path / "a.tar.gz", members | links)
    rewinds, rewind = [], gzip._GzipReader._rewind
    monkeypatch.setattr(gzip._GzipReader, "_rewind", lambda self: rewinds.append(rewind(self)))
    monkeypatch.setattr(tarfile.TarFile, "_getmember", None)  # which searches all members
    expected = members | {name: members[target] for name, target in links.items()}
    assert outcomes(path) == listed(path) == expected
    assert len(rewinds) <= 3


@pytest.mark.parametrize("outer", ["zip", "tar"])
def test_an_archive_within_an_archive_is_told(tmp_path, outer, caplog):
    inner = pack(tmp_path / "inner.zip", {"b.png": B}).read_bytes()
    path = pack(tmp_path / f"a.{outer}", {"in.zip": inner, "a.png": A})
    assert outcomes(path) == {"a.png": A}
    assert "extract" in caplog.text and f"1, such as {path}/in.zip" in caplog.text


def test_a_damaged_member_of_a_zip_stops_no_other(tmp_path, caplog):
    with zipfile.ZipFile(path := tmp_path / "a.zip", "w") as archive:
        for name, content in {"note.txt": b"a caption", "a.png": A, "b.png": B}.items():
            archive.writestr(name, content)
    path.write_bytes(path.read_bytes().replace(b"a caption", b"a c@ption").replace(A, A[::-1]))
    found = outcomes(path)
    assert "Bad CRC" in found.pop("a.png") and found == {"b.png": B}
    assert f"{path}/note.txt" in caplog.text


def test_zip_names_without_the_flag(tmp_path):
    def unicode_path(stored, name):
        field = struct.pack("<BI", 1, zlib.crc32(stored)) + name.encode()
        return struct.pack("<HH", 0x7075, len(field)) + field

    names = {
        "猫.png": ("猫.png".encode(), b""),
        "café.png": ("café.png".encode("cp437"), b""),
        "кот.png": (stored := "кот.png".encode("cp866"), unicode_path(stored, "кот.png")),
        "renamed.png": (b"renamed.png", unicode_path(b"old.png", "öld.png")),
    }
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        for letter, (stored, extra) in zip("QRST", names.values(), strict=True):
            item = zipfile.ZipInfo(letter * len(stored))
            item.extra = extra
            archive.writestr(item, A)
    data = file.getvalue()
    for letter, (stored, _) in zip("QRST", names.values(), strict=True):
        data = data.replace(letter.encode() * len(stored), stored)
    (path := tmp_path / "a.zip").write_bytes(data)
    assert list(outcomes(path)) == list(listed(path)) == list(names)


@pytest.mark.parametrize(("suffix", "packing"), [("txz", "xz"), ("tbz", "bz2"), ("TBZ2", "bz2")])
def test_short_suffixes(tmp_path, suffix, packing):
    path = pack(tmp_path / f"a.tar.{packing}", {"a.png": A}).rename(tmp_path / f"a.{suffix}")
    assert outcomes(path) == listed(path) == {"a.png": A}


@pytest.mark.parametrize("name", ["PKU/a.png", "BZ/a.png"])
def test_a_tars_first_name_is_no_signature(tmp_path, name):
    path = pack(tmp_path / "a.tar", {name: A})
    assert outcomes(path) == listed(path) == {name: A}
