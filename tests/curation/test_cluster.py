"""A real Dask scheduler with two worker processes, and a real S3 server, all on 127.0.0.1."""

import math
import os
import subprocess
import sys
import time
from pathlib import Path

import pytest
import s3fs

from benchmarks.cluster import local_cluster
from iqa_jax.images import stores
from tests.curation.sets import make_shards, make_table, tree
from tests.helpers import COMMAND
from tests.images.bucket import bucket, s3_server  # noqa: F401

pytestmark = pytest.mark.slow

# Workers run this first. While the file `hold` exists, whoever has written 2.tar stops just before
# it would appear, and says so. They also note each model that they build.
PRELOAD = """
import os, pathlib, time
from iqa_jax.curation import writing
from iqa_jax.scoring import opening

def dask_setup(worker):
    home = pathlib.Path(os.environ["SIGNALS"])
    copy_kept, restore = writing.copy_kept, opening.restore

    def held(unit, kept, file):
        strays = copy_kept(unit, kept, file)
        while unit.name == "2.tar" and (home / "hold").exists():
            (home / f"held-{os.getpid()}").touch()
            time.sleep(0.05)
        return strays

    def noted(*arguments):
        with (home / "built").open("a") as file:
            print(os.getpid(), file=file)
        return restore(*arguments)

    writing.copy_kept, opening.restore = held, noted
"""


@pytest.fixture(scope="module")
def signals(tmp_path_factory):
    return tmp_path_factory.mktemp("signals")


@pytest.fixture(scope="module")
def cluster(signals, s3_server):  # noqa: F811
    (signals / "preload.py").write_text(PRELOAD)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SIGNALS", str(signals))
        with local_cluster(
            signals, 2, "--no-nanny", "--preload", str(signals / "preload.py")
        ) as found:
            yield found


def until(condition):
    deadline = time.monotonic() + 120
    while not (found := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.05)
    return found


def in_bucket(address):
    system = s3fs.S3FileSystem(use_listings_cache=False)
    names = sorted(name for name in stores.below(address) if name[0] != ".")
    return {name: system.cat_file(f"{address}/{name}") for name in names}


def upload(store, folder):
    for name, content in tree(folder).items():
        store.put(f"{folder}/{name}", content)
    return f"{store.url}/{folder}"


def test_a_cluster_gives_what_the_plain_loop_gives(run, cluster, workdir, signals):
    shards = make_shards("shards", 6, 3)
    make_table("shards/set.parquet", range(20, 26))
    shards[4].write_bytes(b"not an archive")
    Path("model").symlink_to(workdir)  # a relative path, and workers run elsewhere
    joined = "--scheduler", cluster.address
    for output, words in {"plain/": (), "shared/": joined}.items():
        assert run("score", "shards", "--output", output, "--details", *words, model="model") == 1
        assert "1 file failed" in run.said and "shards/4.tar: not a whole" in run.said
        assert "6 files, 21 images, 0 failed" in run.said
    assert run.scored == 0 and tree("shared") == tree("plain")
    built = (signals / "built").read_text().split()
    assert sorted(built) == sorted(str(worker.pid) for worker in cluster.workers)
    for output, words in {"one": (), "two": joined}.items():
        words += "--keep-best", "50%", "--scores", "shared", "--report", f"{output}.html"
        assert run("filter", "shards", "--output", output, *words) == 1
    assert tree("one") == tree("two") and len(tree("one")) == 6
    assert Path("one.html").read_text() == Path("two.html").read_text()


def test_a_store_that_stays_down_fails_files_and_loses_no_sample(run, bucket):  # noqa: F811
    make_shards("shards", 2, 40)
    assert run("filter", "shards", "--output", "plain", "--keep-best", "50%") == 0
    words = "filter", upload(bucket, "shards"), "--output", "kept", "--keep-best", "50%"
    bucket.proxy.cut(after=Path("shards/0.tar").stat().st_size * 3 // 2, times=math.inf)
    assert run(*words) == 1
    assert "1.tar: Cannot reach" in run.said and "unreadable" not in run.said
    bucket.proxy.cut(times=0)
    assert (run(*words), run.scored) == (0, 40)
    assert tree("kept") == tree("plain")


def test_a_folder_goes_from_bucket_to_bucket(run, bucket):  # noqa: F811
    Path("photos/sub").mkdir(parents=True)
    subprocess.run(["tar", "-xf", make_shards("shards", 1, 4)[0], "-C", "photos/sub"], check=True)
    assert run("filter", "photos", "--output", "plain", "--keep-best", 2) == 0
    source, output = upload(bucket, "photos"), f"{bucket.url}/kept/"
    assert run("filter", source, "--output", f"{source}/kept") == 2
    assert run("filter", source, "--output", output, "--keep-best", 2) == 0
    assert in_bucket(output[:-1]) == tree("plain") and len(tree("plain")) == 6
    assert run("filter", source, "--output", output, "--keep-best", 3) == 2


def test_killing_a_worker_and_the_client_and_cutting_the_store(
    run, cluster, workdir, signals, bucket  # noqa: F811
):  # fmt: skip
    make_shards("shards", 6, 4)
    assert run("filter", "shards", "--output", "plain", "--keep-best", "50%") == 0
    words = ["filter", upload(bucket, "shards") + "/{0..5}.tar", "--output", "kept"]
    words += ["--keep-best", "50%", "--scheduler", cluster.address]
    (signals / "hold").touch()
    bucket.proxy.cut(after=60_000, times=2)

    def holders():
        assert client.poll() is None
        return {int(path.name[5:]) for path in signals.glob("held-*")}

    with subprocess.Popen([*COMMAND, *words, "--checkpoint", workdir]) as client:
        try:
            (first,) = until(holders)
            next(worker for worker in cluster.workers if worker.pid == first).kill()
            until(lambda: len(holders()) == 2)  # Dask has given that file to the other
        finally:
            client.kill()
    assert "2.tar" not in tree("kept") and bucket.proxy.cuts == 2
    assert len(os.listdir("kept/.iqa_jax/partial")) == 2  # noqa: PTH208
    (signals / "hold").unlink()
    assert run(*words) == 0 and "Kept 12 of 24 samples" in run.said
    assert tree("kept") == tree("plain")
    assert not os.listdir("kept/.iqa_jax/partial")  # noqa: PTH208


def test_the_plain_loop_with_stored_scores_needs_neither_dask_nor_jax(run):
    make_shards("shards", 1)
    assert run("score", "shards", "--output", "scores/") == 0
    code = "import sys; from iqa_jax.cli import main; sys.modules.update(jax=None, dask=None, "
    code += "distributed=None); sys.exit(main(sys.argv[1:]))"
    line = [sys.executable, "-c", code, "filter", "shards", "--scores", "scores", "--output", "a"]
    assert subprocess.run(line).returncode == 0 and list(tree("a")) == ["0.tar"]
    done = subprocess.run(
        [*line, "--scheduler", "tcp://127.0.0.1:1"], capture_output=True, text=True
    )
    assert done.returncode == 1 and "needs the extra 'dask'" in done.stderr
