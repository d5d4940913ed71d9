"""The report in a real browser, at a laptop's width."""

import os
import shutil

import pytest

CHROMIUM = shutil.which("chromium") or shutil.which("chromium-browser")
pytestmark = [pytest.mark.slow, pytest.mark.skipif(not CHROMIUM, reason="no chromium on the PATH")]


@pytest.fixture(scope="module")
def browser():
    api = pytest.importorskip("playwright.sync_api", reason="playwright, of the dev extra, is absent")
    with api.sync_playwright() as playwright:
        yield playwright.chromium.launch(
            executable_path=CHROMIUM,
            args=["--disable-gpu", "--disable-quic"],
            chromium_sandbox=os.geteuid() != 0,  # as root Chromium starts only without it
        )


@pytest.mark.parametrize("run", ["thin_run", "demo_run"])
def test_the_page_works_alone_and_offline(request, browser, tmp_path, run):
    alone = tmp_path / "report.html"
    shutil.copy(request.getfixturevalue(run) / "results" / "report.html", alone)
    page = browser.new_page(viewport={"width": 1280, "height": 720}, offline=True)
    complaints = []
    requests = []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda sent: requests.append(sent.url))
    page.goto(alone.as_uri())

    widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
    assert len(widths) > 20
    assert min(widths) > 500
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    best = page.locator("#best").bounding_box()
    assert best["y"] + best["height"] < 720

    panes = page.locator("#pairs > div")
    assert not panes.last.is_visible()
    page.get_by_role("button", name=panes.last.get_attribute("data-tab"), exact=True).click()
    assert panes.last.locator("img").is_visible()
    assert not panes.first.is_visible()

    assert complaints == []
    assert [url for url in requests if not url.startswith("data:")] == [alone.as_uri()]
