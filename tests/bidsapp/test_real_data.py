"""Real runs, scored against a GLM that shares no code with the product."""

import nibabel as nib
import numpy as np
import pytest
from datasets import Bids, only, rigid, tsv
from nilearn.glm.first_level import compute_regressor
from nilearn.image import smooth_img
from scipy.fft import dct

pytestmark = pytest.mark.rig("data")


def scores(dataset, out, method, tr, n_dummy=0, smoothing=None):
    """By condition: the best component's |r|, and the Dice of its top 1% with the GLM's."""

    def filtered(series):
        cosines = dct(series[..., n_dummy:].astype(float), norm="ortho")
        fast = cosines[..., int(2 * cosines.shape[-1] * tr / 128) + 1 :]
        return fast / np.linalg.norm(fast, axis=-1, keepdims=True)

    maps = nib.load(only(out, f"sub-*-{method}_components.nii.gz")).get_fdata()
    mask = maps.any(axis=3)
    voxels = filtered(smooth_img(only(dataset, "*_bold.nii.gz"), smoothing).get_fdata()[mask])
    mixing, found = tsv(only(out, f"*-{method}_mixing.tsv")).to_numpy(), {}
    for name, rows in tsv(only(dataset, "*_events.tsv")).groupby("trial_type"):
        design = [rows["onset"], rows["duration"], np.ones(len(rows))]
        model = filtered(compute_regressor(design, "spm", tr * np.arange(len(mixing)))[0][:, 0])
        r = filtered(mixing.T) @ model
        best = np.abs(r).argmax()
        ours, glm = (
            m > np.percentile(m, 99) for m in (maps[mask][:, best] * r[best], voxels @ model)
        )
        found[name] = abs(r[best]), (ours & glm).sum() / glm.sum()
    return found


def test_auditory(app, real_data, tmp_path):
    app(real_data / "auditory", tmp_path, "participant", "--dummy-scans", 10, "--smoothing", 6)
    for method in ("lica", "bootica"):
        r, dice = scores(real_data / "auditory", tmp_path, method, 7.0, 10, 6)["listening"]
        assert r >= 0.80
        assert dice >= 0.65
    metrics = tsv(only(tmp_path, "*bootica_metrics.tsv"))
    best = metrics.loc[metrics["task_r"].idxmax()]
    assert best["reliable"]
    assert not isinstance(best["artefact"], str)


def test_audiovisual(app, real_data, tmp_path):
    app(real_data / "audiovisual", tmp_path, "participant", "--smoothing", 0)
    for method in ("lica", "bootica"):
        found = scores(real_data / "audiovisual", tmp_path, method, 3.0)
        assert np.greater_equal(found["auditory"], (0.70, 0.60)).all(), found
        assert np.greater_equal(found["visual"], (0.60, 0.56)).all(), found


def test_twelve_single_slices_of_one_subject(app, real_data, tmp_path):
    for level in ("participant", "group"):
        app(real_data / "objects", tmp_path, level)
    assert len(list(tmp_path.rglob("*_decomposition.json"))) == 24
    metrics = tsv(tmp_path / "group/task-objects_desc-bootica_metrics.tsv")
    assert (metrics["test_retest"] > 0.4).sum() >= 5


def test_copies_at_other_head_positions_match_in_the_temporal_lobe(app, real_data, tmp_path):
    bids, source = Bids(tmp_path / "bids", app, raw=True), real_data / "auditory"
    image = nib.load(only(source, "*_bold.nii.gz"))
    bids.events(only(source, "*_events.tsv").read_text(), "task-a")
    for index, pose in enumerate([(0,) * 6, (12, -9, 15, 12, 0, -10), (-15, 20, -8, -14, 7, 9)]):
        data, affine = np.asarray(image.dataobj), rigid(pose) @ image.affine
        bids.bold(f"sub-{index}_task-a", data, None, {"RepetitionTime": 7}, affine=affine, tr=7)
    flags = ("--methods", "lica", "--dummy-scans", 10, "--no-motion-correction")
    for level in ("participant", "group"):
        app(bids.root, bids.out, level, *flags)
    metrics = tsv(only(bids.out / "group", "*metrics.tsv"))
    best = metrics["task_r"].idxmax()
    assert (metrics["prevalence"][best], metrics["consistency"][best] > 0.9) == (1, True)
    maps = nib.load(only(bids.out / "group", "*components.nii.gz"))
    peak = np.unravel_index(maps.dataobj[..., best].argmax(), maps.shape[:3])
    x, y, z = nib.affines.apply_affine(maps.affine, peak)
    assert (40 < abs(x) < 72, -40 < y < 0, -10 < z < 22) == (True,) * 3, (x, y, z)
