"""From a folder, an archive or a server to TFDS records."""

import http.server
import shutil
import sys
import threading
import zipfile

import numpy as np
import pytest
import tensorflow_datasets as tfds
from tensorflow_datasets.core import shuffle

from iqa_jax.cli import main
from iqa_jax.databases import builder, records
from iqa_jax.databases.database import builders, open_database
from iqa_jax.download import download
from iqa_jax.errors import UserError
from tests.helpers import make_rated, picture


@pytest.fixture
def own(rated, tmp_path):
    return shutil.copytree(rated, tmp_path / "deep/er/images")


@pytest.fixture
def server():
    """Serves `content` on loopback, and stops short while `cut` is set."""

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            start = int(self.headers.get("Range", "bytes=0-")[6:-1])
            server.starts.append(start)
            self.send_response(206 if start else 200)
            self.send_header("Content-Length", len(server.content) - start)
            self.end_headers()
            self.wfile.write(server.content[start : server.cut])

    with (
        http.server.HTTPServer(("127.0.0.1", 0), Handler) as server,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("no_proxy", "127.0.0.1")
        server.url, server.starts, server.cut = f"http://127.0.0.1:{server.server_port}", [], None
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("kind", ["zip", "tar", "gztar"])
def test_an_archive_reads_like_its_folder(own, rated, tmp_path, kind):
    archive = shutil.make_archive(tmp_path / "packed", kind, tmp_path / "deep")
    packed, loose = open_database("folder", path=archive), open_database("folder", path=rated)
    assert packed.digests.tolist() == loose.digests.tolist()
    assert packed[0] == (rated / "r0_blur_1.png").read_bytes()


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"Rar!\x1a\x07", "unrar x"), (b"7z\xbc\xaf'", "7z x"), (b"PK\x03\x04cut", "fetch it again")],
)
def test_archives_that_we_cannot_open(tmp_path, content, message):
    (tmp_path / "data.rar").write_bytes(content)
    for path in (tmp_path / "data.rar", tmp_path):
        with pytest.raises(UserError, match=message):
            open_database("tid2013", path=path)


def test_a_password_is_answered_with_a_command(tmp_path):
    with zipfile.ZipFile(tmp_path / "live.zip", "w") as archive:
        archive.writestr("dmos.mat", "")
        archive.filelist[0].flag_bits |= 1
    with pytest.raises(UserError, match=r"password\. Run `7z x"):
        open_database("live", path=tmp_path / "live.zip")


def test_through_tfds(rated, tmp_path):
    builders()
    tfds.builder("folder", data_dir=tmp_path, path=rated).download_and_prepare()
    record = tfds.data_source("folder", split="images", data_dir=tmp_path)[7]
    assert record["name"] == b"r1_blur_2.png"
    assert (record["score"], record["level"], record["reference"]) == (50.1, 2, b"r1.png")
    assert record["image"] == (rated / "r1_blur_2.png").read_bytes()
    references = tfds.data_source("folder", split="references", data_dir=tmp_path)
    assert references[1]["image"] == (rated / "r1.png").read_bytes()


def test_tfds_notices_another_path_or_other_labels(own, tmp_path):
    def scores(download=True, **options):
        where = {"data_dir": tmp_path / "tfds", "builder_kwargs": options, "download": download}
        return [record["score"] for record in tfds.data_source("folder", split="images", **where)]

    builders()
    other = make_rated(tmp_path / "other", references=1)
    (table := tmp_path / "two.csv").write_text("image,mos\nr0_blur_1.png,1\nr0_blur_2.png,2")
    assert len(scores(path=own)) == 60
    assert scores(path=other) == [75, 50, 25] * 2
    with pytest.raises(UserError, match="prepared from other images or labels"):
        scores(path=other, labels=table, download=False)
    assert scores(path=other, labels=table) == [1, 2]
    table.write_text(table.read_text().replace(",2", ",3"))
    assert scores(path=other, labels=table) == [1, 3]
    assert tfds.builder(
        "folder", data_dir=tmp_path / "tfds", path=other, labels=table
    ).is_prepared()
    with pytest.raises(UserError, match="does not exist"):
        scores(path=tmp_path / "misspelt")
    shutil.rmtree(other)
    assert scores(path=other, labels=table) == scores() == [1, 3]


def test_without_array_record_the_error_says_what_works(rated, monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "array_record", None)
    data = ["--config.data.name=folder", f"--config.data.path={rated}"]
    assert main(["train", "--config", "gcn_mapper", *data]) == 1
    assert "On Windows, run them in WSL; score" in capsys.readouterr().err
    assert main(["datasets"]) == 0


def test_a_large_split_needs_no_tensorflow(own, monkeypatch):
    monkeypatch.setattr(records, "SHARD_BYTES", 20_000)
    monkeypatch.setattr(shuffle, "MAX_MEM_BUFFER_SIZE", 1000)
    database = open_database("folder", path=own)
    assert database.builder.info.splits["images"].num_shards > 5
    assert all(database[row] == (own / n).read_bytes() for row, n in enumerate(database.names))
    assert "tensorflow" not in sys.modules


def test_changes_are_noticed_and_nothing_else_rebuilds(own):
    first = open_database("folder", path=own)
    info = first.builder.data_path / "dataset_info.json"
    built = info.stat().mtime, first.digests[0]
    assert open_database("folder", path=own).fingerprint == first.fingerprint
    assert info.stat().mtime == built[0]
    picture(99).save(own / "r0_blur_1.png")
    assert open_database("folder", path=own).digests[0] != built[1]
    table = own / "labels.csv"
    table.write_text(table.read_text().replace("75.0", "61.0"))
    assert open_database("folder", path=own).column("score")[0] == 61
    next(first.builder.data_path.glob("*images*")).write_bytes(b"")
    assert open_database("folder", path=own)[0] == (own / "r0_blur_1.png").read_bytes()


def test_an_interrupted_build_leaves_nothing(own, monkeypatch, cache):
    def interrupt(image):
        raise KeyboardInterrupt

    before = set(cache.rglob("*.array_record*"))
    with monkeypatch.context() as patch:
        patch.setattr(builder, "pixel_digest", interrupt)
        with pytest.raises(KeyboardInterrupt):
            open_database("folder", path=own)
    assert set(cache.rglob("*.array_record*")) == before
    assert len(open_database("folder", path=own)) == 60


def test_all_unreadable_images_are_listed(own):
    for name in ("r1_blur_1.png", "r8_noise_2.png"):
        (own / name).write_bytes((own / name).read_bytes()[:200])
    with pytest.raises(UserError, match=r"r1_blur_1.png: damaged.*\n.*r8_noise_2.png: damaged"):
        open_database("folder", path=own)


def test_a_download_resumes(server, tmp_path):
    server.content, server.cut = np.random.RandomState(0).bytes(5000), 2000
    with pytest.raises(UserError, match="Try again"):
        download(f"{server.url}/a.zip", tmp_path)
    assert not (tmp_path / "a.zip").exists()
    server.cut = None
    for _ in range(2):
        assert download(f"{server.url}/a.zip?download=1", tmp_path).read_bytes() == server.content
    assert server.starts == [0, 2000]


def test_an_open_database_downloads_itself(server, tmp_path, monkeypatch):
    picture().save(tmp_path / "I01_10_02.png")
    (tmp_path / "dmos.csv").write_text("dist_img,ref_img,dmos,var\nI01_10_02.png,I01.png,4.5,0.5")
    archive = shutil.make_archive(tmp_path.parent / "served", "zip", tmp_path)
    server.content = (tmp_path.parent / archive).read_bytes()
    monkeypatch.setattr(builders()["kadid10k"], "URLS", (f"{server.url}/kadid10k.zip",))
    assert open_database("kadid10k").distortions == ("jpeg",)
