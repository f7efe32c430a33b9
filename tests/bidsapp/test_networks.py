"""--dual-regression, --networks, --atlas and --compare, from the command line."""

import json
import shutil

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import AFFINE, MASK, MNI, Bids, noisy_volumes, only, planted, save, simulate, tsv
from nilearn.image import resample_img
from running import run_command
from scipy import stats

from fmrilica.algorithms.arrays import correlate
from fmrilica.demo.study import write_participants

PLAIN = ("--smoothing", 0, "--nprocs", 1)


def as_image(maps, path, affine=AFFINE):
    volumes = np.zeros((*MASK.shape, len(maps)), np.float32)
    volumes[MASK] = np.transpose(maps)
    return save(path, volumes, affine)


def times(root, pattern):
    return {path: path.stat().st_mtime_ns for path in root.rglob(pattern)}


def test_a_template_on_another_grid_needs_no_ica(bids, app, tmp_path):
    bold = bids.bold()
    fine = resample_img(
        as_image(planted().maps, tmp_path / "maps.nii"), target_affine=np.diag([-2, 2, 2.0])
    )
    fine.to_filename(path := tmp_path / "fine.nii.gz")
    app(bids.root, bids.out, "participant", "--networks", path, *PLAIN, "--dummy-scans", 2)
    assert not list(bids.out.rglob("*decomposition.json"))
    mixing = bids.table("mixing", method="templateDual").to_numpy()
    data = nib.load(bold).get_fdata()[MASK][:, 2:]
    drift = np.cos(np.pi * np.outer(np.arange(58) + 0.5, np.arange(2)) / 58)
    data -= data @ drift @ np.linalg.pinv(drift)
    expected = np.linalg.lstsq(np.c_[planted().maps.T, np.ones(len(data))], data)[0][:3]
    assert not mixing[:2].any()
    assert np.diag(correlate(mixing[2:].T, expected)).min() > 0.99
    own = bids.image("templateDual_components").get_fdata()[MASK].T
    assert np.diag(correlate(own, np.linalg.lstsq(expected.T, data.T)[0])).min() > 0.93
    metrics = bids.table(method="templateDual")
    np.testing.assert_allclose(metrics["amplitude"], mixing[2:].std(axis=0), rtol=1e-5)
    np.testing.assert_allclose(metrics["map_r"], np.diag(correlate(own, planted().maps)), atol=0.02)
    relmat = bids.table("relmat", method="templateDual").set_index("component")
    np.testing.assert_allclose(relmat, np.corrcoef(mixing[2:].T), atol=1e-5)
    assert "template_02" in (bids.out / "sub-01.html").read_text()


def test_templates_that_do_not_suit(bids, app, tmp_path):
    bids.bold()
    moved = nib.affines.from_matvec(np.eye(3), [50, 0, 0]) @ AFFINE
    many = np.random.default_rng(0).standard_normal((59, MASK.sum()))
    for path, words in {
        as_image(planted().maps, tmp_path / "moved.nii", moved): (
            "different space",
            "do not overlap",
        ),
        as_image(planted().maps, tmp_path / "space-Fischer344_maps.nii"): ("Fischer344", MNI),
        as_image(many, tmp_path / "many.nii"): ("59 maps", "rank 58"),
        as_image(planted().maps[[0, 1, 1]], tmp_path / "twice.nii"): ("linear combination",),
        as_image(planted().maps * [[1], [0], [1]], tmp_path / "blank.nii"): ("map 1 is empty",),
    }.items():
        said = app(bids.root, bids.out, "participant", "--networks", path, *PLAIN, may_fail=True)
        said.refused(65, path, *words)
    assert not list(bids.out.rglob("*Dual*"))


def test_the_denoised_run_is_used_and_nothing_is_decomposed_again(bids, app, tmp_path):
    bids.bold(data=noisy_volumes())
    bids.mask()
    bids.run("--n-components", 4, "--denoise")
    before, path = (
        times(bids.out, "*decomposition.json"),
        as_image(planted().maps, tmp_path / "m.nii"),
    )
    app(bids.root, bids.out, "participant", "--networks", path, "--nprocs", 1)
    assert times(bids.out, "*decomposition.json") == before
    assert json.loads(only(bids.out, "*regression.json").read_text())["Settings"]["smoothing"] == 0
    of_cleaned = bids.table("mixing", method="templateDual")
    shutil.copy(only(bids.out, "*denoised_bold.nii.gz"), only(bids.root, "*bold.nii.gz"))
    bids.out = tmp_path / "of the cleaned"
    app(bids.root, bids.out, "participant", "--networks", path, *PLAIN)
    np.testing.assert_allclose(bids.table("mixing", method="templateDual"), of_cleaned, atol=1e-4)


@pytest.mark.parametrize("form", ["labels", "maps"])
def test_an_atlas_of_ones_own(bids, tmp_path, form):
    bids.bold()
    path, maps = tmp_path / "atlas.nii.gz", planted().maps[:2]
    labels = np.zeros(MASK.shape, np.int16)
    labels[MASK] = (maps > 0.3).T @ [7, 12]
    save(path, labels) if form == "labels" else as_image(maps, path)
    rows = "7;=first\n12;<b>second" if form == "labels" else "1;=first\n2;<b>second"
    (tmp_path / "atlas.tsv").write_text(f"Index;Name\n{rows}")
    bids.run("--atlas", path)
    order = correlate(planted().maps, bids.image().get_fdata()[MASK].T).argmax(axis=1)
    assert list(bids.table()["network"].fillna("")[order]) == ["'=first", "<b>second", ""]
    assert "<b>second" not in (bids.out / "sub-01.html").read_text()
    first = bids.table("clusters").iloc[0]
    volume = bids.image("licaThresh_components").get_fdata()[..., 0]
    peak = nib.affines.apply_affine(AFFINE, np.unravel_index(volume.argmax(), MASK.shape))
    assert list(first[["x", "y", "z", "peak"]]) == [*peak, round(volume.max(), 2)]


@pytest.mark.rig("time")
def test_the_group_level_regresses_once_and_picks_up_an_arrays_results(bids, app):
    study = simulate(bids.root, 5, n_volumes=120, min_prevalence=0.8)
    bids.run()
    bids.run(level="group")
    maps = only(bids.out / "group", "*components.nii.gz")
    copy = shutil.copy(maps, bids.root.parent / maps.name)
    app(bids.root, bids.out, "participant", "--networks", copy, "--participant-label", "02")
    said = bids.run("--dual-regression", level="group").err
    assert [n for n in (1, 2, 3) if f"sub-0{n}_task" in said] == [1, 3]
    order = correlate(study.maps, nib.load(maps).get_fdata()[MASK].T).argmax(axis=1)
    amplitudes = tsv(only(bids.out, "*amplitudes.tsv")).pivot_table(
        "amplitude", "participant_id", "group_component"
    )
    relative = (amplitudes / amplitudes.max()).to_numpy()[:, order]
    assert not study.presence.all()
    assert ((relative > 0.4) == study.presence).all()  # also where a run's ICA had nothing to find

    before = times(bids.out, "sub-*Dual*")
    shutil.move(bids.root, bids.root.with_name("gone"))
    bids.run("--dual-regression", level="group")
    assert times(bids.out, "sub-*Dual*") == before
    only(bids.out / "sub-03", "*regression.json").unlink()
    bids.attempt("--dual-regression", level="group").refused(66, "sub-03", "reads the runs again")
    assert only(bids.out / "group", "*relmat.tsv")
    bids.run("--participant-label", "01", "02", "04", level="group")
    assert not list(bids.out.glob("group/*relmat.tsv"))


def build_compared(folder):
    """24 subjects, of whom every second has a further region and a link, and moves more."""
    bids = Bids(folder / "bids", run_command)
    bids.study = simulate(bids.root, 24, n_volumes=100, extra_region=0.25, coupling=0.4)
    write_participants(bids.root, bids.study)
    second_run = "sub-01_task-blocks_run-2"
    volumes = np.zeros((*MASK.shape, 100), np.float32)
    volumes[MASK] = 1000 + 10 * bids.study.run(0, 1).data.T
    bids.bold(second_run, volumes)
    rng = np.random.default_rng(0)
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    for index, name in [*((n, f"sub-{n + 1:02d}_task-blocks") for n in range(24)), (0, second_run)]:
        motion = pd.DataFrame(rng.normal(0, 1e-4 * (3 + index % 2), (100, 6)), columns=names)
        bids.write(f"{name}_desc-confounds_timeseries.tsv", motion.to_csv(sep="\t", index=False))
    maps = as_image(bids.study.maps, bids.root.parent / "maps.nii.gz")
    bids.flags = ("--networks", maps, "--smoothing", 0, "--permutations", 999, "--nprocs", 1)
    bids.said = run_command(bids.root, bids.out, "group", *bids.flags, "--compare", "group").out
    return bids


@pytest.fixture(scope="module")
def compared(build_once):
    return build_once(build_compared)


def result(bids, ending, column="group"):
    return only(bids.out / "group", f"*_contrast-{column}_desc-template_{ending}")


def subject_means(bids, read, ending):
    folders = sorted(bids.out.glob("sub-*/func"))
    return np.array(
        [np.mean([read(p) for p in own.glob(f"*Dual_{ending}")], axis=0) for own in folders]
    )


@pytest.mark.rig("time")
def test_a_planted_region_and_link_are_found_and_nothing_else(compared):
    tests = tsv(result(compared, "tests.tsv"))
    found = tests.query("p_corrected <= 0.01").set_index("measure")
    assert sorted(found.index) == ["connectivity", "map"]
    assert (found["effect"] > 0).all()
    assert set(tests["contrast"]) == {"patient minus control"}
    assert list(found.loc["connectivity", ["group_component", "other_component"]]) == [
        "template_01",
        "template_02",
    ]
    p = nib.load(result(compared, "pmap.nii.gz")).get_fdata()
    region = compared.study.extra_region
    assert (p[~MASK] == 1).all()
    assert (p[MASK][region > 0.6, 1] <= 0.01).all()
    assert (p[MASK][region < 0.02] > 0.01).all()
    assert (compared.out / "sub-24.html").exists()
    assert (
        "Head motion is also associated with the tested effect (patient minus control: +"
        in compared.said
    )


@pytest.mark.rig("time")
def test_the_planted_studys_numbers_from_the_subjects_files(compared):
    found = tsv(result(compared, "tests.tsv")).query("p_corrected <= 0.01").set_index("measure")
    t = nib.load(result(compared, "tmap.nii.gz")).get_fdata()
    maps = subject_means(
        compared, lambda path: nib.load(path).get_fdata()[MASK], "components.nii.gz"
    )
    np.testing.assert_allclose(t[MASK], stats.ttest_ind(maps[1::2], maps[::2]).statistic, atol=2e-3)
    z = subject_means(compared, lambda path: np.arctanh(tsv(path).iloc[1, 3]), "relmat.tsv")
    assert found["effect"]["connectivity"] == pytest.approx(
        z[1::2].mean() - z[::2].mean(), abs=1e-5
    )
    assert tsv(only(compared.out / "group", "*relmat.tsv")).iloc[1, 3] == pytest.approx(
        np.tanh(z.mean())
    )


@pytest.mark.rig("time")
def test_a_second_comparison_reuses_the_regressions_and_joins_the_page(compared, app, tmp_path):
    out = shutil.copytree(compared.out, tmp_path / "out")
    before = times(out, "sub-*Dual*")
    flags = (*compared.flags, "--compare", "age", "--covariates", "group", "--inference", "voxel")
    assert "slope on age, in 24 subjects: 0 finding" in app(compared.root, out, "group", *flags).out
    assert times(out, "sub-*Dual*") == before
    app(compared.root, out, "group", "--reports-only")
    page = (out / "group.html").read_text()
    assert all(
        words in page
        for words in ("12 control, 12 patient", "adjusted for group", "999 permutations")
    )


def test_a_slip_in_the_table_is_refused_before_any_work(bids):
    study = simulate(bids.root, 2)
    bids.run()
    bids.attempt("--compare", "group", level="group").refused(66, "participants.tsv")
    write_participants(bids.root, study)
    bids.attempt("--compare", "grop", level="group").refused(65, "'grop'", "group")
    bids.attempt("--compare", "group", level="group").refused(65, "only one subject")
    assert not (bids.out / "group").exists()
