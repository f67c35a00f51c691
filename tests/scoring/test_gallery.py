"""`score --report`, in a real browser."""

import shutil
import time

import numpy as np
import pytest
from playwright.sync_api import expect, sync_playwright

import iqa_jax
from iqa_jax.images.thumbnails import thumbnail
from iqa_jax.scoring import gallery
from tests.helpers import picture

HOSTILE = "</script><img src=x onerror=\"document.title='run'\">.png"
COUNT = 5000


@pytest.fixture(scope="module")
def scores():
    rng = np.random.default_rng(0)
    found = [
        iqa_jax.Score(rng.uniform(10, 90), rng.uniform(5, 25), tuple(rng.dirichlet([1] * 5)), name)
        for name in [HOSTILE, *(f"Photo{index}.jpg" for index in range(COUNT - 2))]
    ]
    return [*found, iqa_jax.Score(None, path="broken.jpg", error="damaged image")]


@pytest.fixture
def page(workdir, scores, tmp_path, monkeypatch):
    names = ("chromium", "chromium-browser", "google-chrome")
    if not (browser := next(filter(None, map(shutil.which, names)), None)):
        pytest.skip("needs Chromium or Chrome on the PATH")
    small = thumbnail(picture(size=(200, 150)).reduce(2), 200)
    monkeypatch.setattr(gallery, "thumbnail", lambda path, size: small * (path != "broken.jpg"))
    file = tmp_path / "gallery.html"
    file.write_text(gallery.render_gallery(scores, iqa_jax.load(workdir)), encoding="utf-8")
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=browser).new_page()
        trouble = []
        page.on("pageerror", lambda error: trouble.append(error))
        page.on(
            "request", lambda r: r.url.startswith(("data:", file.as_uri())) or trouble.append(r)
        )
        page.goto(file.as_uri())
        yield page
        assert not trouble


def shown(page, count=50):
    return page.locator(".path").all_text_contents()[:count]


def test_sorting_filtering_and_scrolling(page, scores):
    rated = sorted(scores[:-1], key=lambda score: score.mos)
    expect(page.locator("#count")).to_have_text(f"{COUNT} of {COUNT}")
    assert shown(page) == ["broken.jpg", *(score.path for score in rated[:49])]
    assert page.locator("figure").count() < 200
    page.locator("#end").scroll_into_view_if_needed()
    expect(page.locator("figure").nth(100)).to_be_attached()

    start = time.monotonic()
    page.select_option("#sort", "best")
    assert shown(page) == [score.path for score in rated[:-51:-1]]
    assert time.monotonic() - start < 5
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
