"""The second promise for format 3. Release 0.3.0 wrote its archive: never write it again."""

import re
import tarfile

import pandas as pd
import pytest
from datasets import REPOSITORY, only, snapshot, tsv

SERIAL = ("--nprocs", 1)
FLAGS = {
    "volumes": ("--compare", "group:session", "--exclude", "sub-05"),
    "surface": ("--compare", "group"),
}


@pytest.fixture
def study(request, tmp_path):
    with tarfile.open(REPOSITORY / "tests/data/format-3.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    return tmp_path / request.param


def results(out):
    kept = re.compile(r"\.(tsv|nii|gz|gii)$")
    return {path: content for path, content in snapshot(out).items() if kept.search(str(path))}


@pytest.mark.parametrize(
    ("study", "in_subject", "in_group"),
    [
        ("volumes", ("own networks", "Components that follow the task"), ("named in --exclude",)),
        ("surface", ("own networks", "inflated"), ("patient minus control",)),
    ],
    indirect=["study"],
)
def test_the_reports_open_whole_and_change_no_result(study, app, in_subject, in_group):
    before = results(study / "out")
    for level in ("participant", "group"):
        said = app(study / "bids", study / "out", level, "--reports-only", *SERIAL)
        assert "Out of date" not in said.out + said.err
    assert results(study / "out") == before
    pages = [(study / "out" / name).read_text() for name in ("sub-01.html", "group.html")]
    assert all(words in pages[0] for words in in_subject)
    assert all(words in pages[1] for words in (*in_group, "wild bootstrap", 'id="quality"'))


@pytest.mark.rig("time")
@pytest.mark.parametrize("study", FLAGS, indirect=True)
def test_the_group_level_gives_the_stored_comparison_again(study, app):
    out = study / "out"
    stored = {kind: tsv(only(out, f"group/*_{kind}.tsv")) for kind in ("presence", "amplitudes")}
    app(study / "bids", out, "group", *FLAGS[study.name], "--permutations", 19, *SERIAL)
    for kind, table in stored.items():
        pd.testing.assert_frame_equal(tsv(only(out, f"group/*_{kind}.tsv")), table, rtol=1e-3)
    deciders = pd.concat(map(tsv, out.rglob("sub-*ica_metrics.tsv")))["decided_by"]
    reviews = {"review", "group review"} if study.name == "volumes" else set()
    assert set(deciders) == {"rules", *reviews}
