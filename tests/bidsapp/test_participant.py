"""The participant level's outputs, and reruns."""

import json
import os
import pty
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from datasets import (
    COMMAND,
    MASK,
    MNI,
    N_VOLUMES,
    QUICK,
    REPOSITORY,
    Bids,
    only,
    paired,
    planted,
    snapshot,
    tsv,
    volumes,
)
from fsl.data import melodicanalysis
from fsl.data.melodicimage import MelodicImage
from running import run_command

from fmrilica.algorithms.methods import METHODS

BOOTSTRAP = ("--methods", "lica", "bootica", "--bootstrap-runs", 10)


def build_everything(folder):
    """Every method and every optional output, on two runs with awkward entities."""
    bids = Bids(folder / "bids", run_command)
    bids.bold("sub-01_ses-1_task-a_acq-x_dir-AP_run-1", space=f"{MNI}_res-2")
    bids.bold("sub-02_task-b_echo-1", space="MNIPediatricAsym_cohort-1")
    bids.events(name="task-a")
    bids.before = snapshot(bids.root)
    flags = ("--bootstrap-runs", 10, "--dummy-scans", 3, "--export-melodic", "--write-graph")
    bids.outcome = bids.run("--methods", *METHODS, "--nprocs", 2, *flags)
    return bids


@pytest.fixture(scope="module")
def everything(build_once):
    return build_once(build_everything)


def output(bids, method, ending):
    return only(bids.out / "sub-01", f"*_desc-{method}_{ending}")


@pytest.mark.parametrize("method", METHODS)
def test_the_contract_of_outputs(everything, method):
    start = (
        f"sub-01/ses-1/func/sub-01_ses-1_task-a_acq-x_dir-AP_run-1_space-{MNI}_res-2_desc-{method}"
    )
    maps, kept = (
        nib.load(f"{everything.out}/{start}{end}_components.nii.gz").get_fdata()
        for end in ("", "Thresh")
    )
    assert maps.shape == (*MASK.shape, 3)
    assert not maps[~MASK].any()
    np.testing.assert_allclose(np.median(np.abs(maps[MASK]), axis=0), 0.6745, atol=1 / 256)
    assert 0 < (kept[MASK] != 0).mean() < 0.4
    assert (kept[kept != 0] == maps[kept != 0]).all()
    mixing, metrics = (tsv(output(everything, method, f"{n}.tsv")) for n in ("mixing", "metrics"))
    assert list(mixing) == list(metrics["component"]) == [f"{method}_0{i}" for i in range(3)]
    assert (mixing != 0).any(axis=1).tolist() == [False] * 3 + [True] * (N_VOLUMES - 3)
    assert {"variance_explained", "task_r", "task_condition"} < set(metrics)
    assert list(json.loads(output(everything, method, "metrics.json").read_text())) == list(metrics)
    if method != "pca":
        assert paired(planted().maps, maps[MASK].T).min() > 0.8
        assert metrics["task_r"].max() > 0.9


def test_bootstrap_measures_and_provenance(everything):
    metrics = everything.table(name="sub-01*", method="bootica")
    assert metrics["n_estimates"].between(8, 10).all()
    np.testing.assert_allclose(metrics["run_fraction"], metrics["n_estimates"] / 10)
    assert metrics["rank"].is_monotonic_decreasing
    as_written = pd.read_table(output(everything, "bootica", "metrics.tsv"), dtype=str)
    assert list(as_written["reliable"]) == ["true"] * 3
    sidecar = everything.sidecar("sub-01*", "bootica")
    assert (sidecar["FormatVersion"], sidecar["Method"], sidecar["RandomSeed"]) == (3, "bootica", 0)
    links = json.loads((everything.out / "dataset_description.json").read_text())["DatasetLinks"]
    for uri in sidecar["Sources"]:
        _, dataset, path = uri.split(":")
        assert Path(links[dataset].removeprefix("file://"), path).is_file()


def test_methods_are_compared(everything):
    table = tsv(output(everything, "methods", "comparison.tsv")).set_index("method")
    assert list(table.index) == list(METHODS)
    assert table["reconstruction_error"].idxmin() == "pca" or table[
        "reconstruction_error"
    ].min() == pytest.approx(table["reconstruction_error"]["pca"])
    pairs = tsv(output(everything, "methods", "agreement.tsv"))
    assert (
        pairs.query("method_a == 'lica' and method_b == 'fastica'")["agree"].tolist() == [True] * 3
    )


def test_the_official_validator_accepts_the_output(everything):
    validator = [COMMAND.with_name("bids-validator-deno"), everything.out]
    done = subprocess.run(
        validator, env=os.environ | {"DENO_NO_UPDATE_CHECK": "1"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout


def test_fsl_opens_the_melodic_folder(everything):
    folder = output(everything, "bootica", "melodic.ica")
    assert melodicanalysis.isMelodicDir(str(folder))
    image, mixing = MelodicImage(str(folder)), tsv(output(everything, "bootica", "mixing.tsv"))
    for name, number in tsv(folder / "components.tsv").to_numpy():
        np.testing.assert_allclose(image.getComponentTimeSeries(number - 1), mixing[name])
    assert image.getComponentPowerSpectrum(0).shape == (N_VOLUMES // 2,)
    assert Path(melodicanalysis.getMeanFile(str(folder))).exists()


def test_the_summary_the_log_and_an_untouched_input(everything):
    said = everything.outcome.out
    assert "3 reliable" in said
    assert f"Report: {everything.out / 'sub-02.html'}" in said
    log = only(everything.out, "*.log").read_text()
    assert "3 reliable" in log
    assert "\x1b" not in log + everything.outcome.err
    assert "describe_bootica" in only(everything.out, "sub_01*task*graph.dot").read_text()
    assert snapshot(everything.root) == everything.before
    assert not snapshot(everything.out / ".work")


def test_reports_are_rebuilt_from_the_derivatives_alone(everything, app, tmp_path):
    moved = shutil.copytree(everything.out, tmp_path / "moved")
    (moved / "sub-01.html").unlink()
    app(tmp_path / "gone", moved, "participant", "--reports-only")
    assert (moved / "sub-01.html").read_text() == (everything.out / "sub-01.html").read_text()


@pytest.mark.rig("time")
def test_compact_maps_are_the_full_ones_to_a_hundredth_of_their_noise(bids):
    bids.bold()
    bids.events()
    written = {}
    for precision in ("full", "compact"):
        bids.out = bids.out.with_name(precision)
        bids.run(*BOOTSTRAP, *(("--map-precision", "full") if precision == "full" else ()))
        ends = ("components", "abundances", "variability", "tmap")
        written[precision] = [p for end in ends for p in sorted(bids.out.rglob(f"*_{end}.nii.gz"))]
    assert len(written["full"]) == 7
    for paths in zip(*written.values(), strict=True):
        full, compact = (nib.load(path).get_fdata() for path in paths)
        assert [nib.load(path).get_data_dtype() for path in paths] == ["f4", "f4"]
        if "Thresh" in paths[0].name:  # a voxel at the cut may go either way
            assert ((full == 0) != (compact == 0)).sum() < 0.03 * (full != 0).sum()
            continue
        assert ((full == 0) == (compact == 0)).all()
        share = 1 / 16 if "variability" in paths[0].name else 1 / 64
        assert np.abs(full - compact).max() <= share * np.median(np.median(np.abs(full[MASK]), 0))
    sizes = [sum(path.stat().st_size for path in own) for own in written.values()]
    assert sizes[1] < 0.65 * sizes[0]


def test_events_and_threads_change_no_byte(bids):
    bids.bold()
    bids.run(*BOOTSTRAP)
    before = {path: path.read_bytes() for path in bids.out.rglob("*mixing.tsv")}
    assert bids.table()["task_condition"].isna().all()
    bids.events()
    bids.run(*BOOTSTRAP, "--nprocs", 2)
    assert bids.task_r() > 0.9
    assert [path.read_bytes() for path in before] == list(before.values()) != []


@pytest.mark.rig("time")
def test_a_rerun_redoes_only_what_changed(bids, tmp_path):
    def redone(*flags):
        before = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("result_*.pklz")}
        bids.run(*BOOTSTRAP, "-w", tmp_path / "work_unfinished", *flags)
        new = {
            p.parent.name
            for p in tmp_path.rglob("result_*.pklz")
            if before.get(p) != p.stat().st_mtime_ns
        }
        return new & {"prepare", "lica", "bootica", "describe_lica"}

    bids.bold()
    everything = redone()
    assert len(everything) == 4
    only(bids.out, "*lica_mixing.tsv").unlink()
    assert redone("--nprocs", 2) == set()
    assert len(bids.table("mixing")) == N_VOLUMES
    bids.events()
    assert redone() == {"describe_lica"}
    assert redone("--bootstrap-runs", 11) == {"bootica"}
    assert redone("--smoothing", 5) == everything
    bids.bold(data=volumes(1))
    assert redone("--smoothing", 5) == everything


@pytest.mark.rig("time")
def test_other_settings_leave_no_stale_outputs(bids):
    bids.bold()
    bids.events()
    bids.run("--export-melodic", "--methods", "lica", "pca")
    bids.run("--n-components", 2)
    assert [path.name[-15:] for path in bids.out.rglob("*.ica")] == ["pca_melodic.ica"]
    assert bids.image("licaThresh_components").shape[3] == 2
    assert tsv(only(bids.out, "*comparison.tsv"))["n_components"].tolist() == [2, 3]
    assert "earlier results of pca were prepared with other" in bids.run("--smoothing", 5).out
    assert not list(bids.out.rglob("*comparison.tsv"))
    assert "Warning" not in bids.run("--smoothing", 4, "--methods", "lica", "pca").out


@pytest.mark.parametrize(
    "flags",
    [
        ("--lica-mode", "published", "--lica-alpha", 4),
        ("--lica-mode", "robust"),
        ("--methods", "bootica", "--bootstrap-runs", 6, "--bootstrap-algorithm", "lica"),
        (
            "--methods",
            "bootica",
            "--bootstrap-runs",
            6,
            "--bootstrap_clustering=published",
            "--bootstrap-resampling",
            "voxels",
        ),
        ("--methods", "fastica", "--fastica-mode", "deflation", "--fastica-contrast", "cube"),
        ("--methods", "topoica", "--topoica-neighbourhood", "grid", "--threshold", "correlation"),
        ("--n-components", "auto", "--high-pass", 0, "--threshold", "z", "--threshold-value", 3),
    ],
    ids=str,
)
@pytest.mark.rig("time")
def test_variants_find_the_task(bids, flags):
    bids.bold()
    bids.events()
    bids.run(*flags)
    assert bids.table(method=flags[1] if flags[0] == "--methods" else "lica")["task_r"].max() > 0.8
    page = (bids.out / "sub-01.html").read_text()
    for flag, words in {
        "published": "percentile 99 of the whole volume",
        "robust": "fixed-point ICA with the one-sided contrast",
        "topoica": "started from the solution of symmetric FastICA",
        "voxels": "voxels drawn with replacement, and was whitened",
        "auto": "Marchenko",
    }.items():
        assert (words in page) == (flag in flags)
    assert ("standard deviation of its noise" in page) == ("published" not in flags)


def test_the_first_releases_results_are_there_by_flag(bids):
    """The file holds what release 0.1.0 wrote for this run, given QUICK and BOOTSTRAP."""
    bids.bold()
    flags = ("--lica-mode", "robust", "--time-courses", "focal", "--map-scaling", "whole")
    bids.run(*BOOTSTRAP, *flags, "--bootstrap-resampling", "blocks", "--threshold", "percentile")
    released = tsv(REPOSITORY / "tests/data/release-0.1.0_mixing.tsv")
    for method in ("lica", "bootica"):
        theirs = released.filter(regex=f"^{method}").to_numpy()
        gaps = np.abs(bids.table("mixing", method=method).to_numpy()[..., None] - theirs[:, None])
        assert gaps.max(axis=0).min(axis=1).max() < 0.01
    assert (bids.image("licaThresh_components").get_fdata()[MASK] != 0).mean() == pytest.approx(
        0.01, abs=1e-3
    )


@pytest.mark.rig("time")
def test_a_terminal_shows_progress(bids):
    bids.bold()
    ours, theirs = pty.openpty()
    command = map(
        str, [COMMAND, bids.root, bids.out, "participant", *QUICK, "--methods", "bootica"]
    )
    with subprocess.Popen(command, stderr=theirs, env=os.environ | {"TERM": "xterm"}) as process:
        os.close(theirs)
        shown = b""
        with pytest.raises(OSError):  # how a terminal says that the other side has gone
            while chunk := os.read(ours, 4096):
                shown += chunk
    assert process.returncode == 0
    assert b"All steps" in shown
