"""Opening a report in Chromium."""

import io
import shutil
from contextlib import contextmanager

import numpy as np
from PIL import Image
from playwright.sync_api import expect, sync_playwright

PATIENCE = 60_000  # ms; how quick a page is belongs to the benchmarks
expect.set_options(timeout=PATIENCE)


@contextmanager
def opened(path, address="", webgl=True):
    """The page, which must make no error and no request beyond its own file."""
    flags = ["--disable-background-networking", *([] if webgl else ["--disable-3d-apis"])]
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
        page, faults, requests = browser.new_page(viewport={"width": 1366, "height": 768}), [], []
        page.set_default_timeout(PATIENCE)
        page.on("console", lambda message: message.type == "error" and faults.append(message.text))
        page.on("pageerror", lambda error: faults.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri() + address)
        yield page
        assert not faults
        assert all(url.startswith(("data:", "blob:", path.parent.as_uri())) for url in requests)
        assert all(".html" in url for url in requests if url.startswith("file:"))


def settled(page):
    expect(page.locator("#viewer")).not_to_have_attribute("data-state", "loading")
    return page


def warm_pixels(locator):
    red, _, blue = np.asarray(Image.open(io.BytesIO(locator.screenshot())).convert("RGB"), int).T
    return red - blue > 70
