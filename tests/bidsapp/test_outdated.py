"""Changed inputs, the user's own files, and selections of one study."""

import json
import re
import shutil
from itertools import product

import numpy as np
import pytest
from datasets import MASK, MNI, QUICK, noisy_volumes, only, planted, save, tsv, volumes

from fmrilica.formats.bids.source_files import fingerprint
from fmrilica.reports.banner import read_banner, write_banner


@pytest.fixture
def regress(bids, app, tmp_path):
    """Return a function that runs the group level on the planted maps, with no decomposition."""
    maps = np.zeros((*MASK.shape, 3), np.float32)
    maps[MASK] = planted().maps.T
    given = ("--networks", save(tmp_path / "maps.nii.gz", maps), "--smoothing", 0, "--nprocs", 1)
    return lambda *flags: app(bids.root, bids.out, "group", *given, *flags)


def amplitudes(bids, start="task"):
    return tsv(only(bids.out / "group", f"{start}*amplitudes.tsv"))["amplitude"].to_numpy()


def stronger(gain):
    return np.where(MASK[..., None], 1000 + gain * (volumes() - 1000), 0).astype("f4")


def test_a_changed_input_is_regressed_again_and_a_removed_one_is_marked(bids, regress):
    paths = [bids.bold(f"sub-0{n}_task-a") for n in (1, 2)]
    regress()
    before = amplitudes(bids)
    bids.bold("sub-02_task-a", stronger(2))
    assert "Out of date" not in regress().err
    np.testing.assert_allclose(amplitudes(bids) / before, [1, 1, 1, 2, 2, 2], rtol=0.01)
    paths[0].unlink()
    assert f"the input {paths[0].name} no longer exists" in regress().err
    assert "no longer exists" in " ".join(read_banner(bids.out / "group.html").values())


@pytest.mark.rig("time")
def test_each_selection_of_sessions_is_kept(bids, regress):
    for name in ("sub-01", "sub-02"):
        bids.bold(f"{name}_ses-pre_task-a")
        bids.bold(f"{name}_ses-post_task-a", stronger(2))
    regress("--session-label", "pre")
    pre = amplitudes(bids)
    assert f"kept as ses-pre_task-a_space-{MNI}" in regress("--session-label", "post").err
    np.testing.assert_array_equal(amplitudes(bids, "ses-pre"), pre)
    np.testing.assert_allclose(amplitudes(bids), 2 * pre, rtol=0.01)
    facts = json.loads(only(bids.out / "group", "task*networks.json").read_text())
    assert facts["Selection"]["Sessions"] == ["post"]
    said = regress()
    assert "The sessions post, pre are pooled" in said.out
    assert "Out of date" not in said.err
    np.testing.assert_allclose(amplitudes(bids, "ses-post"), 2 * pre, rtol=0.01)
    page = (bids.out / "group.html").read_text()
    assert page.count('<option value="ses-p') == 2
    assert "are pooled" in page


def test_a_rerun_keeps_the_users_files(bids):
    bids.bold()
    bids.run("--export-melodic")
    labels = only(bids.out, "*melodic.ica") / "hand_labels_noise.txt"
    labels.write_text("[1]\n")
    with (bids.out / ".bidsignore").open("a") as file:
        file.write("my_notes.md\n")
    assert "earlier decomposition" not in bids.run("--export-melodic").out
    assert "hand_labels_noise.txt" in bids.run("--n-components", 2).out
    assert list(labels.parent.iterdir()) == [labels]
    assert labels.read_text() == "[1]\n"
    assert list(bids.sidecar()["EarlierUserFiles"]) == [labels.name]
    assert "my_notes.md" in (bids.out / ".bidsignore").read_text().split()


@pytest.mark.rig("time")
def test_a_review_that_is_not_applied_to_the_cleaning_is_pointed_out(bids, regress, tmp_path):
    for n in (1, 2):
        bids.bold(f"sub-0{n}_task-a", noisy_volumes())
    bids.run("--denoise", "--n-components", 4)
    (review := tmp_path / "review.tsv").write_text(
        "component\tlabel\nlica_00\tnoise\nlica_01\tnoise\n"
    )
    said = bids.run("--labels", review, "--reports-only", "--participant-label", "01").err
    assert "Out of date: the denoised series of sub-01" in said
    said = regress()
    assert "sub-01: Dual regression used the run without denoising" in said.out
    assert "the noise labels of sub-01" in said.err
    assert "used the run without denoising" in (bids.out / "group.html").read_text()


def test_a_moved_study_is_not_out_of_date(bids, tmp_path):
    bids.bold()
    bids.run()
    bids.root = shutil.copytree(bids.root, tmp_path / "elsewhere", copy_function=shutil.copyfile)
    shutil.rmtree(tmp_path / "bids")
    assert "Out of date" not in bids.run("--reports-only").err
    bids.bold(data=stronger(2))
    assert "Out of date: the lica decomposition" in bids.run("--reports-only").err
    assert "Out of date" not in bids.run().err
    assert read_banner(bids.out / "sub-01.html") == {}


@pytest.mark.parametrize("position", [0, 1_500_000, -1])
def test_the_fingerprint_of_a_large_file_sees_a_changed_stretch(tmp_path, position):
    content = np.zeros(3_000_000, np.uint8)
    content.tofile(path := tmp_path / "run.nii")
    before = fingerprint(path)
    content[position : position + 100_000 if position >= 0 else None] = 1
    content.tofile(path)
    assert fingerprint(path) != before


def test_a_banner_keeps_text_as_text_and_leaves_no_trace(tmp_path):
    (page := tmp_path / "page.html").write_text(original := "<body><main>\n<p>é</p></main>")
    messages = {'"><b>': "<script>alert(1)</script> & \\1"}
    write_banner(page, messages)
    assert "<script>" not in page.read_text()
    assert read_banner(page) == messages
    write_banner(page, {})
    assert page.read_text() == original


def test_changed_maps_and_a_deleted_subject_mark_the_group(bids, regress, app, tmp_path):
    def report():
        return app(bids.root, bids.out, "group", "--reports-only", "--nprocs", 1).err

    for n in (1, 2):
        bids.bold(f"sub-0{n}_task-a")
    regress()
    sidecar = only(bids.out / "group", "*networks.json")
    for name in (f"old_{sidecar.name}", "task-a_desc-mine_matching.json"):
        shutil.copy(sidecar, sidecar.with_name(name))
    assert "Out of date" not in report()
    shutil.rmtree(bids.out / "sub-02")
    save(tmp_path / "maps.nii.gz", volumes()[..., :2])
    said = report()
    assert "the input maps.nii.gz has changed" in said
    assert "the dual regression of sub-02" in said


@pytest.mark.rig("time")
def test_a_changed_atlas_outdates_only_the_names(bids, app, tmp_path):
    for n in (1, 2):
        bids.bold(f"sub-0{n}_task-a")
    maps = np.zeros((*MASK.shape, 3), np.float32)
    maps[MASK] = planted().maps.T
    atlas = ("--atlas", save(tmp_path / "atlas.nii.gz", maps))
    (tmp_path / "atlas.tsv").write_text("index\tname\n0\ta\n1\tb\n2\tc\n")
    bids.run(*atlas)
    assert "Out of date" not in app(bids.root, bids.out, "group", "--nprocs", 1, *atlas).err
    (tmp_path / "atlas.tsv").write_text("index\tname\n0\tc\n1\tb\n2\ta\n")
    marked = re.findall("Out of date: (.*)", bids.run("--reports-only").err)
    assert len(marked) == 3
    assert all(re.match("the network names in .*atlas.tsv has changed", text) for text in marked)


@pytest.mark.rig("time")
def test_selections_that_share_runs_stay_current_until_the_data_change(bids, app):
    def group(*flags):
        return app(bids.root, bids.out, "group", "--dual-regression", *QUICK, *flags).err

    for n, (subject, session) in enumerate(product("1234", ("pre", "post"))):
        noise = np.random.default_rng(n).normal(0, 1, volumes().shape) * MASK[..., None]
        bids.bold(f"sub-0{subject}_ses-{session}_task-a", (volumes() + noise).astype("f4"))
    bids.run()
    group("--session-label", "pre")
    assert "Out of date" not in group()
    assert len(list(bids.out.glob("group/*amplitudes.tsv"))) == 2
    only(bids.out / "group", "task*matching.json").unlink()  # as a job that failed leaves it
    group("--session-label", "pre")
    assert not list(bids.out.glob("group/ses-pre*"))
    group()
    bids.run("--participant-label", "01", "--denoise")
    assert "Out of date: the mean networks of ses-pre" in group()
