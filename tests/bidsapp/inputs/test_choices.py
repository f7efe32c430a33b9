"""What is chosen for the user: a version of a run, a raw dataset, a file of events."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from datasets import EVENTS, MNI, Bids, volumes
from hypothesis import given
from hypothesis import strategies as st
from running import found_runs

from fmrilica.formats.bids import entities
from fmrilica.formats.io.errors import UserError
from fmrilica.inputs.choice import choose
from fmrilica.inputs.discovery import is_well_named


def series(bids, *endings):
    original = bids.bold(sidecar={})
    for ending in endings:
        shutil.copy(original, bids.path(f"sub-01_task-a_{ending}_bold.nii.gz"))
    original.rename(bids.root / "spare")


@pytest.mark.parametrize(
    ("other", "chosen"),
    [
        ("space-X_res-01_desc-preproc", "space-X_res-02_desc-preproc"),
        ("space-X_res-2_desc-smoothAROMAnonaggr", "space-X_res-1_desc-preproc"),
        (f"space-{MNI}_desc-smoothAROMAnonaggr", "space-T1w_desc-preproc"),
        ("space-X_desc-denoisedSmoothed", "space-X_desc-denoised"),
    ],
)
def test_which_version_is_taken_and_that_it_is_logged(bids, caplog, other, chosen):
    series(bids, other, chosen)
    with caplog.at_level("INFO", "fmrilica"):
        (run,) = found_runs(bids.root)
    assert run.bold.name == f"sub-01_task-a_{chosen}_bold.nii.gz"
    assert f"{run.bold.name} instead of sub-01_task-a_{other}_bold.nii.gz" in caplog.text


@pytest.mark.parametrize(
    ("space", "other", "chosen"),
    [
        ("X:res-01", "space-X_res-02_desc-preproc", "space-X_res-1_desc-preproc"),
        ("X:res-native", "space-X_res-2_desc-preproc", "space-X_desc-preproc"),
        ("anat", "space-X_desc-preproc", "space-T1w_desc-preproc"),
        ("func", "space-X_desc-preproc", "desc-preproc"),
    ],
)
def test_the_version_that_space_names_is_taken(bids, space, other, chosen):
    series(bids, other, chosen)
    (run,) = found_runs(bids.root, "--space", space)
    assert run.bold.name == f"sub-01_task-a_{chosen}_bold.nii.gz"


def test_smoothing_twice_is_warned_of(bids):
    series(bids, "space-X_desc-smoothAROMAnonaggr")
    said = [" ".join(found_runs(bids.root, "--smoothing", mm)[0].warnings) for mm in (6, 0)]
    assert ["a second time" in text for text in said] == [True, False]
    assert all("desc-smoothAROMAnonaggr" in text for text in said)


def test_any_entity_can_be_filtered_on_and_an_echo_fits_combined_data(bids, tmp_path):
    series(bids, "reg-36p_space-X_desc-preproc", "reg-acc_space-X_desc-preproc")
    (filters := tmp_path / "filter.json").write_text('{"bold": {"reg": "acc", "echo": [1, 2]}}')
    (run,) = found_runs(bids.root, "--bids-filter-file", filters)
    assert "reg-acc" in run.bold.name


@pytest.mark.parametrize("entity", ["rec", "reg"])
def test_versions_of_one_scan_are_no_retest(bids, entity):
    noise = volumes(0)[..., :1] + np.random.default_rng(0).normal(0, 10, volumes().shape)
    for label, gain in (("a", 1), ("b", 1.1)):
        bids.bold(f"sub-01_task-a_{entity}-{label}", gain * noise * (volumes() > 0))
    bids.run()
    assert len(bids.names()) == 2
    outcome = bids.attempt(level="group")
    assert outcome.code == 65, outcome.out
    assert not list(bids.out.glob("group/*metrics.tsv"))


# Where the raw dataset, the derivative and BIDS_DIR are, and what the derivative says of it.
LAYOUTS = {
    "OpenNeuro": ("prep/sourcedata/raw", "prep", "prep", {}),
    "SourceDatasets": ("raw", "prep", "prep", {"SourceDatasets": [{"URL": "file://../raw"}]}),
    "a study": ("sourcedata/raw", "derivatives/fmriprep", ".", {}),
    "a study's derivative": ("rawbids", "derivatives/fmriprep", "derivatives/fmriprep", {}),
    "nested": (".", "derivatives/v20/fmriprep", ".", {}),
    "nested, given": (".", "derivatives/v20/fmriprep", "derivatives/v20", {}),
    "a dead link": (".", "derivatives/p", "derivatives/p", {"DatasetLinks": {"raw": "/gone"}}),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_events_are_found_in_every_standard_place(app, tmp_path, caplog, layout):
    of_raw, of_prepared, given, described = LAYOUTS[layout]
    if "study" in layout:
        Bids(tmp_path / "top", app).describe(raw=True, DatasetType="study")
    events = Bids(tmp_path / "top" / of_raw, app, raw=True).events()
    prepared = Bids(tmp_path / "top" / of_prepared, app)
    prepared.describe(**described)
    prepared.bold()
    with caplog.at_level("INFO", "fmrilica"):
        (run,) = found_runs(tmp_path / "top" / given)
    assert (run.events, run.warnings) == (events, ())
    assert str(events) in caplog.text


def test_events_with_an_entity_that_the_series_lacks(bids):
    bids.bold()
    events = bids.events(name="sub-01_task-a_run-1")
    assert found_runs(bids.root)[0].events == events
    bids.events(name="sub-01_task-a_run-2")
    (run,) = found_runs(bids.root)
    assert run.events is None
    assert "run-1_events.tsv or " in run.warnings[0]


def test_another_studys_events_are_not_taken(bids, app, tmp_path):
    bids.describe(DatasetLinks={"raw": "../raw"})
    bids.bold()
    assert (
        "raw, which dataset_description.json links to, is missing"
        in found_runs(bids.root)[0].warnings[0]
    )
    other = Bids(tmp_path / "raw", app, raw=True)
    other.write("task-a_events.tsv", EVENTS)
    other.bold(data=volumes()[..., :40], space=None)
    (run,) = found_runs(bids.root)
    assert run.events is None
    assert "does not have this run" in run.warnings[0]
    assert "--derivatives" in run.warnings[0]
    other.bold(space=None)
    assert found_runs(bids.root)[0].events == other.root / "task-a_events.tsv"


def test_the_names_of_fmriprep_1_0_are_refused_with_the_true_cause(bids):
    bids.write(f"sub-01_task-a_bold_space-{MNI}_preproc.nii.gz", "never opened")
    bids.write("sub-01_task-a_bold_space-fsaverage5.L.func.gii", "never opened")
    bids.attempt().refused(18, "fMRIPrep before 1.2", "Rename")


def test_a_misnamed_file_that_bidsignore_covers_is_passed_over(bids):
    bids.describe(raw=True)
    good = bids.bold(space=None)
    bids.bold("sub-01_task-a_aborted", space=None)
    bids.attempt().refused(16, "aborted", ".bidsignore")
    bids.write(".bidsignore", "# set aside\n*_aborted_*\n")
    assert [run.bold for run in found_runs(bids.root)] == [good]


_PAIRS = st.tuples(
    st.sampled_from(["task", "run", "res", "space", "desc", "echo", "cohort", "ses", "x", ""]),
    st.text("012a+-.²", max_size=3),
)


@given(st.lists(st.lists(_PAIRS, max_size=4), min_size=1, max_size=4))
def test_any_file_names_give_a_choice_or_a_message(names):
    folder = Path("/data/sub-01")
    stems = {"_".join(["sub-01_task-a", *map("-".join, pairs), "bold.nii"]) for pairs in names}
    paths = [folder / "func" / stem for stem in sorted(stems)]
    good = [path for path in paths if is_well_named(path, folder)]
    assert all(entities.parse(p.name).keys() >= {"sub", "task"} for p in good)
    try:
        chosen = choose(good) if good else []
    except UserError as error:
        assert "sub-01" in str(error)
    else:
        assert set(chosen) <= set(good)
        assert bool(chosen) == bool(good)
