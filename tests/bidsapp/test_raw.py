"""The light preparation of raw data."""

import json

import nibabel as nib
import numpy as np
import pytest
from datasets import HEAD_CENTRE, head, only, rigid, tsv
from nibabel.affines import apply_affine
from scipy import ndimage

from fmrilica.algorithms.volumes.registration import register
from fmrilica.formats.external import template

RNG = np.random.default_rng(0)
MOTION = np.vstack([np.zeros((3, 6)), RNG.uniform(-1, 1, (8, 6)), RNG.uniform(-5, 5, (3, 6))])


def moving_head(motion):
    data = np.stack([head(row)[0] for row in motion], axis=3)
    return np.abs(data + np.random.default_rng(0).normal(0, 8, data.shape)), head()[1]


@pytest.fixture
def raw(bids):
    bids.describe(raw=True)
    return bids


@pytest.mark.parametrize("flipped", [False, True])
@pytest.mark.rig("time")
def test_planted_motion_and_dummy_scans_are_recovered(raw, flipped):
    data, affine = moving_head(MOTION)
    data[..., :2] *= (1.3, 1.08)
    image = nib.Nifti1Image(data, affine).slicer[:: -1 if flipped else 1]
    raw.bold(data=image.get_fdata(), affine=image.affine, space=None)
    raw.run("--confounds", "trans_x", "framewise_displacement", "--nprocs", 2)
    assert raw.sidecar()["DummyScans"] == 2
    table = tsv(only(raw.out, "*motion_timeseries.tsv"))
    found = table.iloc[:, :6].to_numpy() * np.repeat([1, 180 / np.pi], 3)
    assert np.abs(found - MOTION).max() < 0.2
    assert (
        table["framewise_displacement"][1:3].max() < 0.2 < table["framewise_displacement"][3:].min()
    )
    assert raw.sidecar()["Registration"]["Dice"] > 0.9
    assert raw.image().shape[:3] == data.shape[:3]
    page = (raw.out / "sub-01.html").read_text()
    for words in ("Head motion", "Registration to MNI", "We recommend fMRIPrep"):
        assert words in page


@pytest.mark.rig("time")
def test_realigned_volumes_lie_on_the_reference(raw, tmp_path):
    data, affine = moving_head(MOTION[2:])
    raw.bold(data=data, affine=affine, space=None)
    raw.run("-w", tmp_path / "work", "--no-registration")
    corrected = nib.load(only(tmp_path, "realigned.nii")).get_fdata()
    assert corrected.std(axis=3).mean() < 0.3 * data.std(axis=3).mean()


@pytest.mark.rig("time")
def test_flags_turn_each_step_off_and_preprocessed_input_skips_them(raw):
    data, affine = moving_head(MOTION[:12] / 9)
    data[..., 0] *= 1.3
    raw.bold(data=data, affine=affine, space=None)
    raw.run("--no-motion-correction", "--no-registration", "--no-brain-mask", "--dummy-scans", 0)
    assert raw.used_mask().all()
    for _ in ("by flags", "as preprocessed"):
        assert raw.sidecar()["DummyScans"] == 0
        assert not {"MotionCorrected", "Registration"} & set(raw.sidecar())
        raw.describe(raw=False)
        raw.run()


@pytest.mark.parametrize(
    "pose", [(0, 0, 0, 0, 0, 0), (8, -10, 6, 25, 5, -10), (0, 5, 0, -25, -8, 12)]
)
def test_registration_finds_the_heads_pose(pose):
    mean, affine = head(pose, 3, (70, 80, 70))
    values, grid = template.load()
    found = register(mean, mean > 300, affine, (values, grid.affine))
    points = apply_affine(grid.affine, np.argwhere(values > 0))
    errors = apply_affine(found.matrix, points) - apply_affine(rigid(pose), points - HEAD_CENTRE)
    assert found.fault is None
    assert np.linalg.norm(errors, axis=1).mean() < 2


def test_coverage_is_the_share_of_the_brain_in_view():
    (mean, affine), (values, grid) = head(), template.load()
    found = register(mean[..., :32], mean[..., :32] > 300, affine, (values, grid.affine))
    assert found.coverage == pytest.approx(
        (mean[..., :32] > 300).sum() / (mean > 300).sum(), abs=0.03
    )
    assert 0.9 < found.dice < 1


def test_a_brain_without_its_cerebellum_is_not_taken_for_a_whole_one():
    """As in many runs, the outer slices hold brain that the mask has lost, and contrast is low."""
    (mean, affine), (values, grid) = head(), template.load()
    mask = (mean > 300) & np.isin(np.arange(mean.shape[2]), range(13, 36))
    found = register(ndimage.gaussian_filter(mean, 1.5), mask, affine, (values, grid.affine))
    points = apply_affine(grid.affine, np.argwhere(values > 0))
    errors = apply_affine(found.matrix, points) - (points - HEAD_CENTRE)
    assert np.linalg.norm(errors, axis=1).mean() < 2


def test_a_shape_that_is_no_brain_is_flagged():
    values, grid = template.load()
    cross = np.zeros((50, 50, 50), bool)
    cross[5:45, 20:30, 20:30] = cross[20:30, 5:45, 20:30] = cross[20:30, 20:30, 5:45] = True
    assert register(cross * 100.0, cross, np.diag([4, 4, 4, 1.0]), (values, grid.affine)).fault


@pytest.mark.parametrize("n_slices", [1, 10])
@pytest.mark.rig("time")
def test_a_slab_keeps_its_results_but_is_not_matched(raw, n_slices):
    data, affine = moving_head(np.zeros((12, 6)))
    for subject in ("01", "02"):
        raw.bold(f"sub-{subject}_task-a", data[:, :, 20 : 20 + n_slices], None, affine=affine)
    assert "registration to MNI space is poor" in raw.run().out
    assert len(raw.names()) == 2
    raw.attempt(level="group").refused(65, "native space", "sub-02_task-a", "--assume-aligned")
    assert not list(raw.out.glob("group/*_desc-*"))
    assert tsv(raw.out / "group/task-a_quality.tsv")["mask_coverage"].isna().all()


@pytest.mark.rig("time")
def test_heads_in_different_poses_are_matched_in_mni_space(raw, app):
    place, course = np.array([-50, -22, 10]), np.tile([1, 1, -1, -1], 6)
    for index, pose in enumerate(
        [(0,) * 6, (8, -6, 4, 10, 0, -8), (-7, 5, -4, -8, 6, 9), (0, 9, 0, 0, -9, 0)]
    ):
        mean, affine = head(pose)
        voxels = apply_affine(affine, np.moveaxis(np.indices(mean.shape), 0, 3))
        distance = np.linalg.norm(voxels - apply_affine(rigid(pose), place - HEAD_CENTRE), axis=3)
        noise = np.random.default_rng(index).normal(0, 6, (*mean.shape, len(course)))
        data = mean[..., None] + 40 * np.exp(-((distance / 10) ** 2))[..., None] * course + noise
        raw.bold(f"sub-{index}_task-a", data.astype(np.float32), None, affine=affine)
    raw.run("--no-motion-correction")
    raw.run(level="group")
    start = raw.out / f"group/task-a_space-{template.SPACE}_desc-lica"
    maps = nib.load(f"{start}_components.nii.gz")
    peak = np.unravel_index(maps.dataobj[..., 0].argmax(), maps.shape[:3])
    assert np.linalg.norm(apply_affine(maps.affine, peak) - place) < 5
    assert tsv(f"{start}_presence.tsv")["group_00"].all()
    assert json.loads(only(raw.out, "*matching.json").read_text())["Alignment"] == "registration"

    raw.run("--dual-regression", "--nprocs", 2, level="group")
    for path in raw.out.rglob("*licaDual_mixing.tsv"):
        assert np.corrcoef(tsv(path)["group_00"], course)[0, 1] > 0.95
    mean = nib.load(f"{start}_mean.nii.gz")
    peak = np.unravel_index(mean.dataobj[..., 0].argmax(), mean.shape[:3])
    assert np.linalg.norm(apply_affine(mean.affine, peak) - place) < 5
    first = tsv(only(raw.out / "sub-1", "*clusters.tsv")).iloc[0]
    assert np.linalg.norm(first[["mni_x", "mni_y", "mni_z"]].to_numpy(float) - place) < 6
    assert (raw.table(name="sub-1*")["network"][0], tsv(f"{start}_metrics.tsv")["network"][0]) == (
        "auditory",
    ) * 2

    raw.out = raw.out.with_name("no ICA")
    given = ("--networks", f"{start}_components.nii.gz", "--participant-label", 1, "--smoothing", 0)
    app(raw.root, raw.out, "participant", *given, "--no-motion-correction")
    assert np.corrcoef(tsv(only(raw.out, "*Dual_mixing.tsv"))["template_00"], course)[0, 1] > 0.95
    refusal = app(
        raw.root,
        raw.out,
        "participant",
        *given,
        "--no-motion-correction",
        "--no-registration",
        may_fail=True,
    )
    refusal.refused(65, "different space", "no usable registration")
