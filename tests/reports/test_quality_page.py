"""The section on quality, in Chromium."""

import pytest
from browsing import opened
from playwright.sync_api import expect
from quality_study import MARKUP, build_decomposed, copied, excluded, source

pytestmark = pytest.mark.rig("browser")


def listed(page):
    rows = page.locator("#quality-table tbody tr")
    return rows.evaluate_all("rows => rows.map((row) => row.dataset.source)")


def test_from_an_outlier_to_its_report_and_out_of_the_study(build_once, tmp_path):
    study = copied(build_once(build_decomposed), tmp_path / "study")
    (first := tmp_path / "first.txt").write_text("sub-10 fell asleep (twice)\n")
    study.run("--exclude", first, level="group")
    with opened(study.out / "group.html") as page:
        assert listed(page)[:3] == [source(3), source(5), source(6)]
        page.get_by_role("button", name="Head motion").click()
        assert listed(page) == [source(label) for label in (3, 10, 5, 2, 4, 1, 6, 7)]
        expect(page.locator("#quality-by-group")).to_have_text(
            "(1 of 4 in control, 0 of 4 in patient)"
        )
        page.select_option("#quality-colour", "site")
        expect(page.locator("#quality-legend")).to_contain_text(MARKUP)

        page.click("#review-mode")
        expect(page.locator("#quality")).to_be_hidden()
        page.click("#review-mode")
        expect(page.locator('[data-measure="temporal_snr"] .runs')).to_have_count(2)

        page.click("#quality-tick")
        page.get_by_label(f"Exclude {source(6)}").uncheck()
        with page.expect_download() as download:
            page.click("#quality-download")
        download.value.save_as(names := tmp_path / "exclude.txt")

        outlier = page.locator('[data-measure="framewise_displacement"] .outliers')
        outlier.evaluate("node => node.scrollIntoView({ block: 'center' })")
        box = outlier.bounding_box()
        page.mouse.click(box["x"] + box["width"] / 2, box["y"] + box["height"] / 2)
        page.wait_for_url(f"**/sub-3.html#{source(3)}/lica_00")
        expect(page.locator("#component-name")).to_have_text("lica_00")
    study.run("--exclude", names, level="group")
    assert excluded(study) == {
        "sub-3": "named in --exclude (outlier in framewise_displacement)",
        "sub-5": "named in --exclude (outlier in temporal_snr)",
        "sub-10": "named in --exclude (fell asleep (twice))",
    }
