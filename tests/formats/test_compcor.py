"""Which columns ``--confounds acompcor`` stands for."""

import json
from unittest.mock import patch

import numpy as np
import pandas as pd
import pytest
from datasets import MASK, N_VOLUMES, only, planted, save
from running import found_runs

from fmrilica.formats.bids import compcor
from fmrilica.formats.bids.confounds import Confounds
from fmrilica.formats.derivatives.migrations import preparation_key
from fmrilica.formats.io.errors import BadData, MissingInput

STEM = "sub-01_task-a_desc-confounds_timeseries"


def series(numbers, letter="a"):
    return [f"{letter}_comp_cor_{number:02d}" for number in numbers]


def masks(**names):
    return {name: {"Mask": mask, "Retained": True} for mask in names for name in names[mask]}


VERSION_20 = masks(CSF=series(range(8)), WM=series(range(8, 97)), combined=series(range(97, 110)))
COMBINED = series(range(97, 103))


def write(bids, sidecar, names=None, **more):
    """Write a table whose columns are in alphabetical order, in which 100 comes before 97."""
    names = sorted(names or sidecar)
    values = np.random.default_rng(0).normal(size=(N_VOLUMES, len(names))).round(3)
    table = pd.DataFrame(values, columns=names).assign(**more)
    if sidecar is not None:
        bids.write(f"{STEM}.json", json.dumps(sidecar, sort_keys=True))
    return bids.write(f"{STEM}.tsv", table.to_csv(sep="\t", index=False))


def taken(path):
    return Confounds(path, N_VOLUMES).regressors(["acompcor"])


def test_the_combined_components_are_taken_and_named_in_a_note(bids):
    path = write(bids, VERSION_20, cosine00=1)
    found = taken(path)
    assert list(found.columns) == [*COMBINED, "cosine00"]
    np.testing.assert_allclose(found.matrix(N_VOLUMES)[:, :6], pd.read_table(path)[COMBINED])
    bids.bold("sub-01_task-a"), bids.events()
    (run,) = found_runs(bids.root, "--confounds", "acompcor", "--smoothing", 0)
    assert ", ".join(COMBINED) in run.notes[0]
    assert not run.warnings


def test_later_versions_and_components_that_were_not_retained(bids):
    kept = masks(CSF=series(range(3), "c"), WM=series(range(3), "w"), combined=series(range(4)))
    dropped = {"a_comp_cor_04": {"Mask": "combined", "Retained": False}, "Sources": ["a file"]}
    found = taken(write(bids, kept | dropped, kept))
    assert (list(found.columns), found.warnings) == (series(range(4)), [])


@pytest.mark.parametrize(
    ("sidecar", "numbers", "words"),
    [
        (None, range(6), "is missing"),
        ({"a_comp_cor_00": {}}, range(6), "does not give a known Mask"),
        (masks(CSF=series(range(2)), WM=series(range(2, 9))), range(8), "of CSF and of WM"),
    ],
)
def test_without_a_combined_component_there_is_a_warning(bids, sidecar, numbers, words):
    found = taken(write(bids, sidecar, series(range(9))))
    assert list(found.columns) == series(numbers)
    assert words in found.warnings[0]


def test_a_broken_sidecar_costs_only_acompcor(bids):
    path = write(bids, VERSION_20, csf=1)
    sidecar = bids.write(f"{STEM}.json", "{")
    with pytest.raises(BadData, match="not valid JSON"):
        taken(path)
    sidecar.unlink()
    sidecar.symlink_to("not-fetched")
    with pytest.raises(MissingInput, match="datalad get"):
        taken(path)
    assert list(Confounds(path, N_VOLUMES).regressors(["csf"]).columns) == ["csf"]
    with pytest.raises(BadData, match="no column such as 'a_comp_cor_00'"):
        taken(write(bids, None, ["csf"]))


def test_recorded_columns_are_read_again_whatever_the_sidecar_says_now(bids):
    moved = np.eye(N_VOLUMES)[7]
    path = write(bids, VERSION_20, csf=np.arange(N_VOLUMES), framewise_displacement=moved)
    table = Confounds(path, N_VOLUMES)
    first = table.regressors(["acompcor", "scrub", "CSF_derivative1_power2"])
    bids.write(f"{STEM}.json", "{")
    again = table.as_recorded(list(first.columns))
    assert again.matrix(N_VOLUMES).shape == (N_VOLUMES, 8)
    np.testing.assert_array_equal(again.matrix(N_VOLUMES), first.matrix(N_VOLUMES))
    with pytest.raises(BadData, match="no longer has the column 'a_comp_cor_200'"):
        table.as_recorded(["a_comp_cor_200"])


@pytest.mark.rig("time")
def test_a_kept_work_folder_notices_the_sidecar(bids, tmp_path):
    bids.bold()
    other = masks(combined=series(range(3, 9)))
    for sidecar, expected in [(None, series(range(6))), (VERSION_20, COMBINED), (other, [*other])]:
        if sidecar is None:
            write(bids, None, VERSION_20)
        else:
            bids.write(f"{STEM}.json", sidecar)
        out = bids.run("--confounds", "acompcor", "-w", tmp_path / "work").out
        assert bids.sidecar()["ConfoundColumns"] == expected
        assert ", ".join(expected) in out


def test_other_components_are_another_preparation_and_old_keys_stay_valid():
    def key(columns, *asked):
        settings = {"smoothing": 6, "high_pass": 128, "confounds": asked}
        return preparation_key({"Settings": settings, "ConfoundColumns": columns})[5:]

    assert key(series(range(6)), "acompcor") == ["acompcor"]
    assert key(series(range(20)), "acompcor", "a_comp*") == ["acompcor", "a_comp*"]
    assert key(COMBINED, "acompcor") == ["acompcor", *COMBINED]


@pytest.mark.rig("time")
def test_a_later_dual_regression_uses_the_columns_of_its_decomposition(bids, tmp_path, app):
    bids.bold()
    table = pd.read_table(write(bids, VERSION_20))
    with patch.object(compcor, "choose", return_value=compcor.Choice(series(range(6)))):
        bids.run("--confounds", "acompcor")  # as release 0.2 chose
    maps = np.zeros((*MASK.shape, 3), "f4")
    maps[MASK] = planted().maps.T
    networks = save(tmp_path / "maps.nii", maps)
    app(bids.root, bids.out, "participant", "--networks", networks, "--nprocs", 1)
    courses = pd.read_table(only(bids.out, "sub-01*template*_mixing.tsv"))
    assert table[series(range(6))].corrwith(courses.iloc[:, 0]).abs().max() < 1e-3
