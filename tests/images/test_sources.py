"""What callers pass, and what folders and archives hold."""

import io
import os
import tarfile
import tracemalloc

import jax.numpy as jnp
import numpy as np
import pytest
from PIL import Image, ImageSequence

from iqa_jax import runtime
from iqa_jax.images import finding
from iqa_jax.images.sources import sources
from tests.helpers import encode, picture
from tests.images.files import pack, pixels

FRAMES = np.stack([picture(seed).convert("L").convert("RGB") for seed in range(3)])
PNGS = [encode(Image.fromarray(frame)) for frame in FRAMES]


class Tensor:
    """What NumPy can convert, and no more."""

    def __init__(self, array):
        self.array = array

    def __array__(self, dtype=None, copy=None):
        if self.array is None:
            raise RuntimeError("Can't call numpy() on Tensor that requires grad.")
        return self.array


def read(images):
    """All are asked for before any is decoded, as threads may have it."""
    return [pixels(source.content) for source in list(sources(images))]


def outcomes(path):
    return {os.path.relpath(s.path, path): s.error for s in sources(path)}


@pytest.fixture
def paths(tmp_path):
    for index, data in enumerate(PNGS):
        (tmp_path / f"{index}.png").write_bytes(data)
    return sorted(tmp_path.iterdir())


def test_iterators_that_reuse_or_close_their_item(paths):
    def refilled(buffer, contents, wrap=lambda buffer: buffer):
        for content in contents:
            buffer[:] = content
            yield wrap(buffer)

    def closed(opener):
        for path in paths:
            with opener(path) as item:
                yield item

    def frames(format):
        first, *others = (Image.fromarray(frame[..., 0]) for frame in FRAMES)
        data = encode(first, format, save_all=True, append_images=others)
        return ImageSequence.Iterator(Image.open(io.BytesIO(data)))

    for images in (
        *map(frames, ["GIF", "TIFF", "PNG"]),
        refilled(np.empty_like(FRAMES[0]), FRAMES),
        refilled(np.empty_like(FRAMES[0]), FRAMES, Tensor),
        refilled(bytearray(), PNGS),
        closed(Image.open),
        closed(lambda path: path.open("rb")),
    ):
        np.testing.assert_array_equal(read(images), FRAMES)


def test_one_or_many(paths, tmp_path):
    written = io.BytesIO()
    written.write(PNGS[0])
    with paths[0].open("rb") as file:
        for one in (file, written, bytearray(PNGS[0]), memoryview(PNGS[0]), Tensor(FRAMES[0])):
            np.testing.assert_array_equal(read(one), FRAMES[:1])
        assert next(sources(file)).path == str(paths[0])
    for many in (
        *(tmp_path, [str(tmp_path)], np.array(paths), np.array(paths, str)),
        *(FRAMES, FRAMES[None], jnp.asarray(FRAMES), Tensor(FRAMES), [FRAMES[:2], FRAMES[2:]]),
    ):
        np.testing.assert_array_equal(read(many), FRAMES)


def test_what_cannot_be_taken_says_why(paths):
    with paths[0].open() as text, Image.open(paths[0]) as image:
        assert '"rb"' in next(sources(text)).error
    assert "closed" in next(sources(image)).error
    assert ".detach()" in next(sources(Tensor(None))).error


def test_litter_is_skipped_and_a_locked_folder_is_told(tmp_path, monkeypatch):
    for name in ("@eaDir", "$RECYCLE.BIN", "#recycle", "__MACOSX", ".thumbnails", "locked", "ok"):
        (tmp_path / name).mkdir()
        (tmp_path / name / "a.png").write_bytes(PNGS[0])
    (tmp_path / "ok/BMW.txt").write_text("BMW is no bitmap, though it starts like one.")
    scandir = os.scandir

    def refusing(path):  # permissions would not stop root
        if path.endswith("locked"):
            raise PermissionError(13, "Permission denied", path)
        return scandir(path)

    with monkeypatch.context() as patch:
        patch.setattr(os, "scandir", refusing)
        found = outcomes(tmp_path)
    assert found == {"ok/a.png": None, "locked": "cannot read this folder: permission denied"}


@pytest.mark.parametrize("suffix", ["zip", "tar", "tar.gz", "tar.xz"])
def test_archives(tmp_path, suffix, monkeypatch):
    members = {"b.png": PNGS[0], "b.cls": b"7", "./x/a": PNGS[1], "../c.png": PNGS[2]}
    members |= {"__MACOSX/._b.png": b"", "x/@eaDir/a.png": PNGS[0]}
    path = pack(tmp_path / f"a.{suffix}", members)
    np.testing.assert_array_equal(read(path), FRAMES)
    assert list(outcomes(path)) == ["b.png", "x/a", "../c.png"]
    assert list(tmp_path.iterdir()) == [path]
    monkeypatch.setattr(finding, "MAX_MEMBER_BYTES", 100)
    assert all("when unpacked" in error for error in outcomes(path).values())
    path.write_bytes(path.read_bytes()[:700])
    assert "not a whole zip or tar" in outcomes(path)["."]


def test_a_tar_that_ends_between_members_is_told(tmp_path):
    path = pack(tmp_path / "a.tar", {"a.png": PNGS[0], "b.png": PNGS[1]})
    with tarfile.open(path) as archive:
        end = archive.getmember("b.png").offset
    path.write_bytes(path.read_bytes()[:end])
    assert [bool(error) for error in outcomes(path).values()] == [False, True]


def test_a_hard_link_in_a_tar_is_its_target(tmp_path):
    path = pack(tmp_path / "a.tar.gz", {"a.png": PNGS[0], "b.png": "a.png", "c.png": PNGS[1]})
    np.testing.assert_array_equal(read(path), FRAMES[[0, 0, 1]])


def test_archives_in_a_folder_count_only_without_images(tmp_path):
    for index in range(2):
        pack(tmp_path / f"{index}.tar", {"a.png": PNGS[index]})
    assert list(outcomes(tmp_path)) == ["0.tar/a.png", "1.tar/a.png"]
    (tmp_path / "a.png").write_bytes(PNGS[0])
    assert list(outcomes(tmp_path)) == ["a.png"]


def test_memory_does_not_grow_along_a_tar(tmp_path):
    path = pack(tmp_path / "a.tar.gz", {f"{index}.png": b"x" for index in range(1500)})
    tracemalloc.start()
    held = [
        tracemalloc.get_traced_memory()[0] for n, _ in enumerate(sources(path)) if n % 700 == 50
    ]
    tracemalloc.stop()
    assert held[-1] - held[0] < 100_000  # the headers alone would take three times as much


def test_threads_hold_few_heavy_items():
    items = iter(range(100))
    assert next(runtime.in_threads(str, items, lambda _: 2**30)) == "0"
    assert next(items) == 2
