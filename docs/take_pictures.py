"""Take the tutorial's pictures from the reports of a finished tutorial.

The tutorial's test makes such a folder. It also keeps two reports from before the review::

    FMRILICA_LONG_TESTS=1 python -m pytest tests/test_tutorial.py --basetemp /tmp/fmrilica-test
    python docs/take_pictures.py /tmp/fmrilica-test/tutorial docs/pictures

This needs playwright and the program ``chromium``, as the browser tests do.
"""

import argparse
import io
import shutil
from pathlib import Path

import pandas as pd
from PIL import Image
from playwright.sync_api import FloatRect, Page, expect, sync_playwright

WIDTH, MARGIN = 1300, 8
HEIGHT = 6000  # a whole report fits, so nothing has to scroll


def show(page: Page, report: Path) -> None:
    page.goto(report.resolve().as_uri())
    wait_for_viewer(page)


def select(page: Page, network: str, metrics_folder: Path) -> None:
    """Show the component that is named ``network`` in the folder's table of metrics."""
    (path,) = metrics_folder.glob("*_desc-bootica_metrics.tsv")
    name = pd.read_table(path).query("network == @network").iloc[0, 0]
    page.locator("#overview .entry", has_text=str(name)).click()
    wait_for_viewer(page)


def wait_for_viewer(page: Page) -> None:
    expect(page.locator("#viewer")).not_to_have_attribute("data-state", "loading", timeout=60_000)
    page.mouse.move(0, 0)


def save(page: Page, path: Path, *selectors: str) -> None:
    """Save the smallest rectangle that holds all visible matches of the ``selectors``."""
    boxes = []
    for selector in selectors:
        matches = page.locator(selector).filter(visible=True)
        matches.first.wait_for()
        boxes += [box for match in matches.all() if (box := match.bounding_box())]
    left, top = min(b["x"] for b in boxes) - MARGIN, min(b["y"] for b in boxes) - MARGIN
    right = max(b["x"] + b["width"] for b in boxes) + MARGIN
    bottom = max(b["y"] + b["height"] for b in boxes) + MARGIN
    clip = FloatRect(x=left, y=top, width=right - left, height=bottom - top)
    picture = Image.open(io.BytesIO(page.screenshot(clip=clip))).convert("RGB")
    picture.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1).save(path, optimize=True)


def take_pictures(page: Page, tutorial: Path, out: Path) -> None:
    results, before_review = tutorial / "results", tutorial / "before-review"
    show(page, before_review / "sub-01.html")
    select(page, "default mode", results / "sub-01/func")
    save(page, out / "components.png", "#overview", "#component-name", "#plots > :first-child")

    show(page, before_review / "group.html")
    save(page, out / "quality.png", "#quality-legend", "#quality-plots")
    save(page, out / "matching.png", "#summary h2", "#overview")
    page.click("#review-mode")
    select(page, "visual", results / "group")
    save(page, out / "review.png", "#components h2", "#disagreements", "#viewer")

    show(page, results / "sub-06.html")
    save(page, out / "denoising.png", "#cleaning .tiles", "#cleaning figure.wide")
    show(page, results / "group.html")
    save(page, out / "findings.png", "#summary .found > *")
    show(page, tutorial / "sessions/results/group.html")
    save(page, out / "longitudinal.png", "#summary .found > *")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("tutorial_dir", type=Path, help="The folder that the tutorial's test made.")
    parser.add_argument("pictures_dir", type=Path, help="The folder to write the pictures to.")
    args = parser.parse_args()
    args.pictures_dir.mkdir(parents=True, exist_ok=True)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=shutil.which("chromium"), args=["--disable-background-networking"]
        )
        page = browser.new_page(viewport={"width": WIDTH, "height": HEIGHT})
        take_pictures(page, args.tutorial_dir, args.pictures_dir)


if __name__ == "__main__":
    main()
