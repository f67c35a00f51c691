"""`score --report`, in a real browser."""

import base64
import io
import os

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import expect

import iqa_jax
from iqa_jax.cli import main
from iqa_jax.images.finding import Source
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.scoring import gallery
from iqa_jax.scoring.shipped import GENERATIONS
from tests import browser as chromium
from tests.helpers import encode, picture
from tests.images.files import pack

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">.png"
COUNT = 5000
browser, page = chromium.browser, chromium.page
pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def scores():
    rng = np.random.default_rng(0)
    found = [
        iqa_jax.Score(rng.uniform(10, 90), rng.uniform(5, 25), tuple(rng.dirichlet([1] * 5)), name)
        for name in [HOSTILE, *(f"Photo{index}.jpg" for index in range(COUNT - 2))]
    ]
    return [*found, iqa_jax.Score(None, path="broken.jpg", error="damaged image")]


def shown(page, count=50):
    return page.locator(".path").all_text_contents()[:count]


def test_sorting_filtering_and_scrolling(page, scores, workdir, tmp_path, monkeypatch):
    small = thumbnail(picture(size=(200, 150)).reduce(2), 200)
    monkeypatch.setattr(gallery, "thumbnail", lambda content, size: small)
    monkeypatch.setattr(gallery, "_centre", lambda content: "")
    made, file = gallery.Gallery(tmp_path), tmp_path / "gallery.html"
    list(made.with_thumbnails(Source(s.path, s.mos and b"", s.error) for s in scores))
    file.write_text(made.page(scores, iqa_jax.load(workdir)), encoding="utf-8")
    page.goto(file.as_uri())
    rated = sorted(scores[:-1], key=lambda score: score.mos)
    expect(page.locator("#count")).to_have_text(f"{COUNT} of {COUNT}")
    assert shown(page) == ["broken.jpg", *(score.path for score in rated[:49])]
    assert page.locator("figure").count() < 200
    page.locator("#end").scroll_into_view_if_needed()
    expect(page.locator("figure").nth(100)).to_be_attached()

    page.select_option("#sort", "best")
    assert shown(page) == [score.path for score in rated[:-51:-1]]
    first = page.locator("figure").first
    assert first.locator("img").evaluate("image => image.decode().then(() => image.naturalWidth)")
    bars = first.locator(".bars i").evaluate_all(
        "bars => bars.map(b => parseFloat(b.style.height))"
    )
    assert bars == pytest.approx(100 * np.array(rated[-1].distribution), abs=0.1)
    page.select_option("#sort", "spread")
    assert shown(page, 1) == [max(rated, key=lambda score: score.sos).path]
    page.select_option("#sort", "name")
    page.fill("#name", "photo")
    assert shown(page, 11) == [f"Photo{index}.jpg" for index in range(11)]

    page.fill("#name", "")
    page.fill("#low", "40")
    page.fill("#high", "40.5")
    assert set(shown(page, 60)) == {score.path for score in rated if 40 <= score.mos <= 40.5}
    page.check("#errors")
    assert shown(page) == ["broken.jpg"]
    page.uncheck("#errors")
    page.fill("#low", "")
    page.fill("#high", "")
    page.fill("#name", "script")
    assert shown(page) == [HOSTILE]
    assert page.title() == f"{COUNT} scored images"

    page.fill("#name", "")
    bins = page.locator("#histogram button")
    counts, _ = np.histogram([score.mos for score in rated], 20, (0, 100))
    assert bins.evaluate_all("bins => bins.map(b => +b.title.split(' ').pop())") == list(counts)
    bins.nth(8).click()
    expect(page.locator("#count")).to_have_text(f"{counts[8]} of {COUNT}")


def test_names_links_and_copying(page, workdir, tmp_path):
    folder = tmp_path / "some" / "photos"
    folder.mkdir(parents=True)
    loose = [
        "javascript:alert(1)#?%41 \"<b>'.png",
        os.fsdecode(b"caf\xe9.png"),
        "long " * 40 + ".png",
    ]
    for index, name in enumerate(loose):
        picture(size=(40 + index, 30)).save(folder / name)
    pack(folder / "set.tar", {f"../{HOSTILE}": encode(picture()), "bad.png": b""})
    report, paths = folder / "gallery.html", [str(folder), str(folder / "set.tar")]
    flags = ["--checkpoint", str(workdir), "--output", str(tmp_path / "a.csv")]
    assert main(["score", *paths, "--report", str(report), *flags]) == 1
    page.goto(report.as_uri())
    assert page.locator("#folder").text_content() == f"{folder}/"
    assert {loose[0], loose[2], f"set.tar/../{HOSTILE}", "set.tar/bad.png"} < set(shown(page))
    assert len(set(page.locator(".path").evaluate_all("all => all.map(p => p.clientHeight)"))) == 1
    assert (page.locator("figure img").count(), page.locator("figure a").count()) == (4, 3)
    for index, start in enumerate(["javascript", "caf"]):
        page.fill("#name", start)
        with page.expect_popup() as popup:
            page.click("figure a")
        expect(popup.value.locator("img")).to_have_js_property("naturalWidth", 40 + index)
    page.bring_to_front()
    page.fill("#name", "set.tar")
    page.click("#copy")
    expect(page.locator("#copy")).to_have_text("Copied 2")
    copied = page.evaluate("navigator.clipboard.readText()")
    assert copied.splitlines() == [f"{paths[1]}/bad.png", f"{paths[1]}/../{HOSTILE}"]
    assert page.title() == "5 scored images"


def test_filtering_by_fault(page, workdir, tmp_path):
    faults = {"a": {"blur": 0.8, "too_dark": 0.4}, "b": {"too_dark": 0.5}, "c": {"blur": 0.1}}
    scores = [iqa_jax.Score(50.0, path=name, faults=found) for name, found in faults.items()]
    made, file = gallery.Gallery(tmp_path), tmp_path / "gallery.html"
    list(made.with_thumbnails(Source(name, encode(picture())) for name in faults))
    file.write_text(made.page(scores, iqa_jax.load(workdir), ["blur", "too_dark"]), "utf-8")
    page.goto(file.as_uri())
    expect(page.locator(".faults").first).to_have_text("blur 0.80, too dark 0.40")
    for choice, names in {"too_dark": ["a", "b"], "blur": ["a"], "none": ["c"]}.items():
        page.select_option("#fault", choice)
        assert shown(page) == names


def test_the_page_names_its_model_and_shows_own_pixels(page, tmp_path, monkeypatch):
    large = picture(size=(1500, 900))
    large.save(tmp_path / "loose.png")
    sources = [Source("loose.png", str(tmp_path / "loose.png"))]
    sources += [Source(f"set.zip/{name}.png", encode(large)) for name in ("first", "second")]
    monkeypatch.setattr(gallery, "_DETAIL_BYTES", 1.5 * len(gallery._centre(encode(large))))
    made, file = gallery.Gallery(tmp_path), tmp_path / "gallery.html"
    scores = [iqa_jax.Score(50.0, 14.0, path=s.path) for s in made.with_thumbnails(sources)]
    scorer = iqa_jax.load("niqe", viewing_size=640)
    file.write_text(made.page(scores, scorer, checkpoint="fast"), "utf-8")
    page.goto(file.as_uri())
    expect(page.locator("#made")).to_contain_text(f"{GENERATIONS['fast'][0]}, viewing size 640")
    expect(page.locator("figcaption").first).to_contain_text("50.0 spread 14")
    shown = page.locator("#pixels img")
    page.locator(".zoom").nth(0).click()
    expect(page.locator("#about")).to_contain_text("all 1500 \N{MULTIPLICATION SIGN} 900")
    assert shown.bounding_box()["width"] == 1500
    page.keyboard.press("Escape")
    page.locator(".zoom").nth(1).click()
    kept = Image.open(io.BytesIO(base64.b64decode(shown.get_attribute("src").split(",")[1])))
    assert np.array_equal(kept, np.asarray(large)[322:578, 622:878])
    page.keyboard.press("Escape")
    page.locator(".zoom").nth(2).click()
    expect(page.locator("#about")).to_contain_text("no room")


def test_a_repeated_checkpoint_is_told(workdir, tmp_path, capsys):
    picture().save(tmp_path / "a.png")
    words = ["score", str(tmp_path / "a.png"), "--checkpoint", "missing", "--checkpoint"]
    assert main([*words, str(workdir)]) == 0
    warning = capsys.readouterr().err.splitlines()[0]
    assert "'missing' is not used" in warning
    assert "--metrics" in warning
