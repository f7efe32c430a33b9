"""Awkward images and masks."""

import resource
import subprocess

import nibabel as nib
import numpy as np
import pytest
from datasets import AFFINE, COMMAND, MASK, paired, planted, rigid, save, volumes

from fmrilica.algorithms.simulation import Study, StudyRecipe
from fmrilica.workflows import memory as limits


@pytest.mark.parametrize("with_mask", [True, False])
def test_bad_voxels_leave_the_mask_and_are_counted(bids, with_mask):
    data = volumes()
    data[8, 8, 8, 40], data[8, 10, 8, 3], data[6, 8, 8] = np.nan, np.inf, 1000
    bids.bold(data=data)
    bids.events()
    if with_mask:
        bids.mask()
    assert "3 voxels were removed from the mask" in bids.run("--smoothing", 5).out
    assert bids.sidecar()["DroppedVoxels"] == {"NotFinite": 2, "Constant": 1}
    assert np.argwhere(bids.used_mask() != MASK).tolist() == [[6, 8, 8], [8, 8, 8], [8, 10, 8]]
    assert bids.task_r() > 0.9


@pytest.mark.parametrize("space", ["T1w", None])
@pytest.mark.parametrize("kind", ["zero mean", "scaled integers", "NaN outside", "whole head"])
@pytest.mark.rig("time")
def test_the_brain_is_found_in_any_kind_of_data(bids, kind, space):
    bids.describe(raw=not space)
    data = volumes()
    if kind == "zero mean":
        data -= data.mean(axis=3, keepdims=True)
    elif kind == "NaN outside":
        data[~MASK] = np.nan
    elif kind == "whole head":
        data += np.random.default_rng(0).rayleigh(5, data.shape)
    path = bids.bold(data=data, space=space)
    if kind == "scaled integers":
        nib.Nifti1Image(data / 1000, AFFINE, dtype=np.int16).to_filename(path)
    bids.events()
    bids.run()
    used = bids.used_mask()
    assert (used & MASK).sum() / (used | MASK).sum() > 0.85
    assert bids.task_r() > 0.9


@pytest.mark.parametrize("axis", [pytest.param(0, marks=pytest.mark.rig("time")), 2])
def test_one_slice(bids, axis):
    flat = Study(np.ones((30, 24, 1), bool), StudyRecipe(60, n_networks=3, blob_fwhm=4)).run().data
    bids.bold(data=np.moveaxis(1000 + flat.T.reshape(30, 24, 1, 60), 2, axis))
    bids.events()
    bids.run("--smoothing", 6, "--methods", "lica", "bootica", "--bootstrap-runs", 5)
    assert bids.image().shape[axis] == 1
    assert bids.task_r() > 0.85


def test_orientation_and_space_codes_are_kept(bids):
    affine = rigid([3, 0, 0, 12, -5, 20]) @ AFFINE @ np.diag([-1, 1, 1, 1])
    image = nib.Nifti1Image(volumes(), None)
    image.set_qform(affine, "scanner")
    image.set_sform(affine, "mni")
    image.to_filename(bids.bold())
    bids.run()
    for ending in ("lica_components", "licaThresh_components", "brain_mask"):
        header = bids.image(ending).header
        assert (header["qform_code"], header["sform_code"]) == (1, 4)
        np.testing.assert_allclose(
            [header.get_qform(), header.get_sform()], [affine] * 2, atol=1e-4
        )
    assert paired(planted().maps, bids.image().get_fdata()[MASK].T).min() > 0.8


def test_masks(bids, tmp_path):
    bold, half = bids.bold(), MASK & (np.arange(16) < 9)
    bids.events()
    bids.mask(half, AFFINE + np.pad(np.full((3, 4), 1e-5), ((0, 1), (0, 0))))
    assert "Warning" not in bids.run().out
    assert (bids.used_mask() == half).all()
    finer = AFFINE @ nib.affines.from_matvec(np.eye(3) / 2, [-0.25] * 3)
    other = save(tmp_path / "finer.nii", np.kron(MASK, np.ones((2, 2, 2))), finer)
    assert "was resampled" in bids.run("--mask", other).out
    assert (bids.used_mask() == MASK).all()
    far = bids.mask(MASK, rigid([300, 0, 0, 0, 0, 0]) @ AFFINE)
    bids.attempt().refused(65, far, bold)
    empty = bids.mask(MASK & False)
    bids.attempt().refused(65, empty, "empty")
    bids.attempt("--mask", tmp_path / "absent.nii").refused(66, "absent.nii")


@pytest.mark.parametrize(
    ("data", "flags", "words"),
    [
        (volumes()[..., 0], (), "3D"),
        (volumes()[..., :5], (), "at least 10"),
        (volumes(), ("--dummy-scans", 55), "fewer than the required 10"),
        (volumes(), ("--n-components", 59), "at most 58"),
        (volumes(), ("--high-pass", 0.01), "period in seconds"),
        (volumes() * 0, (), "only zeros"),
        (volumes()[..., [0] * 20], (), "at least 20"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unusable_runs_are_refused_with_the_limit(bids, data, flags, words):
    path = bids.bold(data=data)
    bids.attempt(*flags).refused(65, path, words)


@pytest.mark.parametrize("share", [0, 0.001, 0.9])
def test_a_truncated_run_does_not_stop_the_others(bids, share):
    """The last has a whole header, so its refusal comes from a worker."""
    bids.bold("sub-01_task-b")
    path = bids.bold()
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    bids.attempt("--nprocs", 2 if share == 0.9 else 1).refused(65, path, "truncated")
    assert [name[:13] for name in bids.names()] == ["sub-01_task-b"]
    assert (bids.out / "sub-01.html").exists()


def test_one_component(bids):
    bids.bold()
    bids.run(
        "--n-components",
        1,
        "--methods",
        "lica",
        "bootica",
        "infomax",
        "topoica",
        "--export-melodic",
        "--bootstrap-runs",
        3,
    )
    assert bids.image("bootica_components").shape == (*MASK.shape, 1)
    assert bids.table("mixing").shape == (60, 1)


def test_no_convergence_is_told(bids):
    bids.bold()
    bids.run("--methods", "fastica", "bootica", "--max-iter", 1, "--bootstrap-runs", 4)
    assert bids.sidecar(method="fastica")["Converged"] is False
    assert bids.sidecar(method="bootica")["UnconvergedRuns"] == 4
    assert "FastICA did not converge within 1 iteration." in (bids.out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("shape", "words"),
    [((2000, 2000, 2000, 9000), "GB of memory"), ((2, 2, 2, 10_001), "at most 10000")],
)
@pytest.mark.rig("time")
def test_a_huge_header_is_refused_within_caps_on_memory_and_time(bids, shape, words):
    header = nib.Nifti1Image(volumes(), AFFINE).header
    header.set_data_shape(shape)
    bids.bold().unlink()
    bids.write("sub-01_task-a_desc-preproc_bold.nii", header.binaryblock + bytes(4))

    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (2**30, 2**30))
        resource.setrlimit(resource.RLIMIT_CPU, (30, 30))

    command = [COMMAND, bids.root, bids.out, "participant", "--mem", "8G"]
    done = subprocess.run(command, preexec_fn=cap, capture_output=True, text=True)
    assert done.returncode == 65
    assert words in done.stderr


def test_an_hcp_run_is_within_the_limits():
    assert limits.memory_gb((91, 109, 91, 1200)) < 8
