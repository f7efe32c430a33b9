"""Runs that are not as a textbook has them: bad volumes, odd clocks, small heads."""

import re

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import AFFINE, MASK, N_VOLUMES, Bids, head, only, paired, planted, volumes
from nilearn.glm.first_level import compute_regressor
from running import found_runs
from scipy import ndimage


def _damaged(kind, index):
    data = volumes()
    if kind == "incomplete":
        data[:, :, 9:, index] = 0
    elif kind == "spike":
        data[MASK, index] += np.random.default_rng(0).normal(0, 500, MASK.sum())
    else:
        data[..., index] = {"blank": 0, "NaN": np.nan}[kind]
    return data


@pytest.mark.parametrize(
    ("kind", "index"), [("incomplete", 59), ("blank", 20), ("NaN", 40), ("spike", 7)]
)
def test_a_bad_volume_is_left_out_and_the_clock_is_kept(bids, kind, index):
    bids.bold(data=_damaged(kind, index))
    bids.events()
    warning = re.compile(rf"Left out 1 volume as [^:]+: {index + 1} ")
    assert warning.search(bids.run("--denoise").out)
    assert warning.search((bids.out / "sub-01.html").read_text())
    assert bids.sidecar()["LeftOutVolumes"] == {kind.replace("NaN", "blank"): [index]}
    assert len(bids.table("mixing")) == N_VOLUMES
    assert bids.task_r() > 0.95
    assert paired(planted().maps, bids.image().get_fdata()[MASK].T).min() > 0.85
    cleaned = nib.load(only(bids.out, "*enoised_bold.nii.gz")).get_fdata()
    assert np.abs(cleaned - volumes())[MASK, index].mean() < 30


def test_a_censored_run_keeps_its_true_times(bids):
    cut = np.isin(np.arange(N_VOLUMES), [3, 4, 5, 6, 20, 21, 22, 30])
    bids.bold(data=volumes()[..., ~cut])
    bids.events()
    bids.run()
    assert bids.task_r() < 0.6
    flags = pd.DataFrame({"framewise_displacement": cut.astype(int)})
    bids.write("sub-01_task-a_outliers.tsv", flags.to_csv(index=False))
    assert "censored" in bids.run().out
    assert bids.task_r() > 0.95


def test_start_time_counts_from_the_first_of_volume_timing(bids):
    bids.bold(sidecar={"VolumeTiming": list(10 + 2.0 * np.arange(N_VOLUMES)), "StartTime": 0.5})
    assert found_runs(bids.root)[0].start_time == 10.5


@pytest.mark.parametrize(("version", "start"), [("20.2.3", 1), ("20.2.4", 0)])
def test_the_shift_that_old_fmriprep_did_not_record(bids, version, start):
    bids.describe(GeneratedBy=[{"Name": "fMRIPrep", "Version": version}])
    bids.write("logs/CITATION.md", "BOLD runs were slice-time\ncorrected using 3dTshift")
    bids.bold()
    (run,) = found_runs(bids.root)
    assert ("before 20.2.4" in " ".join(run.warnings)) == bool(start)
    assert run.start_time == start


def test_modulation_scales_events_as_in_nilearn(bids):
    rows = [np.arange(6.0, 110, 10), np.full(11, 4.0), np.resize([2, -1, -1.5, 1], 11)]
    course = compute_regressor(np.array(rows), "spm", 2.0 * np.arange(N_VOLUMES))[0][:, 0]
    data = volumes()
    data[MASK] += 60 * np.outer(np.argwhere(MASK)[:, 0] < 4, course / course.std())
    bids.bold(data=data)
    table = pd.DataFrame(np.transpose(rows), columns=["onset", "duration", "modulation"])
    bids.events(table.to_csv(sep="\t", index=False))
    bids.run("--n-components", 4)
    assert bids.task_r() > 0.97


def test_each_run_has_its_own_spike_columns_removed(bids):
    flagged = {"01": [20, 41], "02": []}
    for label, indices in flagged.items():
        bids.bold(f"sub-{label}_task-a")
        table = pd.DataFrame({f"motion_outlier{n:02d}": np.eye(60)[n] for n in indices})
        table["csf"] = np.random.default_rng(0).normal(size=60)
        name = f"sub-{label}_task-a_desc-confounds_timeseries.tsv"
        bids.write(name, table.to_csv(sep="\t", index=False))
    bids.run("--confounds", "csf", "motion_outlier*")
    left = [np.abs(bids.table("mixing", f"sub-{n}*").loc[[20, 41]]).max(axis=None) for n in flagged]
    assert left[0] < 1e-3 < left[1]


def test_a_broken_table_of_confounds_stops_only_what_needs_it(bids):
    bids.bold()
    bids.write("sub-01_task-a_desc-confounds_timeseries.tsv", "csf\n1\n2\n")
    assert "confounds table cannot be used" in bids.run().out
    bids.attempt("--confounds", "csf").refused(65, "2 rows", "60 volumes")


def test_a_rodents_maps_are_not_smoothed_away(bids, app):
    bids.bold(space="Fischer344", affine=np.diag([0.3, 0.3, 0.3, 1]))
    flags = ("participant", "--methods", "lica", "--n-components", 3, "--nprocs", 1)
    assert "smoothing was reduced to 0.6 mm" in app(bids.root, bids.out, *flags).out
    assert paired(planted().maps, bids.image().get_fdata()[MASK].T).min() > 0.85
    assert "Lower --smoothing" in bids.run("--smoothing", 6).out


@pytest.mark.rig("time")
def test_activation_in_a_head_that_keeps_still_is_no_motion(app, tmp_path):
    bids, (image, affine) = Bids(tmp_path / "bids", app, raw=True), head()
    blob = np.exp(-((np.indices(image.shape).T - [12, 28, 30]) ** 2).sum(axis=3) / 18).T
    data = image[..., None] * (1 + 0.02 * blob[..., None] * planted().courses[0])
    noise = np.random.default_rng(0).normal(0, 6, data.shape)
    bids.bold(data=np.abs(data + noise).astype("f4"), space=None, affine=affine)
    bids.events()
    bids.run("--no-registration")
    task = bids.table().sort_values("task_r").iloc[-1]
    assert task["task_r"] > 0.95
    assert task["label"] == "signal"
    assert "motion" not in task["rules_reason"]


def test_a_mask_that_splines_blurred_is_cut_at_half_its_height(bids):
    inner = ndimage.binary_erosion(MASK)
    soft = ndimage.shift(inner.astype("f4"), 0.2, order=3)
    assert (soft[MASK] > 0).sum() > 1.2 * inner.sum()
    bids.bold()
    bids.mask(soft)
    assert "half of its height" in bids.run().out
    assert (bids.used_mask() != (soft > 0.5)).sum() < 0.02 * inner.sum()


@pytest.mark.parametrize("fault", [None, "no orientation", "disagree"])
def test_sides_that_are_unknown_are_said_to_be(bids, fault):
    path = bids.bold(space="T1w")
    image = nib.Nifti1Image(volumes(), None)
    image.header.set_zooms((4, 4, 4, 2))
    if fault != "no orientation":
        image.header.set_sform(AFFINE, 1)
        image.header.set_qform(AFFINE * [-1 if fault else 1, 1, 1, 1], 1)
    image.to_filename(path)
    said = bids.run().out
    assert ("left-right orientation is unknown" in said) == bool(fault), said
    assert fault is None or fault in said
    assert bids.sidecar().get("SidesKnown", True) == (not fault)


@pytest.mark.parametrize("count", [1, 3])
def test_fsleyes_reads_the_melodic_folder(bids, count):
    from fsl.data.melodicimage import MelodicImage

    bids.bold(data=volumes()[..., :59])
    bids.run("--export-melodic", "--n-components", count)
    melodic = MelodicImage(str(only(bids.out, "melodic_IC.nii.gz")))
    assert melodic.tr == 2
    assert len(melodic.getComponentPowerSpectrum(0)) == 30
    np.testing.assert_allclose(melodic.getComponentTimeSeries(0), bids.table("mixing")["lica_00"])
