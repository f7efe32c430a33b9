"""--denoise and --denoise-spaces, against least squares on whole arrays."""

import json
import os
import subprocess

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import (
    AFFINE,
    COMMAND,
    MASK,
    MNI,
    N_VOLUMES,
    Bids,
    head,
    noisy_volumes,
    only,
    planted,
    save,
    slice_artefact,
    snapshot,
    tsv,
)
from nilearn.glm.first_level import FirstLevelModel
from running import run_command
from sklearn.linear_model import LinearRegression

N_DUMMY = 3
RNG = np.random.default_rng(0)
CONFOUNDS = pd.DataFrame({"csf": RNG.standard_normal(N_VOLUMES) + 0.5 * slice_artefact()[1]})
SURFACE = 300 + RNG.standard_normal((N_VOLUMES, 50)) + np.outer(slice_artefact()[1], np.arange(50))
FLAGS = ("--n-components", 4, "--dummy-scans", N_DUMMY, "--high-pass", 80, "--confounds", "csf")


def nuisance():
    count = N_VOLUMES - N_DUMMY
    cosines = np.cos(np.pi * np.outer(np.arange(count) + 0.5, np.arange(3)) / count)
    return np.column_stack([cosines, CONFOUNDS[N_DUMMY:]])


def by_least_squares(bids, series, aggressive=False):
    """``series`` has time last."""
    mixing, is_noise = bids.table("mixing").to_numpy(), bids.table()["label"].to_numpy() == "noise"
    signal = mixing[N_DUMMY:, ~is_noise & (not aggressive)]
    design = np.column_stack([mixing[N_DUMMY:, is_noise], signal, nuisance()])
    weights = series[..., N_DUMMY:] @ np.linalg.pinv(design)[: is_noise.sum()].T
    return series - weights @ mixing[:, is_noise].T


def add_surfaces(bids, series=SURFACE):
    brain = nib.cifti2.BrainModelAxis.from_mask(np.ones(50, bool), "cortex_left")
    cifti = nib.Cifti2Image(series, (nib.cifti2.SeriesAxis(0, 2, N_VOLUMES), brain))
    cifti.nifti_header.set_intent("ConnDenseSeries")
    cifti.to_filename(bids.path("sub-01_task-a_space-fsLR_den-91k_bold.dtseries.nii"))
    for hemi, arrays in (("L", list(series)), ("R", [series.T])):
        darrays = [nib.gifti.GiftiDataArray(a.astype("f4"), "time series") for a in arrays]
        meta = nib.gifti.GiftiMetaData(AnatomicalStructurePrimary=hemi)
        path = bids.path(f"sub-01_task-a_hemi-{hemi}_space-fsaverage5_bold.func.gii")
        nib.GiftiImage(darrays=darrays, meta=meta).to_filename(path)


def fill(bids):
    image = nib.Nifti1Image(noisy_volumes(), AFFINE, dtype=np.int16)
    image.header["descrip"], image.header["pixdim"][4] = "kept", 2
    image.header.set_xyzt_units("mm", "sec")
    image.set_qform(AFFINE, 4)
    image.header.extensions.append(nib.nifti1.Nifti1Extension("comment", b"a note"))
    image.to_filename(bids.bold(sidecar={"RepetitionTime": 2, "StartTime": 0.9}))
    bids.mask()
    bids.write("sub-01_task-a_desc-confounds_timeseries.tsv", CONFOUNDS.to_csv(index=False))
    return bids


def source(bids):
    return nib.load(only(bids.root, f"*{MNI}*bold.nii.gz"))


def facts(bids):
    return json.loads(only(bids.out, f"*{MNI}*denoised_bold.json").read_text())


def build_cleaned(folder):
    bids = fill(Bids(folder / "bids", run_command))
    other = noisy_volumes()[::2, ::2]
    other[3, 3, 9, 20] = np.nan
    bids.bold(data=other, space="T1w", tr=1)
    bids.bold(space="MNI152NLin6Asym")
    add_surfaces(bids)
    bids.before = snapshot(bids.root)
    bids.said = bids.run(*FLAGS, "--denoise-spaces", "T1w", "fsLR", "fsaverage5").out
    bids.result = nib.load(only(bids.out, f"*{MNI}*denoised_bold.nii.gz"))
    return bids


@pytest.fixture(scope="module")
def cleaned(build_once):
    return build_once(build_cleaned)


def test_it_agrees_with_least_squares_and_brings_nothing_back(cleaned):
    before, after = source(cleaned).get_fdata(), cleaned.result.get_fdata()
    assert list(cleaned.table()["noise_kind"].dropna()) == ["slice"]
    np.testing.assert_allclose(after, by_least_squares(cleaned, before), atol=2e-3)
    removed = (before - after)[MASK][:, N_DUMMY:]
    assert np.abs(removed @ nuisance()).max() < 1e-4 * np.abs(removed).sum(axis=1).max()
    assert removed[slice_artefact()[0]].std() > 15 > 3 > removed[~slice_artefact()[0]].std()
    assert snapshot(cleaned.root) == cleaned.before


def test_the_header_and_the_sidecar(cleaned):
    before, after = source(cleaned).header, cleaned.result.header
    changed = {key for key in before if before[key].tobytes() != after[key].tobytes()}
    assert (changed, after.extensions) == ({"datatype", "bitpix"}, before.extensions)
    sidecar = facts(cleaned)
    assert (sidecar["StartTime"], sidecar["Denoising"]["Realigned"]) == (0.9, False)
    assert sidecar["Denoising"]["Removed"] == list(
        cleaned.table("mixing").columns[cleaned.table()["label"] == "noise"]
    )
    environment = os.environ | {"DENO_NO_UPDATE_CHECK": "1"}
    validator = [COMMAND.with_name("bids-validator-deno"), cleaned.out]
    done = subprocess.run(validator, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout


def test_the_measures_of_quality(cleaned):
    quality, drift = facts(cleaned)["Denoising"]["Quality"], nuisance()[:, :3]
    pair = [image.get_fdata()[MASK][:, N_DUMMY:] for image in (source(cleaned), cleaned.result)]
    dvars = [np.sqrt((np.diff(own) ** 2).mean(axis=0)) for own in pair]
    stds = [(own - own @ drift @ np.linalg.pinv(drift)).std(axis=1) for own in pair]
    snr = [own.mean(axis=1) / std for own, std in zip(pair, stds, strict=True)]
    table = tsv(only(cleaned.out, "*dvars.tsv"))
    np.testing.assert_allclose(table[N_DUMMY + 1 :].T, dvars, rtol=1e-4)
    np.testing.assert_allclose(cleaned.image("denoised_tsnr").get_fdata()[MASK].T, snr, rtol=1e-4)
    np.testing.assert_allclose(quality["MeanDVARS"], np.mean(dvars, axis=1), rtol=1e-4)
    np.testing.assert_allclose(quality["MedianTemporalSNR"], np.median(snr, axis=1), rtol=1e-4)
    removed = 1 - (stds[1] ** 2).sum() / (stds[0] ** 2).sum()
    assert quality["VarianceRemoved"] == pytest.approx(removed, rel=1e-4)
    assert f"DVARS changed by {dvars[1].mean() / dvars[0].mean() - 1:+.0%}" in cleaned.said
    page = (cleaned.out / "sub-01.html").read_text()
    assert all(text in page for text in (f"<strong>{removed:.0%}", "1 of 57", "non-aggressively"))


def test_other_volumes_and_surfaces(cleaned):
    before, after = (nib.load(only(r, "*T1w*bold.nii.gz")) for r in (cleaned.root, cleaned.out))
    expected = by_least_squares(cleaned, before.get_fdata())
    expected[3, 3, 9] = before.dataobj[3, 3, 9]  # one NaN must not become a whole series of them
    np.testing.assert_allclose(after.get_fdata(), expected, atol=2e-3)
    assert after.header["pixdim"][4] == 2
    assert not list(cleaned.out.rglob("*NLin6*"))

    expected = by_least_squares(cleaned, SURFACE.T)
    cifti = nib.load(only(cleaned.out, "*_space-fsLR_den-91k_desc-denoised_bold.dtseries.nii"))
    np.testing.assert_allclose(cifti.get_fdata().T, expected, atol=2e-3)
    assert (cifti.header.get_axis(0).step, cifti.nifti_header["intent_code"]) == (2, 3002)
    for hemi in "LR":
        gifti = nib.load(only(cleaned.out, f"*hemi-{hemi}*_desc-denoised_bold.func.gii"))
        np.testing.assert_allclose(gifti.agg_data("time series").squeeze(), expected, atol=2e-3)
        assert gifti.meta["AnatomicalStructurePrimary"] == hemi


@pytest.mark.filterwarnings("ignore")
def test_nilearns_glm_takes_the_noise_table(cleaned):
    noise = only(cleaned.out, "*_desc-licaNoise_timeseries.tsv")
    events = pd.DataFrame({"onset": [24, 72], "duration": 24, "trial_type": "go"})
    glm = FirstLevelModel(t_r=2, mask_img=nib.Nifti1Image(1 * MASK, AFFINE, dtype="u1"))
    glm.fit(source(cleaned), events, confounds=tsv(noise))
    (name,) = json.loads(noise.with_suffix(".json").read_text())
    z = glm.compute_contrast(name).get_fdata()[MASK]
    assert np.median(z[slice_artefact()[0]]) > 6 > 2 > np.median(np.abs(z[~slice_artefact()[0]]))


def test_the_confounds_for_a_glm_hold_nothing_of_the_signal(cleaned):
    noise, confounds = (
        cleaned.table("timeseries", method=f"lica{n}") for n in ("Noise", "NoiseOrth")
    )
    signal = cleaned.table("mixing").drop(columns=noise.columns).to_numpy()
    fitted = LinearRegression(fit_intercept=False).fit(signal, noise).predict(signal)
    assert np.abs(fitted).max() > 0.1 * noise.std().max()
    np.testing.assert_allclose(confounds, noise - fitted, atol=1e-4)


def test_aggressive_and_a_cleaning_that_goes_out_of_date(bids):
    fill(bids).run(*FLAGS, "--denoise", "aggressive")
    before = source(bids).get_fdata()
    after = bids.image("denoised_bold").get_fdata()
    np.testing.assert_allclose(after, by_least_squares(bids, before, True), atol=2e-3)
    assert np.abs(after - by_least_squares(bids, before)).max() > 1
    assert (
        "again, because its components or their labels" in bids.run(*FLAGS, "--n-components", 6).err
    )
    after = bids.image("denoised_bold").get_fdata()
    np.testing.assert_allclose(after, by_least_squares(bids, before, True), atol=2e-3)


def test_a_bad_volume_is_replaced_on_a_surface_too(bids):
    data = noisy_volumes()
    data[..., 20:22] = 0
    bids.bold(data=data)
    bids.mask()
    add_surfaces(bids, np.where(np.isin(np.arange(N_VOLUMES), (20, 21))[:, None], np.nan, SURFACE))
    bids.run("--n-components", 4, "--denoise-spaces", "fsLR")
    cleaned = nib.load(only(bids.out, "*denoised_bold.dtseries.nii")).get_fdata()
    assert (cleaned[20:22] == cleaned[19]).all()
    assert cleaned[:, -1].std() < 0.6 * SURFACE[:, -1].std()


def test_without_noise_nothing_changes(bids):
    bold = bids.bold()
    bids.run("--denoise")
    assert np.array_equal(bids.image("denoised_bold").get_fdata(), nib.load(bold).get_fdata())
    assert not list(bids.out.rglob("*Noise*"))


def test_refusals(bids):
    fill(bids)
    bids.attempt("--denoise-spaces", "fsLR").refused(18, "fsLR", MNI, "--denoise-spaces")
    assert not bids.names()
    assert "Add it to --methods" in bids.attempt("--denoise-method", "pca").err
    short = bids.bold(data=noisy_volumes()[..., :50], space="T1w")
    bids.attempt("--denoise-spaces", "T1w").refused(65, short, "50 volumes", "60")
    broken = bids.write("sub-01_task-a_hemi-L_space-fsnative_bold.func.gii", "<GIFTI")
    bids.attempt("--denoise-spaces", "fsnative").refused(65, broken, "damaged")
    assert len(bids.names()) == 1


@pytest.mark.rig("time")
def test_a_raw_run_comes_out_realigned(bids, tmp_path):
    motion = np.vstack([np.zeros(6), np.random.default_rng(0).uniform(-2, 2, (13, 6))])
    data = np.stack([head(row)[0] for row in motion], axis=3)
    data = np.abs(data + np.random.default_rng(0).normal(0, 8, data.shape))
    bids.describe(raw=True)
    bids.bold(data=data, affine=head()[1], space=None)
    assert "Denoised and realigned" in bids.run("--denoise", "-w", tmp_path / "work").out
    seen = nib.load(only(tmp_path / "work", "realign/realigned.nii")).get_fdata()
    mixing, is_noise = bids.table("mixing").to_numpy(), bids.table()["label"].to_numpy() == "noise"
    weights = seen @ np.linalg.pinv(np.c_[mixing, np.ones(14)])[:-1][is_noise].T
    expected = seen - weights @ mixing[:, is_noise].T
    np.testing.assert_allclose(bids.image("denoised_bold").get_fdata(), expected, atol=0.05)
    assert bids.sidecar()["LabelledWith"] == ["run", "template"]
    assert "is realigned" in (bids.out / "sub-01.html").read_text()


def test_tissue_maps_and_confounds_reach_the_labels(bids):
    """A second network lies where the subject's maps have white matter, and a third follows CSF."""
    sources = np.zeros((3, *MASK.shape))
    sources[:, MASK] = planted().maps
    white = sources[1] > 0.02
    for label, values in (("GM", ~white), ("WM", white)):
        path = bids.path(f"sub-01_space-{MNI}_label-{label}_probseg.nii.gz")
        save(path, (values & MASK).astype("f4"))
    means = {"csf": planted().courses[2], "global_signal": RNG.standard_normal(N_VOLUMES)}
    bids.write(
        "sub-01_task-a_desc-confounds_timeseries.tsv", pd.DataFrame(means).to_csv(index=False)
    )
    bids.bold()
    bids.run()
    order = np.abs(planted().courses @ bids.table("mixing").to_numpy()).argmax(axis=1)
    _, in_white, like_csf = bids.table().iloc[order].itertuples()
    assert (in_white.noise_kind, bids.sidecar()["LabelledWith"]) == (
        "white matter",
        ["run", "tissue maps"],
    )
    assert "(CSF) signal" in like_csf.rules_reason
    path.write_bytes(path.read_bytes()[:200])
    assert "labelled without the tissue maps" in bids.run().out
