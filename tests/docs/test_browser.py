"""The reports and the site, in Chromium with its network off. `make browser` runs these."""

import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import dqlm_jax as dq

pytestmark = pytest.mark.browser
SITE = Path(__file__).resolve().parents[2] / "out/site"
QUIET = ["--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update"]
SEATTLE = dq.datasets.path("seattle"), "--column", "temp_max"
REPORTS = {
    "threshold": ["fit", *SEATTLE, "--target", "threshold", "--horizon", 30],
    "forecast": ["fit", *SEATTLE, "--regressors", "wind"],
    "classical": ["fit", dq.datasets.path("coal"), "--likelihood", "poisson", "--model", "Trend(1, discount=0.85)"],
    "joint": ["joint", "sites.csv", "--coordinates", "places.csv", "--quantiles", 0.9, "--horizon", 5],
}


@pytest.fixture(scope="module")
def browser():
    from playwright.sync_api import sync_playwright

    names = os.environ.get("CHROMIUM", "chromium"), "chromium-browser", "google-chrome"
    program = next(filter(None, map(shutil.which, names)), None)
    assert program, "Install Chromium, or give its path as CHROMIUM."
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=QUIET)


def check(browser, files, own):
    """Each loads with no error, asks only for what lies under `own`, shows its pictures, and fits a phone too."""
    with browser.new_context(offline=True) as context:
        page, faults = context.new_page(), []
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(error.message))
        page.on("requestfailed", lambda request: faults.append(request.url))
        page.on("request", lambda request: request.url.startswith(own.as_uri()) or faults.append(request.url))
        for file in files:
            page.goto(file.as_uri())
            assert page.locator("h1").count() == 1 and not faults, file
            assert page.evaluate("[...document.images].every(image => image.naturalWidth && image.alt)"), file
            for width in (1600, 1000, 360):
                page.set_viewport_size({"width": width, "height": 800})
                assert page.evaluate("document.documentElement.scrollWidth") <= width, file
        return page.evaluate("document.images.length")


@pytest.mark.parametrize("kind", REPORTS)
def test_a_report_needs_nothing_but_itself(browser, dqlm, tmp_path, kind):
    rng, names = np.random.default_rng(0), list("abcdefghi")
    places = pd.DataFrame(rng.uniform(0, 100, (9, 2)), pd.Index(names, name="site"), ["east", "north"])
    heat = places["east"].to_numpy() / 10 + rng.normal(0, 0.3, (90, 9))
    pd.DataFrame(heat, pd.date_range("2024", periods=90, name="day"), names).to_csv("sites.csv")
    places.to_csv("places.csv")
    dqlm(*REPORTS[kind], "--out", "out")
    alone = Path("out/report.html").rename(tmp_path / "report.html")
    assert check(browser, [alone], alone) >= 2  # the fit and its diagnostics


def test_the_site_needs_nothing_but_itself(browser):
    pages = sorted(set(SITE.rglob("*.html")) - {SITE / "search.html"})
    assert len(pages) > 30, "run `make docs`"
    check(browser, pages, SITE)
