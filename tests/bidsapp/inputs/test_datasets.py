"""Which files of a dataset are analysed, and what goes with them."""

import gzip
import os
import subprocess

import numpy as np
import pandas as pd
import pytest
from datasets import COMMAND, EVENTS, MNI, N_VOLUMES, Bids, planted, snapshot
from running import found_runs

IN_MNI = f"sub-01_task-a_space-{MNI}"


@pytest.mark.parametrize("how", ["flag", "found", "two folders up", "linked", "linked by URI"])
def test_fmriprep_output_is_used_with_the_raw_events(bids, app, tmp_path, how):
    bids.describe(raw=True)
    bids.write("sub-01_task-a_bold.nii.gz", "never opened")
    events = bids.events()
    inside = how in ("found", "two folders up")
    prepared = Bids(bids.root / "derivatives/fmriprep" if inside else tmp_path / "prepared", app)
    prepared.bold()
    if "linked" in how:
        prepared.describe(DatasetLinks={"raw": bids.root.as_uri() if "URI" in how else "../bids"})
    given = {"flag": (bids.root, "-d", prepared.root), "found": (bids.root,)}
    (run,) = found_runs(*given.get(how, (prepared.root,)))
    assert (run.name, run.events) == (IN_MNI, events)
    assert "bids:raw:sub-01/func/sub-01_task-a_events.tsv" in run.sources
    if how == "flag":
        bids.run("-d", prepared.root)
        assert bids.names() == [IN_MNI]
        assert bids.task_r() > 0.9
        assert bids.sidecar()["Sources"] == list(run.sources)


def test_two_fmriprep_datasets_need_a_choice(bids, app):
    bids.describe(raw=True)
    for name in ("old", "new"):
        Bids(bids.root / "derivatives" / name, app)
    bids.attempt().refused(2, "new, old", "--derivatives")


def test_one_analysis_a_run_with_inherited_files(bids):
    runs = [
        "sub-01_ses-1_task-a_acq-x_dir-AP",
        "sub-01_ses-1_task-a_acq-x_dir-PA",
        "sub-01_ses-2_task-b",
    ]
    for run in runs:
        for space in (f"{MNI}_res-1", f"{MNI}_res-2", "T1w"):
            bids.bold(run, space=space, sidecar={}, tr=9)
    echoes = [bids.bold(f"sub-01_ses-2_task-c_echo-{n}", sidecar={}) for n in (1, 2)]
    echoes[0].with_suffix("").write_bytes(gzip.decompress(echoes[0].read_bytes()))
    echoes[0].unlink()
    bids.write("task-a_bold.json", {"RepetitionTime": 2})
    bids.write("task-b_bold.json", {"RepetitionTime": 2})
    bids.write("sub-01/ses-2/sub-01_ses-2_task-b_bold.json", {"RepetitionTime": 3})
    events = bids.events(name="task-a")
    found = found_runs(bids.root)
    expected = [f"{run}_space-{MNI}_res-2" for run in runs]
    expected += [f"sub-01_ses-2_task-c_echo-{n}_space-{MNI}" for n in (1, 2)]
    assert [run.name for run in found] == expected
    assert [run.tr for run in found[:3]] == [2, 2, 3]
    assert [run.events for run in found] == [events, events, None, None, None]
    bids.run("--session-label", 2)
    assert bids.names() == expected[2:]
    assert bids.sidecar(expected[2])["RepetitionTime"] == 3


def test_several_spaces_need_a_choice(bids):
    for space in ("T1w", "MNI152NLin6Asym"):
        bids.bold(space=space)
    bids.attempt().refused(2, "MNI152NLin6Asym, T1w", "--space")
    bids.attempt("--space", "other").refused(18, "space other", "space-T1w")
    (run,) = found_runs(bids.root, "--space", "T1w")
    assert run.name == "sub-01_task-a_space-T1w"


def test_filters(bids, tmp_path):
    for name in (
        "01_ses-1_task-a_run-01",
        "01_ses-1_task-a_run-02",
        "01_ses-1_task-a_acq-x_run-02",
        "01_ses-1_task-b_run-02",
        "01_ses-2_task-a_run-02",
        "02_ses-1_task-a_run-02",
    ):
        bids.bold(f"sub-{name}")
    (filters := tmp_path / "filter.json").write_text('{"bold": {"run": 2, "acquisition": null}}')
    flags = ("--participant_label", "sub-01", "--session-label", "1", "--task-id", "a")
    bids.run(*flags, "--bids-filter-file", filters)
    assert bids.names() == [f"sub-01_ses-1_task-a_run-02_space-{MNI}"]
    bids.attempt("--task-id", "c").refused(18, "task c")


def test_runs_are_joined_as_integers(bids, app, tmp_path):
    raw = Bids(tmp_path / "raw", app, raw=True)
    bids.describe(DatasetLinks={"raw": "../raw"})
    for run in (1, 2, 10):
        bids.bold(f"sub-01_task-a_run-{run}")
        raw.events(name=f"sub-01_task-a_run-{run:02d}")
    assert [(run.name, run.events.name) for run in found_runs(bids.root)] == [
        (f"sub-01_task-a_run-{n}_space-{MNI}", f"sub-01_task-a_run-{n:02d}_events.tsv")
        for n in (1, 2, 10)
    ]


@pytest.mark.parametrize("suffix", ["timeseries", "regressors"])
def test_confounds_are_found_under_the_new_name_and_the_old(bids, suffix):
    bids.bold()
    path = bids.write(f"sub-01_task-a_desc-confounds_{suffix}.tsv", "csf\n" + "1\n" * N_VOLUMES)
    assert found_runs(bids.root)[0].confounds == path


def test_fmriprep_confounds(bids):
    bids.bold()
    bids.events()
    table = pd.DataFrame(
        {"csf": planted().courses[0], "csf_derivative1": np.r_[np.nan, np.ones(59)]}
    )
    for number, volume in enumerate((0, 1, 30)):
        table[f"non_steady_state_outlier{number:02d}"] = np.eye(N_VOLUMES)[volume]
    bids.write(
        "sub-01_task-a_desc-confounds_regressors.tsv",
        table.to_csv(sep="\t", index=False, na_rep="n/a"),
    )
    bids.run()
    assert bids.sidecar()["DummyScans"] == 2
    assert bids.task_r() > 0.9
    bids.run("--confounds", "csf", "csf_derivative1")
    assert np.abs(bids.table("mixing").T @ planted().courses[0]).max() < 1e-3
    bids.attempt("--confounds", "cfs").refused(65, "regressors", "'cfs'", "names are: csf")


def test_a_component_that_follows_motion_is_marked(bids):
    bids.bold()
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(1e-3 * np.random.default_rng(0).standard_normal((60, 6)), columns=names)
    table["trans_y"] = 0.1 * planted().courses[1]
    bids.write("sub-01_task-a_desc-confounds_timeseries.tsv", table.to_csv(sep="\t", index=False))
    bids.run()
    marked = bids.table().dropna(subset="artefact")
    assert len(marked) == 1
    assert marked["motion_r"].item() > 0.9
    assert "correlates with head motion" in marked["artefact"].item()


def test_start_time_and_dummy_scans_keep_events_aligned(bids):
    bids.bold(sidecar={"RepetitionTime": 2, "StartTime": 10})
    bids.events(EVENTS.replace("\n24", "\n34").replace("\n72", "\n82"))
    bids.run("--dummy-scans", 6)
    assert bids.task_r() > 0.95


@pytest.mark.parametrize("tr", [0, 1, 2000])
def test_the_sidecars_tr_wins_with_a_warning(bids, tr):
    bids.bold(tr=tr)
    (run,) = found_runs(bids.root)
    assert run.tr == 2
    assert f"is {tr} s in the image header" in run.warnings[0]


def test_the_headers_unit_is_converted_and_milliseconds_are_refused(bids):
    bids.bold(sidecar={}, tr=2000, unit="msec")
    assert found_runs(bids.root)[0].tr == 2
    bids.bold(sidecar={"RepetitionTime": 2000})
    bids.attempt().refused(65, "_bold.json", "milliseconds")


def test_sparse_sampling(bids):
    times = 10 + 2.0 * np.arange(N_VOLUMES)
    bids.bold(sidecar={"VolumeTiming": list(times)}, tr=0.5)
    bids.run()
    assert (bids.sidecar()["RepetitionTime"], bids.sidecar()["StartTime"]) == (2, 10)
    bids.bold(sidecar={"VolumeTiming": list(times**1.1)})
    bids.attempt().refused(65, "VolumeTiming")


def test_useless_events_do_not_stop_the_decomposition(bids):
    bids.bold()
    bids.events("onset\tduration\n")
    assert "has no events" in bids.run().out
    assert np.isnan(bids.task_r())
    bids.events("onset,duration\n1,5,2,5\n")
    assert "events.tsv: line 2 has more cells" in bids.run().out
    assert "events.tsv: line 2 has more cells" in (bids.out / "sub-01.html").read_text()
    assert np.isnan(bids.task_r())


def test_unfetched_links_and_litter(bids):
    bids.bold()
    for litter in (
        ".DS_Store",
        f"._{IN_MNI}_desc-preproc_bold.nii.gz",
        "._sub-01_task-a_events.tsv",
    ):
        bids.write(f"sub-01/func/{litter}", b"\0\5\26\7")
    link = bids.bold("sub-02_task-a")
    link.unlink()
    link.symlink_to("../../.git/annex/objects/nothing")
    bids.run("--participant-label", "01")
    bids.attempt().refused(66, link, "datalad get")
    assert bids.names() == [IN_MNI]


@pytest.mark.parametrize(
    ("name", "code", "needed"),
    [
        ("space-fsLR_den-91k_bold.dtseries.nii", 65, "not a CIFTI-2 file"),
        ("hemi-L_space-fsaverage5_bold.func.gii", 65, "truncated or damaged"),
        ("desc-coreg_boldref.nii.gz", 18, "--level full"),
    ],
)
def test_surfaces_and_minimal_output_count_only_without_volumes(bids, name, code, needed):
    bids.write(f"sub-01_task-a_{name}", "not an image")
    bids.attempt().refused(code, "sub-01", needed)
    bids.bold()
    assert [run.name for run in found_runs(bids.root)] == [IN_MNI]


def test_only_the_subject_asked_for_is_indexed(bids, monkeypatch):
    bids.bold()
    for index in range(1000):
        (bids.root / f"sub-x{index}" / "func").mkdir(parents=True)
    visited = []
    for name in ("scandir", "listdir"):
        real = getattr(os, name)
        monkeypatch.setattr(
            os, name, lambda path=".", real=real: visited.append(str(path)) or real(path)
        )
    bids.run("--participant-label", "01")
    assert any("sub-01" in path for path in visited)
    assert not any("sub-x" in path for path in visited)


def test_odd_paths_and_formulas_stay_text(app, tmp_path):
    bids = Bids(tmp_path / "données de l'été task-x" / "run-2 $(id)", app)
    bids.bold()
    bids.events(EVENTS.replace("go", "=cmd|' /C calc'!A0"))
    assert "follows '=cmd|" in bids.run().out
    assert bids.table()["task_condition"][0] == "'=cmd|' /C calc'!A0"


def test_mistakes_on_the_command_line(bids, app, tmp_path):
    bids.bold()
    before = snapshot(bids.root)

    def attempt(source, output, *flags):
        return app(source, output, "participant", *flags, may_fail=True)

    attempt(tmp_path / "absent", bids.out).refused(66, "absent", "mounted")
    attempt(bids.root, bids.out, "--participant-label", "09").refused(18, "sub-09", "It has: 01")
    attempt(bids.root, bids.root).refused(2, "never writes to")
    attempt(bids.root, bids.root / "sub-01").refused(2, "never writes to")
    attempt(bids.root, bids.out, "-w", bids.root / "work").refused(2, "never writes to")
    attempt(bids.root, Bids(tmp_path / "other", app).root).refused(2, "did not write")
    attempt(bids.root, tmp_path / "other/dataset_description.json/out").refused(73, "Cannot write")
    attempt(bids.root, bids.out, "--smoothing", "nan").refused(2, "'nan' is not a number")
    assert snapshot(bids.root) == before
    assert not bids.out.exists()


def test_invalid_bids_can_be_passed_over(bids):
    bids.bold()
    bids.bold("sub-01_task-my_task")
    bids.attempt().refused(16, "task-my_task", "--skip-bids-validation")
    bids.path("dataset_description.json").unlink()
    bids.attempt().refused(16, "dataset_description.json")
    bids.run("--skip_bids_validator", "--notrack")
    assert bids.names() == [IN_MNI]


def test_the_installed_command_returns_the_exit_code(tmp_path):
    done = subprocess.run(
        [COMMAND, tmp_path / "absent", tmp_path, "participant"], capture_output=True
    )
    assert (done.returncode, done.stderr.count(b"\n")) == (66, 1)
