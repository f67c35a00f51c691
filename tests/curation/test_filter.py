"""`iqa-jax filter`, on one machine."""

import collections
import io
import os
import re
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageFilter
from skimage import data

from iqa_jax.curation import report, rules, units, writing
from tests.curation.sets import make_shards, make_table, members, photo, samples, tree
from tests.helpers import FIXTURES, encode
from tests.images.files import pack


def best(mos, seeds, count):
    return sorted(sorted(seeds, key=lambda seed: -mos[seed])[:count])


def kept_seeds(folder):
    names = (name for path in sorted(Path(folder).glob("*.tar")) for name, _ in members(path))
    return [int(name[:4]) for name in names if name.endswith(".png")]


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["tar", "tar.gz", "tar.xz", "tar.bz2", "zip"])
def test_an_archive_keeps_whole_samples_in_its_own_format(run, mos, suffix):
    odd = {"bad.png": b"not an image", "bad.txt": b"its caption", "README": b"a stray"}
    source = pack(Path(f"set.{suffix}"), samples(range(10)) | odd)
    before, good = source.read_bytes(), best(mos, range(10), 4)
    least = min(mos[seed] for seed in good)
    assert run("filter", source, "--output", "kept", "--min-mos", least) == 0
    assert members(f"kept/{source}") == list(samples(good).items())
    assert tree("kept")[source.name][:2] == before[:2] or suffix == "tar"
    assert run.said.endswith(
        "Kept 4 of 11 samples (36.4%), and dropped 7.\n   6  low MOS\n   1  unreadable\n"
    )
    assert "belong to no image were left out: 1" in run.said and source.read_bytes() == before


def test_a_tars_members_keep_their_headers_and_links_their_content(run, mos):
    worse, better = sorted((0, 4), key=mos.__getitem__)
    long = "./" + "é" * 120
    content = {"a.png": photo(worse), "a.txt": b"shared", f"{long}.png": photo(better)}
    with tarfile.open("set.tar", "w") as archive:
        for name, value in content.items():
            item = tarfile.TarInfo(name)
            item.size, item.mtime, item.mode, item.uname = len(value), 1234, 0o640, "someone"
            archive.addfile(item, io.BytesIO(value))
        link = tarfile.TarInfo(f"{long}.txt")
        link.type, link.linkname = tarfile.LNKTYPE, "a.txt"
        archive.addfile(link)
    assert run("filter", "set.tar", "--output", "kept", "--keep-best", 1) == 0
    assert members("kept/set.tar") == [(f"{long}.png", photo(better)), (f"{long}.txt", b"shared")]
    with tarfile.open("kept/set.tar") as archive:
        item = archive.next()
        assert (item.mtime, item.mode, item.uname) == (1234, 0o640, "someone")


@pytest.mark.slow
def test_a_sample_is_as_good_as_its_worst_image_unless_one_is_chosen(run):
    content = {"a.png": photo(0), "a.mask.png": photo(1, (20, 20)), "b.png": photo(2)}
    pack(Path("set.tar"), content)
    assert run("filter", "set.tar", "--output", "one", "--min-side", 48) == 0
    assert list(dict(members("one/set.tar"))) == ["b.png"]
    assert "judged by their worst: 1" in run.said and "1  too small" in run.said
    assert run("filter", "set.tar", "--output", "two", "--min-side", 48, "--member", "png") == 0
    assert dict(members("two/set.tar")) == content
    assert run("filter", "set.tar", "--dry-run", "--member", "jpg") == 1
    assert "none of its images ends in .jpg" in run.said


@pytest.mark.slow
def test_parquet_keeps_its_rows_columns_and_metadata(run, mos):
    table = pq.read_table(make_table("plain.parquet", range(11)))
    extra = {
        "tags": pa.array([["a"] * seed for seed in range(11)]),
        "kind": pa.array(["x", "y"] * 5 + [None]).dictionary_encode(),
        "view": pa.array([str(seed) for seed in range(11)], pa.string_view()),
        "when": pa.array(range(11), pa.timestamp("ns", "UTC")),
    }
    for name, column in extra.items():
        table = table.append_column(name, column)
    with pq.ParquetWriter("set.parquet", table.schema, compression="zstd") as writer:
        writer.write_table(table, row_group_size=4)
        writer.add_key_value_metadata({"late": "note"})
    assert run("filter", "set.parquet", "--output", "kept", "--keep-best", 5) == 0
    old, new = pq.ParquetFile("set.parquet"), pq.ParquetFile("kept/set.parquet")
    rows = old.read().to_pylist()
    assert new.read().to_pylist() == [rows[seed] for seed in best(mos, range(11), 5)]
    assert new.schema_arrow.equals(old.schema_arrow, check_metadata=True)
    assert new.metadata.metadata[b"late"] == b"note"
    assert new.metadata.row_group(0).column(0).compression == "ZSTD"


@pytest.mark.slow
@pytest.mark.parametrize("link", [[], ["--link"]])
def test_a_folder_keeps_its_tree_and_sidecars(run, link):
    good = {"a.png": photo(0), "a.txt": b"1", "a.png.json": b"2", "sub/v1.2.png": photo(1)}
    good |= {"sub/v1.2.caption.txt": b"3", os.fsdecode(b"caf\xe9.png"): photo(2)}
    others = {"sub/v1.png": photo(3, (20, 60)), "sub/v1.txt": b"4", "notes.txt": b"5"}
    Path("photos/sub").mkdir(parents=True)
    for name, content in (good | others).items():
        Path("photos", name).write_bytes(content)
    words = "filter", "photos", "--output", "kept", "--min-side", 48, *link
    assert run(*words) == 0
    assert tree("kept") == good and tree("photos") == good | others
    assert Path("kept/a.png").samefile("photos/a.png") == bool(link)
    assert (run(*words), run.scored) == (0, 0) and "earlier run: 1 of 1" in run.said


@pytest.mark.slow
def test_a_folders_output_follows_its_changes(run, monkeypatch):
    monkeypatch.setattr(units, "PART", 3)
    Path("photos").mkdir()
    for name, content in samples(range(12)).items():
        Path("photos", name).write_bytes(content)
    words = "filter", "photos", "--output", "kept", "--min-side", 48
    assert run(*words) == 0
    Path("kept/mine.txt").write_text("mine")
    for file in units.plan(["photos"], None)[1].files[0]:
        Path("photos", file).unlink()
    Path("photos/0011.png").write_bytes(photo(11, (20, 20)))
    Path("photos/0000.txt").write_text("a better caption")
    assert run(*words) == 0
    expected = {name: x for name, x in tree("photos").items() if not name.startswith("0011")}
    assert tree("kept") == expected | {"mine.txt": b"mine"}


@pytest.mark.slow
def test_several_folders_and_nested_shards_stay_apart(run):
    make_shards("set/train", 1, 1), make_shards("set/test", 1, 2)
    assert run("filter", "set", "--output", "one") == 0
    assert run("filter", "set/train", "set/test", "--output", "two") == 0
    assert list(tree("one")) == list(tree("two")) == ["test/0.tar", "train/0.tar"]


@pytest.mark.slow
def test_the_best_are_ranked_over_all_files(run, mos):
    make_shards("shards", 4)
    words = "filter", "shards/*.tar", "--output", "kept", "--keep-best", "30%"
    assert (run(*words), run.scored) == (0, 20)
    assert kept_seeds("kept") == best(mos, range(20), 6)
    assert "14  not among the best" in run.said
    pack(Path("shards/4.tar"), samples(range(20, 40)))
    assert (run(*words), run.scored) == (0, 20)
    assert kept_seeds("kept") == best(mos, range(40), 12)


SCORES = st.one_of(st.sampled_from([50.0, 50.000001, -0.25]), st.floats(-1, 100))


@given(st.lists(st.lists(SCORES, max_size=8), min_size=1, max_size=4), st.integers(0, 32))
def test_counting_keeps_what_a_stable_sort_keeps(scores, wanted):
    unit, judge = units.Unit("a", "a", "a", "parquet"), rules.Rules().judge
    files = [
        [{"name": f"{i}/{j}", "mos": round(mos, 6)} for j, mos in enumerate(file)]
        for i, file in enumerate(scores)
    ]
    every = sorted((row for file in files for row in file), key=lambda row: -row["mos"])
    wanted = min(wanted, len(every))

    def counts(within):
        return [rules.count_ranks(judge(unit, file).values(), within) for file in files]

    within, rest = rules.boundary(sum(counts(None), collections.Counter()), wanted)
    judged = [judge(unit, *pair) for pair in zip(files, rules.cuts(counts(within), rest))]  # noqa: B905
    kept = {name for file in judged for name, s in file.items() if s.verdict == rules.KEPT}
    assert kept == {row["name"] for row in every[:wanted]}


@pytest.mark.slow
@pytest.mark.parametrize("scores", ["scores/", "scores.csv", "scores.parquet", "first"])
def test_stored_scores_cost_no_inference(run, mos, workdir, scores):
    shards = make_shards("shards")
    assert run("filter" if scores == "first" else "score", "shards", "--output", scores) == 0
    words = "filter", Path("shards").absolute(), "--scores", scores, "--keep-best", 7
    assert (run(*words, "--output", "kept", model=None), run.scored) == (0, 0)
    assert kept_seeds("kept") == best(mos, range(15), 7)
    assert run(*words, "--dry-run") == 0
    assert run(*words, "--dry-run", model=workdir / "split_1") == 2
    assert "was made with the model gcn_mapper-" in run.said
    assert run(*words, "--dry-run", "--viewing-size", 40) == 2
    pack(shards[1], samples(range(5, 10)) | {"0005.png": photo(30)})
    os.utime(shards[1], (2**32, 2**32))
    pack(Path("shards/3.tar"), samples([31]))
    assert run(*words, "--output", "again") == 1
    assert "1.tar: it has changed since it was scored" in run.said and "3.tar: " in run.said
    assert kept_seeds("again") == best(mos, [*range(5), *range(10, 15)], 7)


def test_details_recognise_a_copied_set(run):
    make_shards("shards", 2)
    assert run("score", "shards", "--output", "scores/", "--details") == 0
    shutil.copytree("shards", "copy", copy_function=shutil.copyfile)
    words = "filter", "copy", "--scores", "scores", "--min-side", 49, "--dry-run"
    assert run(*words) == 0 and "10  too small" in run.said
    assert run(*words, "--drop", "blur") == 2 and "without --explain" in run.said


def test_shards_of_a_ranking_add_up(run, mos):
    make_shards("shards")
    assert run("score", "shards", "--output", "scores/") == 0
    for index in (1, 0):
        words = "--scores", "scores", "--keep-best", "40%", "--shard", f"{index}/2"
        assert run("filter", "shards", "--output", "kept", *words) == 0
        assert len(tree("kept")) == 3 - 2 * index
    assert kept_seeds("kept") == best(mos, range(15), 6)
    assert run("filter", "shards", "--dry-run", "--scores", "scores", "--min-side", 9) == 2
    assert "needs scores made with --details" in run.said


@pytest.mark.slow
def test_a_dry_run_counts_alike_and_writes_nothing(run):
    make_shards("shards")
    words, before = ("filter", "shards", "--output", "kept", "--keep-best", "50%"), tree(".", True)
    assert run(*words, "--dry-run") == 0
    said = run.said
    assert tree(".", True) == before and not Path("kept").exists()
    assert run(*words) == 0
    assert said.partition("Kept")[2] == run.said.partition("Kept")[2] != ""


@pytest.mark.slow
def test_an_output_keeps_to_its_thresholds_and_mends_itself(run):
    make_shards("shards")
    words = "filter", "shards", "--output", "kept", "--min-mos"
    assert run(*words, 40) == 0
    whole, times = tree("kept"), Path("kept/2.tar").stat().st_mtime_ns
    assert run(*words, 45) == 2
    assert "kept was made with --min-mos 40.0, but this run is with --min-mos 45.0" in run.said
    Path("kept/0.tar").unlink()
    Path("kept/1.tar").write_bytes(b"")
    assert (run(*words, 40), run.scored) == (0, 0)
    assert tree("kept") == whole and Path("kept/2.tar").stat().st_mtime_ns == times


@pytest.mark.slow
def test_a_file_appears_whole_or_not_at_all(run, monkeypatch):
    make_shards("shards", 2)

    def stopping(unit, kept, file):
        file.write(b"half")
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(writing, "copy_kept", stopping)
        assert run("filter", "shards", "--output", "kept") == 130
    assert tree("kept") == {} and b"half" not in tree("kept", hidden=True).values()
    assert (run("filter", "shards", "--output", "kept"), run.scored) == (0, 5)
    assert kept_seeds("kept") == list(range(10))


def test_the_first_format_of_stored_scores_is_read(run):
    folder = FIXTURES / "scores_1"
    words = "--scores", folder / "tables", "--output", "kept", "--min-side", 48, "--drop", "blur"
    assert run("filter", folder / "set.tar", *words, model=None) == 0
    assert [name for name, _ in members("kept/set.tar")] == ["sharp.jpg", "sharp.txt"]


def test_the_first_format_of_an_output_is_known_as_finished(run):
    shutil.copytree(FIXTURES / "scores_1", ".", dirs_exist_ok=True)
    os.utime("set.tar", (0, 0))  # as when it was filtered
    words = "filter", "set.tar", "--scores", "tables", "--output", "kept", "--min-side"
    assert run(*words, 48, model=None) == 0 and "earlier run: 1 of 1" in run.said
    assert run(*words, 49, model=None) == 2 and "made with --min-side 48" in run.said


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        ("shards --output shards", 2, "overlaps"),
        ("shards --output shards/kept", 2, "overlaps"),
        ("shards/*.tar --output .", 2, "overlaps"),
        ("shards/0.tar --output link", 2, "overlaps"),
        ("link/0.tar --output shards", 2, "overlaps"),
        ("shards/0.tar more/0.tar --output kept", 2, "would both become 0.tar"),
        ("shards", 2, "--output"),
        ("shards --output kept --min-mos 101", 2, "scale, 0 to 100"),
        ("shards --output kept --drop blur", 2, "has not learned faults"),
        ("shards --output kept --scores more", 2, "no scores in more"),
        ("shards --output kept --keep-best 1 --shard 0/2", 2, "needs --scores"),
    ],
)
def test_mistakes_change_nothing(run, words, status, message):
    make_shards("shards", 1, 1), make_shards("more", 1, 2)
    Path("link").symlink_to("shards")
    before = tree(".", hidden=True)
    assert run("filter", *words.split()) == status
    assert message in run.said and tree(".", hidden=True) == before


@pytest.mark.slow
def test_nobody_elses_file_is_replaced(run):
    make_shards("shards", 1, 1), make_shards("more", 1, 2)
    before = tree("more")
    assert run("filter", "shards", "--output", "more") == 1
    assert "more/0.tar is in the way" in run.said and tree("more") == before
    assert run("filter", "shards", "--output", "kept") == 0
    assert run("score", "more", "--output", "scores/") == 0
    assert run("filter", "more", "--output", "kept", "--scores", "scores") == 1
    assert kept_seeds("kept") == [0]


@pytest.mark.parametrize("amount", ["0.3", "0%", "101%", "-1", "0"])
def test_an_unclear_amount_is_refused(run, amount):
    with pytest.raises(SystemExit, match="2"):
        run("filter", "shards", "--dry-run", f"--keep-best={amount}")


@pytest.mark.slow
def test_the_report_shows_a_few_from_both_sides(run, mos, monkeypatch):
    monkeypatch.setattr(report, "SHOWN", 2)
    make_shards("<b>", 4, 10)
    least = sorted(mos)[20]
    assert run("filter", "<b>", "--dry-run", "--min-mos", least, "--report", "a.html") == 0
    page = Path("a.html").read_text()
    above, below = (
        [mos[int(seed)] for seed in re.findall(r"&lt;b&gt;/\d\.tar/(\d+)\.png", side)]
        for side in page.split('id="threshold"')
    )
    assert min(above) >= least > max(below) and above == sorted(above, reverse=True)
    assert page.count("data:image/jpeg") == len(above + below) <= 16
    assert sum(map(int, re.findall(r'quiet">(\d+) sample', page))) == 40


@pytest.mark.slow
@pytest.mark.network
def test_faults_are_dropped_by_name(run):
    sharp = Image.fromarray(data.astronaut())
    versions = {"sharp": sharp, "soft": sharp.filter(ImageFilter.GaussianBlur(5))}
    versions["dark"] = sharp.point(lambda value: value // 6)
    pack(Path("set.tar"), {f"{name}.png": encode(image) for name, image in versions.items()})
    words = "filter", "set.tar", "--output", "kept", "--drop"
    assert run(*words, "blurr", model="fast") == 2
    assert "Unknown fault 'blurr'. Did you mean 'blur'?" in run.said
    assert run(*words, "blur,noise", model="fast") == 0 and "1  blur" in run.said
    assert list(dict(members("kept/set.tar"))) == ["sharp.png", "dark.png"]


READERS = """
import datasets, webdataset
shards = webdataset.WebDataset("kept/{0..2}.tar", shardshuffle=False).decode("pil")
print([(s["json"]["seed"], s["txt"], s["png"].size) for s in shards])
for kind, files, image, text in [("webdataset", "tar", "png", "txt"), ("parquet", "parquet", "image", "text")]:
    rows = datasets.load_dataset(kind, data_files=f"kept/*.{files}", split="train", cache_dir="hf")
    print([(row[text], row[image].size) for row in rows])
"""  # noqa: E501


@pytest.mark.slow
def test_webdataset_and_datasets_read_what_is_kept(run):
    """One file of each kind loses all its samples."""
    make_shards("shards", 3, 2)
    pack(Path("shards/1.tar"), {"tiny.png": photo(0, (20, 20))})
    table = pq.read_table(make_table("shards/1.parquet", [7, 8]))
    tiny = {"image": {"bytes": photo(0, (20, 20)), "path": None}, "text": ""}
    pq.write_table(pa.Table.from_pylist([tiny], table.schema), "shards/0.parquet")
    assert run("filter", "shards", "--output", "kept", "--min-side", 48) == 0
    assert "now empty: 2" in run.said
    environment = os.environ | {"HF_HUB_OFFLINE": "1", "HF_HOME": "hf"}
    done = subprocess.run([sys.executable, "-c", READERS], env=environment, capture_output=True)
    assert done.stdout.decode().splitlines() == [
        str([(seed, f"Caption {seed}", (64, 48)) for seed in (0, 1, 4, 5)]),
        str([(f"Caption {seed}", (64, 48)) for seed in (0, 1, 4, 5)]),
        str([(f"Caption {seed}", (64, 48)) for seed in (7, 8)]),
    ], done.stderr.decode()
