"""Publishing a result, asking whether it is current, and the keys of the sidecars."""

import json
import os
import shutil
import tarfile
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import pytest
from datasets import QUICK, REPOSITORY, simulate
from running import run_command

from fmrilica.demo.study import write_participants
from fmrilica.formats.derivatives import inventory, sidecars
from fmrilica.formats.derivatives.columns import TEST_COLUMNS
from fmrilica.formats.derivatives.labelling import labels
from fmrilica.formats.derivatives.outputs import RunFiles
from fmrilica.formats.derivatives.provenance import is_current, publishing
from fmrilica.formats.derivatives.results import Result

COMPARE = ("--compare", "age", "--permutations", 19)


def build_analysed(root):
    write_participants(root / "bids", simulate(root / "bids", 5))
    run_command(root / "bids", root / "out", "participant", *QUICK, "--denoise")
    run_command(root / "bids", root / "out", "group", *QUICK, *COMPARE)
    return root


@pytest.fixture(scope="module")
def analysed(build_once):
    return build_once(build_analysed)


@pytest.fixture
def out(analysed, tmp_path):
    return shutil.copytree(analysed / "out", tmp_path / "out")


def results_of(out, method="lica"):
    """Return the files of the first subject's results and of the group's, by kind."""
    run = next(r.files for r in inventory.finished(out, "01") if r.method == method)
    group = next(g.files for g in inventory.finished_groups(out) if g.method == method)
    return {
        "decomposition": run,
        "cleaning": run.cleaned,
        "regression": run.regression(method),
        "matching": group,
        "summary": group.summary,
        "comparison": next(iter(group.comparisons()), group.comparison("none")),
    }


def edit(path):
    path.write_bytes(path.read_bytes() + b"\n")


def outdated(results):
    return {kind for kind, files in results.items() if not is_current(files)}


CHANGES = {
    "nothing": (lambda run: None, set()),
    "a review": (
        lambda run: labels.relabel(run, {"lica_00": labels.Choice(True)}),
        {"cleaning", "regression", "matching"},
    ),
    "new components": (lambda run: edit(run["mixing"]), {"cleaning", "regression", "matching"}),
    "a new mean image": (lambda run: edit(run["mean"]), {"regression"}),
    "a new regression": (
        lambda run: edit(run.regression("lica")["mixing"]),
        {"summary", "comparison"},
    ),
    "a lost cleaned series": (lambda run: run["denoised"].unlink(), set()),
    "a lost cleaning": (lambda run: run.cleaned["sidecar"].unlink(), {"cleaning", "regression"}),
    "a damaged mask sidecar": (lambda run: run["mask_sidecar"].write_text("{"), set()),
    "a lost decomposition": (
        lambda run: run["sidecar"].unlink(),
        {"decomposition", "cleaning", "matching"},
    ),
}


def test_a_change_outdates_only_what_was_made_from_it(analysed, tmp_path):
    found = {}
    for name, (change, _) in CHANGES.items():
        results = results_of(shutil.copytree(analysed / "out", tmp_path / name))
        change(results["decomposition"])
        found[name] = outdated(results)
    assert found == {name: expected for name, (_, expected) in CHANGES.items()}


def test_a_result_is_current_only_for_the_maps_and_units_that_made_it(out):
    regression = results_of(out)["regression"]
    maps = Result(regression).sidecar["Maps"]
    assert is_current(regression, maps=maps, noise_units=False)
    assert not is_current(regression, maps="crc00000000")
    assert not is_current(regression, noise_units=True)


def test_the_times_of_the_files_do_not_decide_which_method_is_current(analysed, app, out):
    other = ("--methods", "pca", "--smoothing", 8, "--participant-label", "01")
    app(analysed / "bids", out, "participant", *QUICK, *other)
    earlier, later = inventory.finished(out, "01")
    os.utime(later.files["sidecar"], (0, 0))
    assert not is_current(earlier.files)
    assert is_current(later.files)


@pytest.mark.parametrize("redone", [True, False])
def test_a_comparison_is_never_removed_in_silence(analysed, app, out, redone):
    edit(results_of(out)["regression"]["mixing"])
    said = app(analysed / "bids", out, "group", *QUICK, *(COMPARE if redone else ())).out
    assert results_of(out)["comparison"].is_whole == redone
    assert ("comparison of 'age' was removed" in said) != redone


@pytest.mark.rig("time")
def test_mixed_settings_are_named_by_their_flags(analysed, app, out):
    app(
        analysed / "bids",
        out,
        "participant",
        *QUICK,
        "--participant-label",
        "02",
        "--no-brain-mask",
    )
    said = app(analysed / "bids", out, "group", *QUICK).out
    assert "--no-brain-mask is not given in sub-01, sub-03, sub-04, sub-05; given in sub-02" in said


def test_a_failed_publication_leaves_neither_a_sidecar_nor_old_files(tmp_path):
    target = RunFiles(tmp_path, "sub-01_task-a", "lica")
    target.folder.mkdir(parents=True)
    for key in ("sidecar", "mixing", "mask"):
        target[key].write_text("old")
    (target.folder / f".{target['metrics'].name}.0123.partial").write_text("of a killed job")
    with pytest.raises(OSError, match="full"), publishing(target, {}, {}):
        raise OSError("The disk is full.")
    assert list(target.folder.iterdir()) == [target["mask"]]


def undeclared(content, declared):
    """Return the keys that the definition lacks, or gives another type."""
    types = get_type_hints(declared)
    return [key for key, value in content.items() if not has_type(value, types.get(key))]


def has_type(value, kind):
    origin, arguments = get_origin(kind), get_args(kind)
    if kind is sidecars.Denoising:
        return not undeclared(value, kind)
    if origin is UnionType:
        return any(has_type(value, option) for option in arguments)
    if origin in (list, dict) and isinstance(value, origin):
        items = value.values() if origin is dict else value
        return all(has_type(item, arguments[-1]) for item in items)
    return kind is Any or type(value) is kind or (kind is float and type(value) is int)


DEFINITIONS = {
    "decomposition": (sidecars.DecompositionSidecar, []),
    "cleaning": (sidecars.CleanedSidecar, ["TaskName", "SkullStripped", "SpatialReference"]),
    "regression": (sidecars.RunSidecar, []),
    "matching": (sidecars.GroupSidecar, []),
    "summary": (sidecars.GroupSidecar, []),
    "comparison": (sidecars.ComparisonSidecar, list(TEST_COLUMNS)),
}


def test_the_sidecars_have_the_declared_keys_and_types(out):
    for kind, files in results_of(out).items():
        definition, others = DEFINITIONS[kind]
        assert undeclared(json.loads(files["sidecar"].read_text()), definition) == others, kind


@pytest.mark.parametrize("version", [1, 2])
def test_earlier_formats_are_current_until_an_input_changes(tmp_path, version):
    with tarfile.open(REPOSITORY / f"tests/data/format-{version}.tar.xz") as archive:
        archive.extractall(tmp_path, filter="data")
    results = {
        kind: files for kind, files in results_of(tmp_path, "bootica").items() if files.is_whole
    }
    assert len(results) == {1: 2, 2: 6}[version]
    assert outdated(results) == set()
    for kind, files in results.items():
        assert set(undeclared(Result(files).sidecar, DEFINITIONS[kind][0])) <= {
            *DEFINITIONS[kind][1]
        }
    edit(results["decomposition"]["mixing"])
    assert outdated(results) == {"cleaning", "regression", "matching"} & results.keys()
