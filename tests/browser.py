"""Fixtures that open pages in a real browser."""

import os
import shutil

import pytest

WIDTHS = {"desk": 1280, "phone": 375}


@pytest.fixture(scope="module")
def browser():
    """One per module: the driver's event loop must be gone before other tests start theirs."""
    if not (program := shutil.which("chromium") or shutil.which("chromium-browser")):
        reason = "no chromium on PATH, so the pages are not tested in a browser; apt-get install chromium"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    from playwright.sync_api import expect, sync_playwright

    expect.set_options(timeout=60_000)
    with sync_playwright() as driver:
        yield (chromium := driver.chromium.launch(executable_path=program))
        chromium.close()


@pytest.fixture
def visit(browser):
    """Open an address at desk or phone width. The page notes `requests_made` and `errors`."""
    context = browser.new_context()
    context.set_default_timeout(120_000)

    def open_page(url, width="desk"):
        page = context.new_page()
        page.set_viewport_size({"width": WIDTHS[width], "height": 900})
        page.requests_made, page.errors = [], []
        page.on("request", lambda request: page.requests_made.append(request.url))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.overflows = lambda: page.evaluate("document.documentElement.scrollWidth > innerWidth")
        page.goto(url)
        return page

    yield open_page
    context.close()
