"""`iqa-jax compare` on folders and archives of images."""

import base64
import io
import os
import re
import shutil
import types
import zipfile
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from scipy import stats

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.evaluation.folders import measures, report, scores
from tests import browser as chromium
from tests.evaluation.pairs import pair
from tests.helpers import FIXTURES, encode, read_csv, read_json, skip_drawing

browser, page = chromium.browser, chromium.page
PSNR = ("--metrics", "psnr", "--reference", "truth")
ODD = "=[a]_&%#{$x$}|*<b>"


def write_folders(size=(100, 110)):
    """`ours` has less noise than `base` in five images, the same in one, and more in two."""
    for name in ("truth", "base", "ours"):
        Path(name).mkdir()
    for index, noise in enumerate([2, 3, 4, 5, 6, 10, 12, 14]):
        truth = pair(index, *size)[1]
        grain = np.random.RandomState(index).normal(size=truth.shape)
        for name, amount in {"truth/%d.png": 0, "base/%d.bmp": 10, "ours/%d_x4.png": noise}.items():
            Image.fromarray((truth + amount * grain).clip(0, 255).astype(np.uint8)).save(
                name % index
            )


@pytest.fixture(autouse=True)
def folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_folders()


def compare(*words):
    return main(["compare", *map(str, words)])


def column(folder, metric):
    return np.array([float(row[metric]) for row in read_csv("t.csv") if row["folder"] == folder])


@pytest.mark.parametrize(
    ("seed", "y_channel", "border", "psnr", "ssim"),
    [  # from BasicSR's calculate_psnr and calculate_ssim, at its commit 8d56e3a
        (0, False, 0, 38.50797, 0.997242),
        (1, False, 4, 29.136982, 0.972719),
        (2, True, 0, 24.908067, 0.863959),
        (3, True, 4, 50.829656, 0.999628),
    ],
)
def test_psnr_and_ssim_are_basicsrs(seed, y_channel, border, psnr, ssim):
    for name, pixels in zip("ab", pair(seed), strict=True):
        Path(name).mkdir()
        Image.fromarray(pixels).save(f"{name}/0.png")
    words = ["--crop-border", border, *["--y-channel"] * y_channel, "--output", "t.json"]
    assert compare("a", "--reference", "b", "--metrics", "psnr,ssim", *words) == 0
    means = read_json("t.json")["folders"][0]["means"]
    assert means == pytest.approx({"psnr": psnr, "ssim": ssim}, abs=1e-5)


@pytest.mark.slow
def test_json_keeps_the_keys_and_the_figures_of_its_first_format():
    assert compare("base", "ours", *PSNR, "--output", "t.json") == 0
    first, now = read_json(FIXTURES / "comparison_1.json"), read_json("t.json")
    assert first.keys() <= now.keys()
    for key in ("metrics", "folders", "differences"):
        for old, new in zip(first[key], now[key], strict=True):
            assert {k: new[k] for k in old} == {k: pytest.approx(v) for k, v in old.items()}


@pytest.mark.slow
def test_every_output_agrees_with_the_scorers(workdir, monkeypatch, capsys):
    with zipfile.ZipFile("ours.zip", "w") as archive:
        for file in Path("ours").iterdir():
            archive.write(file)
    Path("base/metrics.json").write_text("{}")  # as other tools leave one
    shutil.copy("base/0.bmp", "base/extra.bmp")
    Path("model").symlink_to(workdir)
    decodings, decoded = [], scores.decoded
    monkeypatch.setattr(
        scores, "decoded", lambda data, **options: decodings.append(1) or decoded(data, **options)
    )
    words = [f"--output=t.{kind}" for kind in ("csv", "json", "md", "tex")]
    assert compare("base", "ours.zip", "--metrics", "model,niqe", *PSNR, *words) == 0
    assert len(decodings) == 3 * 8
    for name, sign in {"model": 1, "niqe": -1}.items():
        expected = [sign * score.mos for score in iqa_jax.load(name).score("ours")]
        assert column("ours.zip", name) == pytest.approx(expected, abs=1e-4)
    assert (column("base", "niqe") > 0).all()

    found = read_json("t.json")
    for difference, sign in zip(found["differences"], (1, -1, 1), strict=True):
        ours, base = (column(name, difference["metric"]) for name in ("ours.zip", "base"))
        assert difference["difference"] == pytest.approx((ours - base).mean(), abs=1e-5)
        assert difference["p"] == pytest.approx(stats.ttest_rel(ours, base).pvalue, rel=1e-2)
        assert (difference["wins"], difference["ties"]) == ((sign * (ours - base) > 0).sum(), 1)
    least = min(found["differences"], key=lambda difference: difference["p"])
    assert least["corrected_p"] == pytest.approx(3 * least["p"])
    assert (found["differences"][2]["wins"], found["differences"][2]["losses"]) == (5, 2)
    assert found["without_partner"] == ["base/extra.bmp"]

    printed, tex = capsys.readouterr(), Path("t.tex").read_text()
    assert "base/extra.bmp" in printed.err
    assert re.search(r"model ↑ +NIQE \(refitted\) ↓ +PSNR ↑", printed.out)
    niqe = min(column(name, "niqe").mean() for name in ("base", "ours.zip"))
    psnr = column("ours.zip", "psnr").mean()
    assert re.findall(r"textbf\{(.*?)\}", tex).count(f"{niqe:.3f}") == 1
    assert f"**{psnr:.2f}**" in Path("t.md").read_text()
    for text in (printed.out, *(Path(word[9:]).read_text() for word in words)):
        assert all(
            x in " ".join(text.split()) for x in (iqa_jax.__version__, "viewing size native")
        )


def test_the_authors_niqe_is_not_called_refitted():
    scorer = iqa_jax.load("niqe")
    converted = types.SimpleNamespace(
        card={**scorer.card, "converted": {"network": "niqe"}}, preprocessing=scorer.preprocessing
    )
    assert measures.Measure.of_model("models/niqe", converted).heading == "NIQE ↓"


@pytest.mark.slow
@pytest.mark.parametrize(("size", "warned"), [(96, True), (100, False), ("native", False)])
def test_a_viewing_size_that_shrinks_is_told(size, warned, capsys):
    assert compare("base", "--metrics", "niqe", "--viewing-size", size, "--output", "t.json") == 0
    assert ("--viewing-size native" in capsys.readouterr().err) == warned
    assert len(read_json("t.json")["warnings"]) == warned


def test_sets_without_pairs(monkeypatch):
    skip_drawing(monkeypatch)
    Path("other").mkdir()
    for index, name in enumerate("abcdef"):
        shutil.copy(f"ours/{index}_x4.png", f"other/{name}.png")
    words = ["base", "other", "--metrics", "niqe", "--output", "t.csv", "--output", "t.json"]
    assert compare(*words) == 1
    assert compare(*words, "--unpaired", "--report", "t.html") == 0
    (found,) = read_json("t.json")["differences"]
    test = stats.ttest_ind(column("other", "niqe"), column("base", "niqe"), equal_var=False)
    assert (found["p"], found["wins"]) == (pytest.approx(test.pvalue, rel=1e-3), None)


def test_different_sizes_name_the_pair(capsys):
    Image.new("RGB", (108, 100)).save("ours/3_x4.png")
    assert compare("base", "ours", *PSNR, "--output", "t.md") == 1
    assert (
        "ours/3_x4.png has 108x100 pixels, and its reference truth/3.png has 110x100"
        in capsys.readouterr().err
    )
    assert not Path("t.md").exists()


def test_an_unreadable_image_takes_its_partners_with_it():
    Path("ours/3_x4.png").write_bytes(encode(Image.new("RGB", (110, 100)))[:60])
    assert compare("base", "ours", *PSNR, "--output", "t.json") == 1
    found = read_json("t.json")
    assert [folder["images"] for folder in found["folders"]] == [7, 7]
    assert found["unreadable"][0].startswith("ours/3_x4.png: damaged")


def test_an_image_that_equals_its_reference():
    shutil.copy("truth/7.png", "ours/7_x4.png")
    words = ["--output", "t.json", "--output", "t.csv", "--report", "t.html"]
    assert compare("base", "ours", "truth", *PSNR, *words) == 0
    assert not re.search("Infinity|NaN", Path("t.json").read_text())
    ours, truth = read_json("t.json")["differences"]
    finite = (column("ours", "psnr") - column("base", "psnr"))[:7]
    assert (ours["wins"], ours["difference"]) == (6, pytest.approx(finite.mean()))
    assert (truth["wins"], truth["difference"]) == (8, None)


@pytest.mark.parametrize(
    ("words", "status", "message"),
    [
        (["--metrics", "pnsr"], 2, "Did you mean 'psnr'"),
        (["--metrics", "ssim"], 2, "--reference"),
        (["--y-channel"], 2, "Add one of them to --metrics"),
        ([*PSNR, "--unpaired"], 2, "Leave out one"),
        (["--output", "t.xlsx"], 2, ".tex, .md, .json, .csv"),
        ([*PSNR, "--crop-border", "50"], 1, "crop less"),
        (["run.json", "--metrics", "niqe"], 2, "name it in --metrics"),
        (["run.json"], 1, "only folders of images"),
    ],
)
def test_wrong_usage(words, status, message, capsys):
    assert compare("base", *words) == status
    assert message in capsys.readouterr().err


def test_names_stay_text(capsys):
    Path("ours").rename(ODD)
    Path("base").rename(other := os.fsdecode(b"caf\xe9\x1b[2J\n"))
    words = [f"--output=t.{kind}" for kind in ("csv", "json", "md", "tex")]
    assert compare(other, ODD, *PSNR, *words, "--report", "t.html") == 0
    assert "\x1b" not in capsys.readouterr().out
    assert read_csv("t.csv")[1]["folder"] == f"'{ODD}"
    assert [folder["name"] for folder in read_json("t.json")["folders"]] == [other, ODD]
    assert r"| =\[a]\_&%#{\$x\$}\|\*\<b> | 8 |" in Path("t.md").read_text()
    assert r"={[}a]\_\&\%\#\{\$x\$\}$|${*}$<$b$>$ & 8 &" in Path("t.tex").read_text()
    assert ODD not in Path("t.html").read_text()


def kept(image):
    return Image.open(io.BytesIO(base64.b64decode(image.get_attribute("src").split(",")[1])))


@pytest.mark.slow
def test_the_zoom_shows_real_pixels_and_moves_in_all_versions(page, tmp_path, monkeypatch):
    Path("large").mkdir()
    monkeypatch.chdir("large")
    write_folders((400, 600))
    best = np.array(Image.open("ours/0_x4.png"))
    best[300:340, 500:540] = 255 - best[300:340, 500:540] // 8  # where the versions differ most
    for name in ("ours/0_x4.png", "truth/0.png"):
        Image.fromarray(best + (name[0] == "o") * (best < 9).astype(np.uint8)).save(name)
    monkeypatch.setattr(report, "_PIXELS", 5 * 3 * 200**2)
    assert compare("base", "ours", *PSNR, "--report", tmp_path / "pairs.html") == 0
    assert (tmp_path / "pairs.html").stat().st_size < 4 * report._PIXELS + 600_000
    page.goto((tmp_path / "pairs.html").as_uri())
    titles = [title.split()[1:4:2] for title in page.locator("h3").all_text_contents()]
    assert titles == [
        *(["wins", f"{n}.bmp"] for n in (0, 1, 2)),
        *(["loses", f"{n}.bmp"] for n in (7, 6)),
    ]
    case = page.locator(".case").first
    zooms = case.locator(".zoom img")
    for image, name in zip(
        zooms.all(), ["base/0.bmp", "ours/0_x4.png", "truth/0.png"], strict=True
    ):
        assert np.array_equal(kept(image), np.asarray(Image.open(name))[200:, 400:])

    def places():
        styles = zooms.evaluate_all("all => all.map(i => [i.offsetLeft, i.offsetTop, i.width])")
        assert styles == [styles[0]] * 3
        return np.array(styles[0])

    assert places()[2] == 200
    case.locator("select").select_option("4")
    before = places()
    assert before[2] == 800
    case.locator(".zoom").nth(1).hover()
    box = case.locator(".zoom").nth(1).bounding_box()
    page.mouse.down()
    page.mouse.move(box["x"] + box["width"] / 2 + 40, box["y"] + box["height"] / 2 - 20)
    page.mouse.up()
    assert places() - before == pytest.approx([40, -20, 0], abs=4)
    case.locator(".overview").first.click(position={"x": 1, "y": 1})
    assert places().tolist() == [0, 0, 800]
    case.locator(".zoom").last.press("ArrowRight")
    assert places().tolist() == [-32, 0, 800]
