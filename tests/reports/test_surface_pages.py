"""The reports of surface data: their pictures, their size, and their viewer in Chromium."""

import base64
import io
import json
import re
import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from browsing import opened, settled, warm_pixels
from datasets import EVENTS, Bids, only, tsv
from nibabel.affines import apply_affine, from_matvec
from PIL import Image
from playwright.sync_api import expect

from fmrilica.algorithms.domains.grayordinates import CIFTI, LEFT, RIGHT, Grayordinates, Structure
from fmrilica.algorithms.domains.meshes import Mesh
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.formats.derivatives import inventory
from fmrilica.formats.external.meshes import standard_mesh
from fmrilica.formats.io.maps import write_maps
from fmrilica.formats.io.surfaces import write_frames, write_meshes
from fmrilica.reports import pages, participant
from fmrilica.reports.drawing import scene
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.surface_embedding import surface_facts
from fmrilica.reports.drawing.surface_pictures import SurfaceCanvas

# Each blob has a centre in mm, and the row and column of the view that must show it.
BLOBS = {
    "left frontal": ((-45, 30, 20), (0, 0)),
    "right parietal": ((50, -55, 35), (0, 1)),
    "left precuneus": ((-6, -60, 40), (1, 0)),
    "right cingulate": ((6, 35, 20), (1, 1)),
}
THALAMUS, UNDERSIDE = (-12, -18, 8), (22, 30, -18)
MNI_GRID = Grid((46, 55, 46), from_matvec(np.diag([-4.0, 4, 4]), [90, -126, -72]))
RUN = "sub-01_task-b_run-1_space-fsaverage5"


def fsaverage5():
    return {
        LEFT: standard_mesh("fsaverage5", "L", 10242),
        RIGHT: standard_mesh("fsaverage5", "R", 10242),
    }


def with_thalami(meshes):
    voxels = np.argwhere(np.ones(MNI_GRID.shape))
    mm = apply_affine(MNI_GRID.affine, voxels)
    near = np.linalg.norm(np.c_[np.abs(mm[:, 0]), mm[:, 1:]] - [14, -18, 8], axis=1) < 14
    nuclei = [
        Structure(f"THALAMUS_{side}", voxels[near & (sign * mm[:, 0] > 0)])
        for side, sign in (("LEFT", -1), ("RIGHT", 1))
    ]
    cortex = [
        Structure(name, np.flatnonzero(mesh.cortex), mesh.n_vertices)
        for name, mesh in meshes.items()
    ]
    grid = Grayordinates((*cortex, *nuclei), MNI_GRID, CIFTI)
    return SurfaceDomain(grid, np.ones(grid.shape, bool), meshes)


def blob(domain, centre, width=7):
    """A Gaussian that stays in the structure that is nearest to its centre."""
    gaps = np.linalg.norm(domain.coordinates - centre, axis=1)
    same = domain.structures == domain.structures[gaps.argmin()]
    return domain.to_frame(same * np.exp(-0.5 * ((gaps - gaps.min()) / width) ** 2))


def centre_of(warm):
    """Return where warm pixels (columns, rows) lie, as shares of the height and the width."""
    assert warm.sum() > 10
    return (np.argwhere(warm).mean(axis=0) / warm.shape)[::-1]


def warm_in(picture):
    red, _, blue = np.asarray(picture.convert("RGB"), int).T
    return red - blue > 70


def drawn(domain, frame, height=60):
    canvas = SurfaceCanvas(domain, frame)
    return canvas.through(canvas.peak(frame), Overlay.from_z_map(10 * frame, 5), height)


def subdivided(mesh):
    """Split each triangle into four."""
    (first, second), n = mesh.edges, mesh.n_vertices
    a, b, c = mesh.faces.T.astype(int)
    ab, bc, ca = (
        n + np.searchsorted(first * n + second, np.minimum(p, q) * n + np.maximum(p, q))
        for p, q in ((a, b), (b, c), (c, a))
    )
    faces = np.vstack([np.c_[a, ab, ca], np.c_[b, bc, ab], np.c_[c, ca, bc], np.c_[ab, bc, ca]])
    middle, inflated = (
        np.vstack([points, (points[first] + points[second]) / 2])
        for points in (mesh.coordinates, mesh.inflated)
    )
    return Mesh(middle, faces, inflated=inflated)


@pytest.mark.parametrize("own", [False, True], ids=["template", "own mesh"])
def test_a_blob_is_drawn_in_its_view_and_place(own):
    meshes = fsaverage5()
    frames = {name: blob(SurfaceDomain.from_meshes(meshes), at) for name, (at, _) in BLOBS.items()}
    if own:  # far from the origin, inside out, and without an inflated shape
        meshes = {
            name: Mesh(m.coordinates + np.array([128, 90, -200]), m.faces[:, ::-1], cortex=m.cortex)
            for name, m in meshes.items()
        }
    domain = SurfaceDomain.from_meshes(meshes)
    for name, ((_, y, _), (row, column)) in BLOBS.items():
        down, across = 2 * centre_of(warm_in(drawn(domain, frames[name])))
        assert (int(down), int(across)) == (row, column), name
        front_is_left = row == column
        assert (across % 1 < 0.5) == ((y > 0) == front_is_left), name
        assert down % 1 < 0.55, name
    assert surface_facts(domain)["Templates"] == ([] if own else ["fsaverage"])


def test_the_medial_wall_is_dark_and_takes_no_colour():
    domain = SurfaceDomain.from_meshes({RIGHT: fsaverage5()[RIGHT]})
    picture = drawn(domain, np.ones(domain.grid.shape, np.float32))
    lateral, medial = (picture.getpixel((picture.width * n // 4, 36)) for n in (1, 3))
    assert picture.height == 60
    assert lateral[0] > 150
    assert 20 < medial[0] < medial[2] < 85


def test_a_finding_is_ringed_at_its_own_vertex():
    domain = SurfaceDomain.from_meshes(fsaverage5())
    left, right = (blob(domain, BLOBS[name][0]) for name in ("left frontal", "right cingulate"))
    both = 9 * left + 6 * right
    shown = scene.scene_for(domain, both, None, 1e6, both, 1, True)
    focus = shown.focus_on({"structure": RIGHT, "vertex": right.argmax() - 10242}, both)
    red, green, _ = np.asarray(shown.canvas.through(focus, Overlay.from_z_map(both), 120), int).T
    expected = centre_of(warm_in(drawn(domain, right)))
    assert centre_of(green - red > 100) == pytest.approx(expected, abs=0.04)


@pytest.mark.rig("time")
def test_slices_lie_on_the_template_only_in_mni_space():
    domain = with_thalami(fsaverage5())
    frame = blob(domain, THALAMUS, 4)
    assert SurfaceCanvas(domain, frame).is_on_template
    moved = Grid(MNI_GRID.shape, from_matvec(np.eye(3), [0, 20, 0]) @ MNI_GRID.affine)
    native = replace(domain, grid=replace(domain.grid, volume=moved))
    assert not SurfaceCanvas(native, frame).is_on_template
    cortex_width = drawn(SurfaceDomain.from_meshes(domain.meshes), np.zeros(20484)).width
    for each in (domain, native):
        warm = warm_in(drawn(each, frame))
        assert not warm[:cortex_width].any()
        assert centre_of(warm[cortex_width:])[1] < 0.5


@pytest.fixture(scope="module")
def study(tmp_path_factory, app):
    """One subject with a volume, and two CIFTI runs that have the blobs as their sources."""
    bids = Bids(tmp_path_factory.mktemp("surface") / "bids", app)
    domain, rng = with_thalami(fsaverage5()), np.random.default_rng(0)
    centres = [*(centre for centre, _ in BLOBS.values()), THALAMUS, UNDERSIDE]
    maps = np.array([blob(domain, centre) for centre in centres])
    for run in (1, 2):
        series = 100 + 8 * rng.normal(size=(60, 6)) @ maps + rng.normal(size=(60, maps.shape[1]))
        stem = f"sub-01_task-b_run-{run}_space-fsaverage5_bold"
        path = bids.write(f"{stem}.json", {"RepetitionTime": 2.0}).with_name(f"{stem}.nii.gz")
        write_frames(path, domain.grid, series.astype(np.float32), [], 2.0)
    bids.events(EVENTS, "sub-01_task-b")
    flags = ("--methods", "fastica", "--n-components", 6, "--smoothing", 0)
    bids.run(*flags, "--space", "fsaverage5")
    bids.bold()
    bids.run(*flags, "--task-id", "a")
    bids.page = bids.out / "sub-01.html"
    bids.peaks = tsv(only(bids.out, f"{RUN}_desc-fastica_clusters.tsv"))
    return bids


def peak_near(study, centre):
    tops = study.peaks.drop_duplicates("component")
    return tops.iloc[np.linalg.norm(tops[list("xyz")].to_numpy() - centre, axis=1).argmin()]


def step_to(page, run, component):
    page.evaluate("address => { location.hash = address }", f"{run}/{component}")
    expect(page.locator("#component-name")).to_have_text(component)
    return settled(page)


@pytest.mark.rig("browser")
def test_the_viewer_shows_blobs_where_the_stills_do_and_tells_their_place(study):
    with opened(study.page) as page:
        cortex, position = page.locator("#hemispheres"), page.locator("#position")
        for name, (centre, view) in BLOBS.items():
            peak = peak_near(study, centre)
            step_to(page, RUN, peak.component).locator("#threshold").fill("9")
            expect(position).to_contain_text(f"{name.split()[0]} cortex, vertex {peak.vertex:.0f} ")
            down, across = centre_of(warm_pixels(cortex))
            assert (int(2 * down), int(2 * across)) == view
            box = cortex.bounding_box()
            cortex.click(position={"x": across * box["width"], "y": down * box["height"]})
            *mm, value = map(
                float, re.findall(r"(?:\b[xyz]|value) (-?[\d.]+)", position.inner_text())
            )
            assert np.linalg.norm(np.subtract(mm, centre)) < 14
            assert 9 < value < 1.05 * peak.peak
        letters = {
            sign.inner_text(): sign.bounding_box()["x"] for sign in page.locator("#signs b").all()
        }
        assert letters["L"] < box["x"] + box["width"] / 2 < letters["R"]
        cortex.click(position={"x": 0.28 * box["width"], "y": 0.8 * box["height"]})
        expect(position).to_contain_text("no data")
        page.uncheck("#overlay")
        assert not warm_pixels(cortex).any()


@pytest.mark.rig("browser")
def test_peaks_lead_to_their_place_and_a_volume_shares_the_page(study):
    with opened(study.page) as page:
        peak = peak_near(study, UNDERSIDE)
        step_to(page, RUN, peak.component).click("#peaks summary")
        expect(page.locator("#peak-table")).to_contain_text("mm²")
        page.locator("#peak-table button").first.click()
        expect(page.locator("#position")).to_contain_text(f"vertex {peak.vertex:.0f} ")
        expect(page.locator("#signs i").first).to_be_visible()
        page.click("#upright")  # the views had to turn to show it
        peak = peak_near(study, THALAMUS)
        step_to(page, RUN, peak.component)
        expect(page.locator("#position")).to_contain_text(f"x {peak.x:.0f}, y {peak.y:.0f}")
        assert warm_pixels(page.locator("#slices")).any()
        expect(page.locator("#download-fix")).to_be_hidden()
        text = page.locator("main").inner_text()
        assert "FSL" not in text
        assert not re.search(r"(?<!subcortical )voxel", text)
        page.select_option("#run", index=0)
        assert warm_pixels(settled(page).locator("#slices")).any()
        expect(page.locator("#hemispheres")).to_be_hidden()
        expect(page.locator("#download-fix")).to_be_visible()
        assert "grayordinates" not in page.locator("main").inner_text()


@pytest.mark.rig("browser")
def test_without_webgl_a_still_shows_the_map(study):
    peak = peak_near(study, BLOBS["left precuneus"][0])
    with opened(study.page, f"#{RUN}/{peak.component}", webgl=False) as page:
        expect(settled(page).locator("#no-webgl")).to_be_visible()
        expect(page.locator("#still")).to_be_visible()
        encoded = page.locator("#still").get_attribute("src").partition(",")[2]
        down, across = centre_of(warm_in(Image.open(io.BytesIO(base64.b64decode(encoded)))))
        assert across < 0.4 < 0.5 < down


@pytest.mark.rig("browser")
def test_a_page_has_each_mesh_once_and_credits_it(study):
    page = study.page.read_text()
    assert page.count('id="mesh-') == 2
    assert "Fischl B" in page
    assert "1U54MH091657" not in page


@pytest.mark.rig("browser")
def test_a_page_of_164k_meshes_stays_under_15_mb(study, tmp_path):
    root = shutil.copytree(
        study.out, tmp_path / "out", ignore=shutil.ignore_patterns(".work", "*run-2*", "*task-a*")
    )
    (result,) = inventory.finished(root, "01")
    meshes = {name: subdivided(subdivided(mesh)) for name, mesh in fsaverage5().items()}
    domain, count = SurfaceDomain.from_meshes(meshes), 60
    noise = np.random.default_rng(0).normal(size=domain.n_points).astype(np.float32)
    names = [f"fastica_{number:02d}" for number in range(count)]
    for key, rows in (("mask", 1), ("mean", 1), ("components", count)):
        values = np.ones(domain.n_points) if rows == 1 else 3 * noise
        plain = re.sub(r"\.dscalar\.nii$", ".nii.gz", str(result.files[key]))
        grid = replace(domain.grid, file_format=CIFTI)
        write_maps(plain, replace(domain, grid=grid), [values] * rows, names[:rows])
    write_meshes(result.files["mask"], meshes)
    metrics, mixing = result.table("metrics"), result.table("mixing")
    tables = {
        "metrics": pd.concat([metrics] * 10).assign(component=names),
        "mixing": pd.concat([mixing] * 10, axis=1).set_axis(names, axis=1),
    }
    for key, table in tables.items():
        table.to_csv(result.files[key], sep="\t", index=False, na_rep="n/a")
    result.files["glm_overlap"].unlink()
    result.files["sidecar"].write_text(json.dumps(result.sidecar | {"NumberOfComponents": count}))
    participant.write_report(root, "01")
    assert (root / "sub-01.html").stat().st_size < 15e6
    assert "its viewer averages neighbouring vertices" in (root / "sub-01.html").read_text()


@pytest.mark.rig("browser")
def test_given_maps_get_a_group_page_and_a_page_of_regressions(study, app, tmp_path):
    maps = only(study.out, f"{RUN}_desc-fastica_components.dscalar.nii")
    flags = ("--networks", maps, "--task-id", "b", "--space", "fsaverage5", "--smoothing", 0)
    app(study.root, tmp_path, "group", *flags, "--nprocs", 1)
    assert (tmp_path / "sub-01.html").read_text().count("data:image/webp") >= 8
    name = peak_near(study, BLOBS["right parietal"][0]).component.replace("fastica", "template")
    with opened(tmp_path / "group.html", f"#task-b_space-fsaverage5/template/{name}") as page:
        expect(settled(page).locator("#position")).to_contain_text("right cortex")
        for picture in ("#hemispheres", "#member .own img"):
            down, across = centre_of(warm_pixels(page.locator(picture)))
            assert down < 0.5
            assert 0.3 < across < 0.75
        expect(page.locator("#credits")).to_contain_text("fsaverage5")


def test_packed_curves_keep_their_values():
    rows = np.random.default_rng(0).normal(size=(5, 40))
    packed = pages.packed_curves(3 * rows, 3)
    codes = np.array([list(base64.b64decode(row)) for row in packed["rows"]])
    assert packed["low"] + packed["step"] * codes == pytest.approx(rows, abs=0.015)


@pytest.mark.rig("time")
def test_the_acknowledgment_follows_any_shape_from_the_connectome_project():
    standard = standard_mesh("fsLR", "L", 32492)
    own = Mesh(1.1 * standard.coordinates, standard.faces)
    credits = pages._environment().get_template("surfaces.html.j2").module.credits
    for mesh, is_credited in ((own, False), (replace(own, sphere=standard.sphere), True)):
        facts = surface_facts(SurfaceDomain.from_meshes({LEFT: mesh}))
        assert ("1U54MH091657" in credits([{"surface": facts}, {"surface": None}])) == is_credited
