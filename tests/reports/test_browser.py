"""The reports, in Chromium."""

import io
import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from browsing import opened, settled, warm_pixels
from datasets import (
    AFFINE,
    EVENTS,
    MASK,
    MNI,
    Bids,
    noisy_volumes,
    only,
    planted,
    save,
    simulate,
    tsv,
    volumes,
)
from fsl.data import fixlabels
from PIL import Image
from playwright.sync_api import expect

from fmrilica.formats.derivatives.labelling import signatures

pytestmark = pytest.mark.rig("browser")

MARKUP = '</script><img src=x onerror="window.hacked=1"><b>{{7*7}}'


def in_viewer(page):
    return warm_pixels(settled(page).locator("#slices"))


@pytest.fixture(scope="module")
def report(tmp_path_factory, app):
    """Two runs and two methods with a T1w, moved away from its derivatives."""
    bids = Bids(tmp_path_factory.mktemp("report") / "bids", app)
    for run in (1, 2):
        bids.bold(f"sub-01_task-a_run-{run}", volumes(run - 1))
    save(bids.path(f"sub-01_space-{MNI}_desc-preproc_T1w.nii.gz"), 80.0 * MASK)
    events = pd.read_csv(io.StringIO(EVENTS), sep="\t").assign(trial_type=MARKUP)
    bids.events(events.to_csv(sep="\t", index=False))
    bids.run(
        "--methods", "lica", "bootica", "--bootstrap-runs", 20, "--n-components", 5, "--nprocs", 2
    )
    bids.page = tmp_path_factory.mktemp("mailed") / "moved.html"
    shutil.copy(bids.out / "sub-01.html", bids.page)
    return bids


def test_the_first_screen_and_markup_that_stays_text(report):
    with opened(report.page) as page:
        summary = page.locator("#summary [data-run]:visible")
        reliable = report.table(name="*run-1*", method="bootica")["reliable"].sum()
        for text in (f"{reliable} of 5 reliable", MARKUP, "60 volumes", "over the T1-weighted"):
            expect(summary).to_contain_text(text)
        expect(summary.locator(".card img")).to_be_in_viewport(ratio=1)
        expect(settled(page).locator("#plots")).to_contain_text(MARKUP)
        assert page.evaluate("window.hacked") is None
        expect(page.locator("#methods .prose:visible")).to_contain_text("20 times")
        expect(page.locator("#checks h3:visible")).to_contain_text(
            ["(GLM)", "Mask", "Dimensionality", "endmembers", "Similarity", "Best maps"]
        )


def test_lists_keys_and_links(report):
    metrics = report.table(name="*run-2*", method="bootica")
    run = f"sub-01_task-a_run-2_space-{MNI}"
    with opened(report.page, f"#{run}/bootica_01") as page:
        name, listed = page.locator("#component-name"), page.locator("#overview strong")
        expect(name).to_have_text("bootica_01")
        expect(name).to_be_in_viewport()
        expect(page.locator("#run")).to_have_value(run)
        expect(page.locator("#plots polygon.band")).to_have_count(2)
        page.keyboard.press("ArrowRight")
        expect(name).to_have_text("bootica_02")
        assert page.url.endswith(f"#{run}/bootica_02")
        page.select_option("#sort", "task_r")
        by_task = metrics.sort_values(["label", "task_r"], ascending=False)
        expect(listed).to_have_text(list(by_task["component"]))
        page.select_option("#filter", "reliable")
        expect(listed).to_have_text(list(by_task.query("reliable")["component"]))
        listed.last.click()
        page.keyboard.press("ArrowLeft")
        expect(name).to_have_text(by_task.query("reliable")["component"].iloc[-2])
        page.get_by_role("button", name="Lattice ICA").click()
        expect(name).to_contain_text("lica_")
        page.select_option("#run", index=0)
        assert "run-1" in page.url


def test_the_viewers_controls(report):
    maps = nib.load(next(report.out.rglob("*run-1*lica_components.nii.gz"))).get_fdata()[..., 0]
    seed = report.table(name="*run-1*").loc[0, ["seed_i", "seed_j", "seed_k"]].to_numpy(int)

    def at(voxel):
        return "x {:.0f}, y {:.0f}, z {:.0f} mm".format(*nib.affines.apply_affine(AFFINE, voxel))

    with opened(report.page, f"#sub-01_task-a_run-1_space-{MNI}/lica_00") as page:
        position, shown = page.locator("#position"), in_viewer(page).sum()
        peak = at(np.unravel_index(maps.argmax(), maps.shape))
        expect(position).to_contain_text(peak)
        assert float(position.inner_text().split()[-1]) == pytest.approx(maps.max(), rel=0.03)
        page.locator("#threshold").fill(str(int(maps.max() / 2)))
        assert shown > 1.5 * in_viewer(page).sum() > 0
        page.locator("#overlay").uncheck()
        assert not in_viewer(page).any()
        page.locator("#slices").click()
        expect(position).not_to_contain_text(peak)
        page.get_by_role("button", name="Endmember's voxel").click()
        expect(position).to_contain_text(at(seed))
        page.get_by_role("button", name="Jump to peak").click()
        expect(position).to_contain_text(peak)
        page.get_by_role("button", name="Bootstrap ICA").click()
        settled(page).select_option("#layer", "variability")
        assert 0 < float(settled(page).locator("#position").inner_text().split()[-1]) < 2


@pytest.mark.parametrize("order", ["RAS", "LAS", "PSL"])
def test_left_is_shown_on_the_left(bids, order):
    """One axial slice, so that the whole picture is that slice."""
    rng = np.random.default_rng(0)
    data = 100 + rng.standard_normal((24, 24, 1, 60))
    data[3:7, 10:14] += 6 * planted().courses[0]
    codes = nib.orientations.axcodes2ornt
    image = nib.Nifti1Image(data, nib.affines.from_matvec(4 * np.eye(3), [-46, -46, 0]))
    image = image.as_reoriented(nib.orientations.ornt_transform(codes("RAS"), codes(order)))
    bids.bold(data=image.get_fdata(), affine=image.affine)
    bids.run("--n-components", 1)
    with opened(bids.out / "sub-01.html") as page:
        for warm in (in_viewer(page), warm_pixels(page.locator(".card img"))):
            assert np.nonzero(warm)[0].max() < len(warm) / 2
        expect(page.locator("#position")).to_contain_text("x -")
        warm = warm_pixels(page.locator("#mosaic[data-state=ready]"))
        assert np.nonzero(warm)[0].max() < len(warm) / 2


@pytest.mark.parametrize("flip", [1, -1])
def test_left_is_on_the_left_of_a_whole_brain(bids, flip):
    data = np.ones((20, 20, 20, 1)) * (
        100 + np.random.default_rng(0).standard_normal((20, 20, 20, 30))
    )
    data[1:6, 8:12, 8:12] += 6 * planted().courses[1, :30]
    image = nib.Nifti1Image(data, AFFINE).slicer[::flip]
    bids.bold(data=image.get_fdata(), affine=image.affine)
    bids.run("--n-components", 1)
    with opened(bids.out / "sub-01.html") as page:
        # The viewer has the sagittal slice last, and stills have it first. Each is a square.
        for warm, panels in (
            (in_viewer(page), (0, 1)),
            (warm_pixels(page.locator(".card img")), (1, 2)),
        ):
            side = warm.shape[1]
            places = (np.nonzero(warm)[0] - (len(warm) - 3 * side) / 2) / side
            for panel in panels:
                assert (
                    np.median(places[(places > panel - 0.1) & (places < panel + 0.9)]) < panel + 0.4
                )


def test_unknown_sides_get_no_letters_and_a_left_out_volume_gets_a_mark(bids):
    def white_pixels():
        with opened(bids.out / "sub-01.html") as page:
            shots = [settled(page).locator(own).screenshot() for own in ("#slices", ".card img")]
            marks = page.locator("#plots .wide circle").count()
        pixels = [np.asarray(Image.open(io.BytesIO(own)).convert("RGB")) for own in shots]
        return [(own[3:-3, 3:-3].min(axis=2) > 235).sum() for own in pixels], marks

    bids.bold()
    bids.events()
    bids.run()
    lettered, no_marks = white_pixels()
    data = volumes()
    data[..., 20] = 0
    image = nib.Nifti1Image(data, None)
    image.header.set_zooms((4, 4, 4, 2))
    image.to_filename(bids.bold())
    bids.run()
    unlettered, marks = white_pixels()
    assert (min(lettered) > 20, unlettered, no_marks, marks) == (True, [0, 0], 0, 1)


def test_the_sweep_is_plotted_and_the_glm_overlaps(bids):
    bids.bold()
    bids.events()
    bids.run("--order-sweep", 2, 3, 4, "--sweep-starts", 2, "--methods", "lica", "pca")
    ours = bids.image().get_fdata()[MASK][:, bids.table()["task_r"].idxmax()]
    top = [set(np.argsort(m)[-16:]) for m in (ours, bids.image("glm_tmap").get_fdata()[MASK][:, 0])]
    with opened(bids.out / "sub-01.html") as page:
        expect(page.locator('[data-chart="sweep"] circle')).to_have_count(4 * 2 * 3)
        dice = float(page.get_by_text("Their overlap").inner_text().split()[-1])
        assert dice == pytest.approx(len(top[0] & top[1]) / 16, abs=0.06)


def test_without_webgl_the_stills_show(report):
    with opened(report.page, webgl=False) as page:
        expect(page.locator("#no-webgl")).to_be_visible()
        before = warm_pixels(page.locator("#still"))
        page.locator("#overview .entry:not([aria-current])").first.click()
        assert before.any()
        assert (warm_pixels(page.locator("#still")) != before).any()


def test_volumes_are_decoded_only_when_shown(report):
    count = """
        window.decoded = 0;
        const Real = DecompressionStream;
        window.DecompressionStream = function (kind) { window.decoded++; return new Real(kind); };
    """
    with opened(report.page) as page:
        page.add_init_script(count)
        page.reload()
        assert settled(page).evaluate("window.decoded") == 3  # the mask, the underlay and one map


@pytest.fixture(scope="module")
def group(tmp_path_factory, app):
    bids = Bids(tmp_path_factory.mktemp("group") / "bids", app)
    simulate(bids.root, 6, amplitude=0, n_volumes=120)
    simulate(bids.root, 5, n_volumes=120)
    bids.run("--nprocs", 2)
    return bids


def test_a_cell_shows_the_subjects_map_and_leads_to_its_report(group):
    group.run(level="group")
    matches = tsv(next(group.out.glob("group/*matches.tsv")))
    member = matches.query("participant_id == 'sub-03' and group_component == 'group_01'").iloc[0]
    with opened(group.out / "group.html") as page:
        expect(page.locator("#summary .warning")).to_contain_text("sub-06")
        assert in_viewer(page).any()
        best = tsv(next(group.out.glob("group/*metrics.tsv")))["replication"].max()
        expect(page.locator("#overview li").first).to_contain_text(f"replication {best:.2f}")
        page.locator('[data-subject="sub-06"] [data-column="group_01"]').click()
        expect(page.locator("#member")).to_contain_text("sub-06: not found")
        expect(page.locator("#components")).to_contain_text("The t map only describes")
        cell = page.locator('[data-subject="sub-02"] [data-column="group_01"]')
        cell.click()
        page.keyboard.press("ArrowDown")
        expect(page.locator("#member")).to_contain_text(f"Similarity {member['similarity']:.2f}")
        theirs, own = (warm_pixels(image) for image in page.locator("#member img").all())
        assert (theirs & own).sum() > 0.5 * theirs.sum() > 0
        page.get_by_role("link", name="Open it in the subject's report").click()
        expect(page.locator("#component-name")).to_have_text(member["component"])


def test_a_group_matched_in_time(group):
    group.run("--match-on", "time", level="group")
    with opened(group.out / "group.html") as page:
        expect(page.locator("#member polyline")).to_have_count(2)
        expect(page.locator("#viewer")).to_be_hidden()


def test_five_hundred_subjects(group, app, tmp_path):
    for index in range(500):
        source, target = f"sub-{index % 5 + 1:02d}", f"sub-{index:03d}"
        (tmp_path / target / "func").mkdir(parents=True)
        for path in (group.out / source / "func").iterdir():
            (tmp_path / target / "func" / path.name.replace(source, target)).symlink_to(path)
    app(tmp_path / "absent", tmp_path, "group")
    with opened(tmp_path / "group.html") as page:
        expect(page.locator("#matrix tbody tr")).to_have_count(500)
        page.fill("#search", "499")
        page.locator('#matrix [data-column="group_02"]').click()
        expect(page.locator("#member")).to_contain_text("sub-499: lica_")


def downloaded(page, button, folder):
    with page.expect_download() as started:
        page.get_by_role("button", name=button).click()
    started.value.save_as(path := folder / started.value.suggested_filename)
    return path


def test_a_review_goes_from_the_keys_to_the_cleaned_run(bids, tmp_path):
    bids.bold(data=noisy_volumes())
    bids.mask()
    bids.run("--n-components", 4, "--denoise", "--export-melodic")
    by_label = bids.table().groupby("label")["component"]
    (artefact,), (first, second, third) = (by_label.get_group(own) for own in ("noise", "signal"))
    with opened(bids.out / "sub-01.html") as page:
        name, mosaic = page.locator("#component-name"), page.locator("#mosaic[data-state=ready]")
        folded = page.locator(f'#overview [data-component="{artefact}"]')
        expect(name).to_have_text(first)
        expect(folded).to_be_hidden()
        expect(page.locator('[data-chart="dvars"] polyline')).to_have_count(2)
        for key in ("3", "ArrowRight", "n", "u", "ArrowRight", "s", "ArrowRight"):
            page.keyboard.press(key)
        expect(name).to_have_text(artefact)
        expect(folded).to_contain_text("from slice to slice")
        columns, rows = np.nonzero(warm_pixels(mosaic))  # one slice of many
        assert 0 < np.ptp(columns) < mosaic.bounding_box()["width"] / 6 < 3 * np.ptp(rows)
        page.keyboard.press("S")
        page.reload()
        expect(page.locator("#as-signal")).to_have_attribute("aria-pressed", "true")
        expect(page.locator("#review-hint")).to_contain_text("2 changed")
        downloaded(page, "Download labels", tmp_path / "reviews")
        for_fix = downloaded(page, "For FSLeyes and FIX", tmp_path / "reviews")
    folder, labels, noise = fixlabels.loadLabelFile(str(for_fix), returnIndices=True)
    assert folder == str(only(bids.out, "*melodic.ica"))
    assert signatures.signature(bids.table("mixing").to_numpy()) in for_fix.name
    assert (noise, labels[noise[0] - 1], len(labels)) == ([int(first[-2:]) + 1], ["Cardiac"], 4)

    bids.run("--n-components", 4, "--labels", tmp_path / "reviews")
    applied = bids.table().set_index("component").loc[[first, second, third, artefact]]
    assert list(applied["noise_kind"].fillna("")) == ["arteries", "", "", ""]
    assert list(applied["decided_by"]) == ["review", "rules", "review", "review"]
    assert f'"Removed": [\n      "{first}"\n' in only(bids.out, "*denoised_bold.json").read_text()
    bids.run("--n-components", 4, "--high-pass", 60)
    bids.attempt("--n-components", 4, "--labels", for_fix).refused(65, "another decomposition")


def test_findings_connectivity_and_each_subjects_own_map(bids, tmp_path):
    study = simulate(bids.root, 10, n_volumes=120, extra_region=0.8, coupling=0.7)
    groups = np.where(study.is_patient, MARKUP, "control")
    table = pd.DataFrame({"participant_id": np.arange(10) + 1, "group": groups})
    bids.write("participants.tsv", table.to_csv(sep="\t", index=False))
    atlas = np.zeros((*MASK.shape, 3), np.float32)
    atlas[MASK] = study.maps.T
    (tmp_path / "atlas.tsv").write_text("name\nouter\ninner\nouter\n")
    bids.run("--nprocs", 2)
    bids.run(
        "--compare",
        "group",
        "--atlas",
        save(tmp_path / "atlas.nii", atlas),
        "--nprocs",
        2,
        level="group",
    )
    tests = tsv(only(bids.out, "*tests.tsv"))
    assert set(tests["measure"]) == {"map", "amplitude", "connectivity"}
    with opened(bids.out / "group.html") as page:
        card = page.locator(".found .card", has_text="Map of")
        expect(card).to_contain_text(["(inner)"])
        expect(card).to_contain_text(f"{MARKUP} minus control: +")
        p = tests.query("measure == 'map'")["p_all_measures"].min()
        expect(card.locator("strong")).to_have_text(f"p = {p:.2g}, corrected for all tests")
        expect(card.locator("circle")).to_have_count(10)
        assert warm_pixels(card.locator("img")).any()
        assert sorted(page.locator("#overview .network").all_inner_texts()) == ["inner", "outer"]
        full = page.locator("#matrices svg").first
        expect(full.locator("text")).to_have_count(4)  # the two outer ones lie side by side
        expect(full.locator("rect title")).to_have_count(6)
        card.get_by_role("link").click()
        page.locator('[data-subject="sub-02"] td[data-column]').first.click()
        expect(page.locator("#member .own")).to_contain_text("sub-02: its own map")
        assert warm_pixels(page.locator("#member .own img")).any()
        settled(page).get_by_text("Clusters and peaks").click()
        peak = page.locator("#peak-table button").last
        peak.click()
        x, y, z = peak.inner_text().split(", ")
        expect(page.locator("#position")).to_contain_text(f"x {x}, y {y}, z {z} mm")
        assert page.evaluate("window.hacked") is None


def test_a_longitudinal_finding_has_a_line_for_each_subject(bids, app, tmp_path):
    studies.write_longitudinal(bids, patients=MARKUP)
    flags = ("--networks", studies.write_maps(tmp_path / "maps.nii"), "--smoothing", 0)
    app(bids.root, bids.out, "group", *flags, "--compare", "group:session", "--permutations", 999)
    sidecar = only(bids.out, "*tests.json")
    counts = {"NoiseLabels": {"template_03": {"control pre": [0, 7], MARKUP: [5, 7]}}}
    sidecar.write_text(json.dumps(json.loads(sidecar.read_text()) | counts))
    app(bids.root, bids.out, "group", *flags, "--compare", "session", "--permutations", 999)
    with opened(bids.out / "group.html") as page:
        of_session = page.locator(".found").last.locator("h3")
        expect(of_session).to_contain_text(["template_00"] * 2)
        card = page.locator(".found .card", has_text="Connectivity of template_02")
        expect(card.locator("polyline.subject")).to_have_count(14)
        expect(card.locator(".legend span")).to_have_text(["control", MARKUP])
        expect(card).to_contain_text("95% CI")
        expect(card.locator(".warning")).to_contain_text(
            f"0 of 7 control pre runs, 5 of 7 {MARKUP}"
        )
        means = [line.get_attribute("points") for line in card.locator("polyline.mean").all()]
        heights = [[-float(point.split(",")[1]) for point in line.split()] for line in means]
        assert np.sign(np.diff(heights)).ravel().tolist() == [-1, 1]
