"""The names of --exclude, as people type and save them, and the rule for outliers."""

import numpy as np
import pytest

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.measures.fences import fences
from fmrilica.algorithms.preparation.conditioning import nuisance_basis
from fmrilica.algorithms.preparation.snr import SignalSample
from fmrilica.formats.external.run_lists import Entry, read_entries
from fmrilica.formats.io.errors import MissingInput
from fmrilica.stages.exclusions import Rules

BOTH = ["sub-05", "sub-06"]
FILES = {
    "lines": (b"sub-05\nsub-06", BOTH),
    "notepad": ("sub-05\r\n\r\n sub-06 \r\n".encode("utf-16"), BOTH),
    "excel": (b'\xef\xbb\xbf"Participant ID";Reason\r\n05;slept\r\nsub-06;\r\n;\r\n', BOTH),
    "one line": (b"sub-05, sub-06\n", BOTH),
    "labels": (b"05 06\n", BOTH),
    "remarks": (b"# sub-07\nsub-05 slept for 06 minutes\n06\t0.62  # moved\n", BOTH),
    "two cells": (b"sub-05\tses-2\n", ["sub-05_ses-2"]),
    "columns": (
        b"subject,session,run\n05,2,n/a\n06,ses-1,1\n",
        ["sub-05_ses-2", "sub-06_ses-1_run-1"],
    ),
    "verdicts": (
        b"participant_id\texclude\nsub-04\t0\nsub-05\t1\nsub-06\tyes\nsub-07\tn/a\n",
        BOTH,
    ),
    "our table": (b"participant_id\trun\tsource\nsub-05\t1\tsub-05_task-a\n", ["sub-05_task-a"]),
    "paths": (b"/d/sub-05/func/sub-05_task-a_desc-preproc_bold.nii.gz\n", ["sub-05_task-a"]),
    "empty": (b"", []),
}


@pytest.mark.parametrize("kind", FILES)
def test_files_of_names(tmp_path, kind):
    content, expected = FILES[kind]
    (path := tmp_path / "names").write_bytes(content)
    assert [entry.name for entry in read_entries([str(path)], {"05", "06"})] == expected


def test_a_faulty_name_never_stands_for_the_whole_subject(tmp_path):
    for text in ("sub-05_ses2", "sub-05_", "sub-05.ses-2", "sub-05_ses-1_ses-2", "desc-x", ""):
        assert Entry(text).name is None
    with pytest.raises(MissingInput, match=r"absent\.txt"):
        read_entries([str(tmp_path / "absent.txt")], ())


def test_whole_labels_are_compared(tmp_path):
    rules = Rules(tmp_path, {"sub-1": "", "sub-2_ses-1": "slept", "sub-3_run-1": ""}, None)
    assert rules.reason("sub-2_ses-1_task-a") == "named in --exclude (slept)"
    assert all(map(rules.reason, ["sub-1_task-a", "sub-3_task-a_run-01"]))
    kept = ["sub-10_task-a", "sub-01_task-a", "sub-2_ses-10_task-a", "sub-3_task-a_run-10"]
    assert not any(map(rules.reason, kept))


def test_the_limits_for_outliers_ignore_the_outliers():
    values = np.random.default_rng(0).normal(10, 2, 20_000)
    values[:200] = 1e6
    assert fences(values, 0) == pytest.approx((4, 16), abs=0.2)
    assert fences(np.array([1, 1, 1, 9, np.nan]), 0) is None


def test_the_temporal_snr_ignores_drift_and_bad_volumes():
    rng, is_bad = np.random.default_rng(0), np.arange(200) == 7
    drift = 100 * np.cos(np.pi * (np.arange(200) + 0.5) / 200)
    noise = 10 * rng.standard_normal((200, 20, 20, 20)) + drift[:, None, None, None]
    noise[7], noise[:, 0] = 1e5, np.nan
    basis = nuisance_basis(200, 1, 128, is_bad[:, None].astype(float))
    for baseline, expected in ((1000, pytest.approx(100, rel=0.03)), (0, None)):
        sample = SignalSample(VolumeDomain.from_mask(np.ones((20, 20, 20), bool)))
        assert len(list(sample.taken_from(iter(baseline + noise)))) == 200
        assert sample.temporal_snr(basis, is_bad) == expected
