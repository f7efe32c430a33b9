"""Label files as FSL's tools and people write them, and the decomposition that they belong to."""

import json
import logging
import shutil
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from datasets import MNI, noisy_volumes, only
from fsl.data import fixlabels

from fmrilica.execution.console import log
from fmrilica.formats.derivatives.labelling import labels, signatures
from fmrilica.formats.derivatives.labelling.reviews import read_reviews
from fmrilica.formats.derivatives.outputs import FORMAT_VERSION, RunFiles
from fmrilica.formats.derivatives.results import RunResult, checksum
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.tables import write_table
from fmrilica.inputs.selection import Selection
from fmrilica.stages.review import Reviews

RUN = "sub-01_task-a_run-1"
COURSES = np.random.default_rng(0).normal(size=(60, 4))


def moved(courses, r, seed=1):
    """Return time courses that each correlate with one of ``courses`` at exactly ``r``."""
    own = courses - courses.mean(axis=0)
    own /= np.linalg.norm(own, axis=0)
    other = np.random.default_rng(seed).normal(size=own.shape)
    other -= other.mean(axis=0)
    other -= own * (own * other).sum(axis=0)
    return r * own + np.sqrt(1 - r**2) * other / np.linalg.norm(other, axis=0)


def decomposed(root, run=RUN, method="lica", courses=COURSES, **facts):
    """Write a result of four components, of which the rules call the second noise."""
    target, names = RunFiles(root, run, method), [f"{method}_{n:02d}" for n in range(4)]
    kinds = [None, "veins", None, None]
    verdicts = [SimpleNamespace(kind=kind, reason="is so", score=0.5) for kind in kinds]
    write_table(
        target["metrics"], pd.DataFrame({"component": names} | labels.label_columns(verdicts))
    )
    write_table(target["mixing"], pd.DataFrame(courses, columns=names))
    for key in ("components", "mask", "mean"):
        target[key].touch()
    target["melodic"].mkdir(exist_ok=True)
    sidecar = {"FormatVersion": FORMAT_VERSION, "MadeFrom": {}, "DummyScans": 0, "Settings": {}}
    target["sidecar"].write_text(json.dumps(sidecar | {"NumberOfComponents": 4} | facts))
    return RunResult(target)


def applied(path, *results, is_only_run=True):
    """Apply ``path``, and return the first result's labels as letters, and its notes."""
    args = SimpleNamespace(labels=path, reports_only=True)
    Reviews(SimpleNamespace(args=args, selection=Selection((), ()))).apply(results, is_only_run)
    fresh = RunResult(results[0].files)
    letters = "".join(label[0] for label in fresh.table("metrics")["label"])
    return letters, " ".join(fresh.sidecar["Notes"])


def written(path, text, encoding="utf-8"):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(text.encode(encoding))
    return path


@pytest.fixture
def result(tmp_path):
    return decomposed(tmp_path / "out")


@pytest.fixture
def screen(caplog, monkeypatch):
    monkeypatch.setattr(log, "handlers", [caplog.handler])
    caplog.set_level(logging.INFO, log.name)
    return caplog


@pytest.mark.parametrize(
    ("text", "expected", "note"),
    [
        (
            ".\n1, Movement, True\n2, Unknown, False\n3, Unknown, False\n4, Signal, False\n[1]",
            "nnss",
            "marks 2 components as Unknown",
        ),
        (
            "x.ica\n2, Signal, Cardiac, False, 0.9\n4, MRI, True, 0.1\n[4]",
            "sssn",
            "marks 2 components as Unknown",
        ),
        ("[1, 3]\n", "nsns", "counted from 1. It lists lica_00, lica_02. All other"),
        ("filtered_func_data.ica\n[4]\n", "sssn", "FIX's list"),
        ("1,3", "nnns", "ICA-AROMA's list"),
        ("3", "snns", "does not name a run"),
    ],
)
def test_a_file_means_what_it_means_to_fsl(result, tmp_path, screen, text, expected, note):
    path = written(tmp_path / "hand.txt", text)
    letters, notes = applied(path, result)
    assert letters == expected
    assert note in notes
    assert note in screen.text
    for letter, own in zip(letters, fixlabels.loadLabelFile(str(path))[1], strict=False):
        assert own == ["Unknown"] or (letter == "n") == fixlabels.isNoisyComponent(own)


@pytest.mark.parametrize(
    ("text", "encoding", "expected"),
    [
        (
            "x.ica;;\r\n1;Movement;TRUE\r\n;;\r\n2;signal;FALSE\r\n4;Signal;\r\n[1];;",
            "utf-16",
            "nsss",
        ),
        ('"1","Cardiac","True"\r"3","Noise","True"\r"[1"," 3]"\r', "utf-8-sig", "nnns"),
        ("1\tMovement\n3\tSignal\n", "utf-8", "nnss"),
        ("Rauschen für Lauf 1\n1\n4\n", "cp1252", "nnsn"),
        ("[1 3]", "utf-8", "nsns"),
        ("[]", "utf-8", "ssss"),
        ("", "utf-8", "snss"),
        ("component,label\nlica_00,Noise\nlica_01,Unknown", "utf-8", "nnss"),
    ],
)
def test_files_as_people_save_them(result, tmp_path, text, encoding, expected):
    path = written(tmp_path / "classified_motion_ICs.txt", text, encoding)
    assert applied(path, result)[0] == expected


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (".\n1, Movement, True\n3, Signal, False\n[]", "line 2.*does not list it"),
        (".\n1, Signal, False\n3, Signal, False\n[3]", "line 3.*lists it as noise"),
        (".\n1, Signal, True\n3, Signal, False\n[]", "its row says True"),
        (".\n1, Signal, False\n[3]", "has no row"),
        (".\n1, Signal, False\n1, Unknown, False\n[]", "different label in an earlier row"),
        (".\n1, Signal, False\n2 Movement True\n[2]", "line 3.*cannot be read"),
        (".\nIC1, Signal, False\n2, Signal, False\n[]", "line 2.*cannot be read"),
        ("1, Singal", "not a known label"),
        ("[0, 2]", "count from 1"),
        ("[1, 5]", "names component 5"),
    ],
)
def test_a_faulty_file_is_refused(result, tmp_path, text, words):
    with pytest.raises(BadData, match=words):
        applied(written(tmp_path / "hand.txt", text), result)


def test_the_run_and_method_come_from_the_folder_or_the_name(result, tmp_path):
    root = result.files.root
    second, pca = decomposed(root, "sub-01_task-a_run-2"), decomposed(root, method="pca")
    written(result.files["melodic"] / "mine", "[1]")
    written(second.files["melodic"] / "fix4melview_thr20.txt", "[3]")
    written(result.files["melodic"] / "melodic_mix", "0.5  1\n1  2\n")
    written(root / "counts.txt", "1, 2")
    assert applied(root, result, pca, is_only_run=False)[0] == "nsss"
    assert applied(root, second, is_only_run=False)[0] == "ssns"
    path = written(tmp_path / "sub-01" / "run-02_noise.txt", "[4]")
    assert applied(path, second, is_only_run=False)[0] == "sssn"
    assert applied(written(tmp_path / "sub-02.txt", "[2]"), second)[0] == "sssn"
    for name, words in {
        tmp_path / "any.txt": "which run",
        tmp_path / "sub-01.txt": "because it matches",
        tmp_path / "sub-01_run-1.txt": "which method",
        second.files["melodic"] / f"{RUN}_desc-lica_labels.txt": "two decompositions",
    }.items():
        with pytest.raises(BadData, match=words):
            applied(written(name, "[1]"), result, pca, is_only_run=False)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("any.txt", "[1]"),
        ("sub-01.txt", "[1]"),
        ("any.tsv", "component\tlabel\nlica_00\tnoise\n"),
    ],
)
def test_a_file_that_fits_several_runs_gives_one_message_for_them_all(result, tmp_path, name, text):
    second = decomposed(result.files.root, "sub-01_task-a_run-2")
    args = SimpleNamespace(labels=written(tmp_path / name, text), reports_only=True)
    reviews, messages = Reviews(SimpleNamespace(args=args, selection=Selection((), ()))), set()
    for each in (result, second):
        with pytest.raises(BadData, match="which run") as refused:
            reviews.apply([each], is_only_run=False)
        messages.add(str(refused.value))
    assert len(messages) == 1


def test_a_file_from_before_the_decomposition_is_refused_until_it_changes(result):
    path = written(result.files["melodic"] / "old" / "labels.txt", "[1]")
    result = decomposed(result.files.root, EarlierUserFiles={"old/labels.txt": checksum(path)})
    with pytest.raises(BadData, match="was saved before"):
        applied(result.files.root, result)
    assert applied(written(path, "[3]"), result)[0] == "ssns"


@pytest.mark.parametrize("shape", [(40, 1), (60, 4), (300, 60)])
def test_a_signature_allows_rounding_and_no_more(shape):
    for seed in range(10):
        courses = np.random.default_rng(seed + 10).normal(size=shape)
        text, near = signatures.signature(courses), moved(courses, 0.999991, seed)
        assert signatures.has_signature(near, text)
        assert signatures.are_the_same(near, courses)
        assert not signatures.are_the_same(moved(courses, 0.99998, seed), courses)
        one_differs = np.c_[moved(courses[:, :1], 0.95, seed), courses[:, 1:]]
        for other in (one_differs, np.roll(courses, 1), courses[1:]):
            assert not signatures.has_signature(other, text)


def test_the_signature_of_released_downloads_never_changes():
    assert (
        signatures.signature(np.sin(np.arange(60.0) ** 2).reshape(20, 3))
        == "016b610da0fd389d0cd9cb70"
    )


def test_a_download_fits_the_same_components_on_another_machine(result, tmp_path):
    identity = signatures.download_identity(result)
    table = f"component\tlabel\tdecomposition\nlica_00\tnoise\t{identity}"
    for path in (
        written(tmp_path / "labels.tsv", table),
        written(tmp_path / f"{RUN}_desc-lica_{identity}_labels (1).txt", "[1, 2]"),
    ):
        letters, notes = applied(path, decomposed(tmp_path / "b", courses=moved(COURSES, 0.999995)))
        assert (letters, "only by rounding" in notes) == ("nnss", True)
        with pytest.raises(BadData, match="another decomposition"):
            applied(path, decomposed(tmp_path / "c", courses=COURSES[:, [0, 1, 3, 2]]))


def test_a_rerun_that_differs_by_rounding_keeps_the_review_and_older_downloads(result, tmp_path):
    older = written(tmp_path / f"{RUN}_desc-lica_{result.identity}_labels.txt", "[1, 2]")
    applied(older, result)
    kept = {}
    for r in (0.999, 0.999995):
        new = decomposed(tmp_path / "new", courses=moved(COURSES, r))
        facts = {"Warnings": [], "Notes": []}
        review = labels.review_to_keep(result.files, new.files["mixing"], facts)
        kept[r] = (list(review.of_run), len(facts["Warnings"]), len(facts["Notes"]))
    assert kept == {0.999: ([], 1, 0), 0.999995: (["lica_00"], 0, 1)}
    rerun = decomposed(tmp_path / "new", courses=moved(COURSES, 0.999995), **facts)
    assert applied(older, rerun)[0] == "nnss"
    assert read_reviews(older)[0].identity == result.identity != rerun.identity


def test_a_run_without_signal_is_warned_of(result, tmp_path, screen):
    applied(written(tmp_path / "hand.txt", "[1, 2, 3]"), result)
    assert "No signal" not in screen.text
    applied(written(tmp_path / "hand.txt", "[1, 2, 3, 4]"), result)
    screen.clear()
    applied(None, result)
    assert "No signal was found by lica: every component (4 in total)" in screen.text


@pytest.mark.rig("time")
def test_a_deleted_space_and_a_ruined_run_on_the_screen_and_the_page(bids, tmp_path):
    bids.bold(data=noisy_volumes())
    bids.mask()
    other = bids.bold(data=noisy_volumes(), space="T1w")
    bids.run("--n-components", 4, "--space", MNI, "--denoise-spaces", "T1w", "--export-melodic")
    page = bids.out / "sub-01.html"
    assert "Mean DVARS" in page.read_text()
    assert "did not write it again" not in page.read_text()
    other.unlink()
    earlier = shutil.copy(only(bids.out, "*T1w_desc-denoised_bold.nii.gz"), tmp_path / "kept")
    written(only(bids.out, "*melodic.ica") / "hand.txt", "[1, 2, 3, 4]")
    outcome = bids.run("--n-components", 4, "--labels", bids.out)
    cleaning = json.loads(only(bids.out, f"*{MNI}_desc-denoised_bold.json").read_text())
    assert (len(cleaning["Denoising"]["Removed"]), cleaning["Denoising"]["Spaces"]) == (4, [])
    assert only(bids.out, "*T1w_desc-denoised_bold.nii.gz").read_bytes() == earlier.read_bytes()
    for words in ("no longer exists", "No signal was found", "counted from 1"):
        assert words in outcome.err + outcome.out
    for words in ("write it again: sub-01_task-a_space-T1w", "No signal", "counted from 1"):
        assert words in page.read_text()
    assert "Mean DVARS" not in page.read_text()
