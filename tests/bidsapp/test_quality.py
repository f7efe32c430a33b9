"""The table of quality measures, and leaving runs out of the group level."""

import json
import shutil
import tarfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
import studies
from datasets import MASK, REPOSITORY, only, tsv
from quality_study import (
    CUT_SHARE,
    MOTION,
    N_VOLUMES,
    NAME,
    build_decomposed,
    copied,
    excluded,
    quality,
    source,
    write_study,
)

from fmrilica.reports.banner import read_banner

pytestmark = pytest.mark.rig("time")

COMPARE = ("--compare", "age", "--measures", "amplitude", "--permutations", 200)


@pytest.fixture
def study(build_once, tmp_path):
    return copied(build_once(build_decomposed), tmp_path / "study")


def page(bids):
    return " ".join((bids.out / "group.html").read_text().split())


def banners(bids):
    return [title for path in bids.out.glob("*.html") for title in read_banner(path)]


def test_each_measure_against_what_was_planted(study):
    study.run(level="group")
    table = quality(study)
    planted = [np.nan if value is None else value for value in MOTION.values()]
    np.testing.assert_allclose(table["framewise_displacement"], planted, atol=1e-6)
    np.testing.assert_allclose(table["mask_coverage"], [1] * 5 + [CUT_SHARE, 1, 1], atol=1e-4)
    series = nib.load(only(study.root, "sub-5_*_bold.nii.gz")).get_fdata()[MASK]
    expected = np.median(series.mean(axis=1) / series.std(axis=1))
    assert table.loc["sub-5", "temporal_snr"] == pytest.approx(expected, rel=0.03)
    assert table["outlier"].dropna().to_dict() == {
        "sub-3": "framewise_displacement",
        "sub-5": "temporal_snr",
        "sub-6": "mask_coverage",
    }
    metrics = study.table(name="sub-3_*")
    cleaning = json.loads(only(study.out, "sub-3_*denoised_bold.json").read_text())["Denoising"]
    before, after = cleaning["Quality"]["MeanDVARS"]
    row = table.loc["sub-3"]
    assert (row["n_volumes"], row["n_components_lica"]) == (N_VOLUMES, len(metrics))
    assert row["n_noise_lica"] == row["dof_lost"] == metrics["label"].eq("noise").sum()
    assert row["dvars_change"] == pytest.approx(100 * (after - before) / before, abs=0.01)
    assert "0.90 mm" in row["warnings"]
    assert table["excluded"].isna().all()
    sidecar = json.loads((study.out / f"group/{NAME}_quality.json").read_text())
    assert all(sidecar[name]["Description"] for name in table)
    assert list(sidecar["Groupings"]) == ["group", "site"]

    study.run("--participant-label", 2, "--n-components", 3)
    assert f"the quality table of {NAME}" in banners(study)


def test_results_equal_those_of_a_study_without_the_runs(study, tmp_path):
    smaller = copied(study, tmp_path / "smaller")
    for folder in (smaller.root, smaller.out):
        for subject in ("sub-1", "sub-3"):
            shutil.rmtree(folder / subject)
    smaller.run(*COMPARE, level="group")
    study.run("--dual-regression", level="group")
    said = study.run(*COMPARE, "--exclude", "1", "--max-motion", 0.5, level="group")
    for kind in ("matches", "metrics", "amplitudes", "tests"):
        ours, theirs = (tsv(only(b.out / "group", f"*_{kind}.tsv")) for b in (study, smaller))
        pd.testing.assert_frame_equal(ours, theirs)
    reasons = excluded(study)
    assert list(reasons) == ["sub-1", "sub-3"]
    assert "0.90 mm" in reasons["sub-3"]
    assert "excluded 2 of 8 runs (by group: 0 of 4 in control, 2 of 4 in patient)" in said.out
    assert f"could not check {source(7)}" in said.out
    about_them = [line for line in (said.out + said.err).splitlines() if "sub-3" in line]
    assert about_them == [f"  {source(3)}: {reasons['sub-3']}"]
    for kind in ("matching", "networks", "tests", "quality"):
        selection = json.loads(only(study.out / "group", f"*_{kind}.json").read_text())["Selection"]
        assert [entry["Reason"] for entry in selection["Excluded"]] == list(reasons.values())
    assert "Of 8 runs, 2 were excluded" in page(study)
    assert "1 more for a mean framewise displacement above 0.5 mm" in page(study)
    assert not banners(study)
    assert not list(study.out.glob("sub-3/func/*Dual*"))


def test_refusals_and_a_page_without_results(study):
    study.attempt("--exclude", "sub-01", level="group").refused(18, "'sub-01'", "are: sub-1.")
    study.attempt("--exclude", "sub-1_ses-2", level="group").refused(18, "sub-1_ses-2")
    study.attempt("--compare", "group", "--exclude", 1, 3, 5, level="group").refused(
        65, "of 3 subj"
    )
    only_unknown = ("--participant-label", 7)
    study.attempt(*only_unknown, "--max-motion", 1, level="group").refused(65, "head motion")
    assert not (study.out / "group.html").exists()
    study.attempt(*only_unknown, level="group").refused(65, "matching needs at least two")
    assert list(quality(study).index) == ["sub-7"]
    (study.out / "group.html").unlink()
    study.run("--reports-only", level="group")
    assert 'id="quality"' in page(study)

    for ending in ("tsv", "json"):
        backup = study.out / f"group/{NAME}_old_quality.{ending}"
        shutil.copy(study.out / f"group/{NAME}_quality.{ending}", backup)
    shutil.rmtree(study.out / "sub-2")  # as if its participant level had failed
    assert "sub-2" not in study.run("--exclude", "sub-2", level="group").out
    study.attempt(*only_unknown, level="group").refused(65, "matching needs at least two")
    assert len(quality(study)) == 7  # the matching of all seven is still on the page
    flags = ("--exclude", "7", "--max-motion", 0.01)
    study.attempt(*flags, level="group").refused(65, "every selected run is excluded")
    assert len(excluded(study)) == 7
    assert backup.exists()
    assert f"{source(1)} is now excluded" in " ".join(
        read_banner(study.out / "group.html").values()
    )


def test_runs_that_are_only_regressed(bids, tmp_path):
    write_study(bids)
    only(bids.root, "sub-1_*_bold.nii.gz").write_bytes(b"broken")
    maps = studies.write_maps(tmp_path / "maps.nii.gz")
    common = (bids.root, bids.out, "group", "--networks", maps, "--smoothing", 0, "--nprocs", 1)
    bids._app(*common, *COMPARE, "--exclude", "sub-1")
    said = bids._app(*common, "--exclude", "sub-1", "--max-motion", 0.5)
    assert list(excluded(bids)) == ["sub-1", "sub-3"]
    assert quality(bids)["temporal_snr"].notna().tolist() == [False] + [True] * 7
    used = tsv(only(bids.out / "group", "*_amplitudes.tsv"))["participant_id"]
    assert set(used) == {f"sub-{label}" for label in (2, 4, 5, 6, 7, 10)}
    assert "no template results" not in said.out
    assert banners(bids) == [f"the comparison of 'age' in {NAME} (template)"]


def test_each_selection_of_sessions_keeps_its_own_table(bids):
    studies.write_longitudinal(bids, 3, n_volumes=30)
    bids.run()

    def sessions():
        paths = (bids.out / "group").glob("*_quality.tsv")
        return {path.name.split("task")[0]: set(tsv(path)["session"]) for path in paths}

    for session in ("pre", "post", "pre"):
        bids.run("--session-label", session, level="group")
    assert sessions() == {"": {"pre"}, "ses-post_": {"post"}}
    assert not banners(bids)


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_get_a_table(bids, version):
    with tarfile.open(REPOSITORY / f"tests/data/format-{version}.tar.xz") as archive:
        archive.extractall(bids.out, filter="data")
    bids.run("--reports-only", level="group")
    table = tsv(only(bids.out, "*_quality.tsv"))
    assert len(table) == len(list(bids.out.rglob("sub-*_desc-brain_mask.nii.gz")))
    assert table["temporal_snr"].isna().all()
    assert table["n_reliable_bootica"].notna().all()
    assert 'id="quality"' in page(bids)
