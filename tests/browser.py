"""Opening a report in headless Chromium."""

import os
import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest
from playwright.sync_api import sync_playwright

BROWSERS = ("chromium", "chromium-browser", "google-chrome", "google-chrome-stable")


@contextmanager
def opened(report, width=1400):
    """Yield the page, then check that it was whole, offline and no wider than the window."""
    browser = os.environ.get("FUSION_APP_BROWSER") or next(
        filter(None, map(shutil.which, BROWSERS)), None
    )
    with sync_playwright() as playwright:
        if browser is None and not Path(playwright.chromium.executable_path).exists():
            pytest.skip("No Chromium is on PATH; install one or set FUSION_APP_BROWSER.")
        chromium = playwright.chromium.launch(executable_path=browser, args=["--disable-gpu"])
        page = chromium.new_page(viewport={"width": width, "height": 900})
        problems = []
        page.on("pageerror", problems.append)
        page.on("console", lambda message: problems.append(message.text))
        page.on("request", lambda sent: sent.url[:5] in ("file:", "data:") or problems.append(sent))
        page.goto(report.resolve().as_uri())
        page.evaluate(
            "Promise.all([...document.images].map(i => { i.loading = 'eager'; return i.decode() }))"
        )
        yield page
        assert problems == []
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        chromium.close()
