"""How the files of --atlas and --networks are read: their kind, their table and its numbering."""

import json
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.derivatives.networks import Networks, update_labels, write_metrics
from fmrilica.formats.derivatives.outputs import DualFiles
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.external import template
from fmrilica.formats.external.placement import placement
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io.errors import BadData, MissingInput
from fmrilica.formats.io.tables import read_output_table
from fmrilica.interfaces.base import Record
from fmrilica.interfaces.naming import with_network_names

XYZ = np.moveaxis(np.indices((20, 20, 20)), 0, -1)
SQUARED = np.array([((XYZ - c) ** 2).sum(-1) for c in [(5, 5, 5), (14, 6, 9), (8, 14, 13)]])
BLOBS = np.exp(-SQUARED / 14)
MAPS = np.moveaxis(BLOBS, 0, -1)
PARCELS = (BLOBS.max(axis=0) > 0.3) * (BLOBS.argmax(axis=0) + 1)
PERCENT = np.rint(100 * BLOBS[1])
BALL = ((XYZ - 9.5) ** 2).sum(-1)
ABC = "index name\n1 a\n2 b\n3 c"


def save(path, values, table=None):
    path.parent.mkdir(parents=True, exist_ok=True)
    nib.Nifti1Image(values.astype("f4"), np.eye(4)).to_filename(path)
    if table is not None:
        write(path.with_suffix(".tsv"), table)
    return path


def write(path, table, encoding="utf-8"):
    path.write_text(table.replace(" ", "\t"), encoding)


def says(messages, words):
    """Return True if some message has the words or, for no words, if there is no message."""
    return any(words in message for message in messages) if words else not messages


@pytest.mark.parametrize(
    ("name", "values", "table", "count", "warning"),
    [
        ("x", PERCENT, None, 1, None),
        ("x", PERCENT * (PERCENT > 25), None, 1, None),
        ("x", np.rint(10 * BLOBS[1]), None, 1, None),
        ("x", np.kron(PERCENT, np.ones((2, 2, 2))), None, 1, "whether its values are labels"),
        ("x", PARCELS, None, 3, None),
        ("x", PARCELS > 0, None, 1, None),
        ("x", (XYZ // 4 @ [1, 5, 25] + 1) * (BALL < 200), None, 125, None),
        ("x", (XYZ[..., 0] // 2 + 1) * (BALL < 95), None, 10, None),
        ("x", np.digitize(BALL, [90, 50, 20]), None, 3, "whether its values are labels"),
        ("x_dseg", np.digitize(BALL, [90, 50, 20]), None, 3, None),
        ("x", np.digitize(BALL, [90, 50, 20]), ABC, 3, None),
        ("x_probseg", PERCENT, None, 1, None),
        ("x_probseg", PARCELS, None, 1, "although its values are constant within regions"),
        ("x_dseg", PERCENT, None, len(np.unique(PERCENT)) - 1, "although its values change"),
        ("x_dseg", PARCELS * 0.7, None, 1, "not whole numbers"),
        ("x", np.stack([PARCELS, PARCELS[::-1]], -1), None, 2, "looks like labels"),
        ("x", np.rint(100 * MAPS), None, 3, None),
    ],
)
def test_labels_are_told_from_maps(tmp_path, name, values, table, count, warning):
    file = open_map_file(save(tmp_path / f"{name}.nii", values, table))
    assert len(file.numbers) == count
    assert says(file.kind.warnings, warning)


def test_percentages_are_one_map_with_results_of_its_own(tmp_path):
    path = save(tmp_path / "space-X_map.nii", PERCENT)
    np.testing.assert_array_equal(list(open_map_file(path).volumes()), [PERCENT])
    as_map = Networks.from_file(path, None, "percent")
    assert says(as_map.notes, "was read as one map, because its values change gradually")
    as_labels = Networks.from_file(path.rename(tmp_path / "space-X_dseg.nii"), None, "percent")
    assert as_map.inputs != as_labels.inputs


@pytest.mark.parametrize(
    ("image", "right", "wrong"),
    [
        ("tpl-T_res-02_atlas-A_dseg", "tpl-T_atlas-A_dseg.tsv", "tpl-T_atlas-B_dseg.tsv"),
        ("tpl-T_atlas-A_desc-7_dseg", "atlas-A_desc-7_dseg.tsv", "atlas-A_dseg.tsv"),
        ("tpl-T_atlas-A_desc-th25_dseg", "atlas-A_dseg.tsv", "tpl-T_atlas-A_desc-th0_dseg.tsv"),
        ("atlas-A_res-01_dseg", "atlas-A_res-02_dseg.tsv", "._atlas-A_dseg.tsv"),
        ("tpl-T_res-02_atlas-A_probseg", "tpl-T_atlas-A_dseg.tsv", "tpl-T_probseg.tsv"),
        ("tpl-T/anat/tpl-T_atlas-A_dseg", "atlas-A_dseg.tsv", "tpl-T/tpl-T_dseg.tsv"),
        ("sub-1/anat/sub-1_dseg", "dseg.tsv", "other_dseg.tsv"),
        ("Mine", "mine.CSV", "other.tsv"),
    ],
)
def test_the_table_is_found_by_its_name(tmp_path, image, right, wrong):
    path = save(tmp_path / f"{image}.nii.gz", MAPS if "probseg" in image else PARCELS)
    (tmp_path / "dataset_description.json").write_text("{}")
    write(tmp_path / right, ABC)
    write(tmp_path / wrong, ABC.upper())
    notes, warnings = open_map_file(path).messages()
    assert open_map_file(path).names() == ["a", "b", "c"]
    assert says(notes, f"were read from {right} (column 'name')")
    assert not warnings


def test_a_table_that_is_absent_or_in_doubt_gives_a_warning(tmp_path):
    path = save(tmp_path / "tpl-T_atlas-A_desc-7_dseg.nii", PARCELS)
    assert says(open_map_file(path).messages()[1], "has no table of names")
    (tmp_path / "atlas-A_dseg.tsv").symlink_to("not fetched")
    assert says(open_map_file(path).messages()[1], "datalad get")
    write(tmp_path / "tpl-T_atlas-A_dseg.tsv", "")
    assert says(open_map_file(path).messages()[1], "has no rows with names")
    write(tmp_path / "atlas-A_desc-7_dseg.tsv", ABC)
    assert says(open_map_file(path).messages()[1], "Several tables")
    assert open_map_file(path).names() == ["atlas 1", "atlas 2", "atlas 3"]


@pytest.mark.parametrize(
    ("values", "table", "names", "warning"),
    [
        (PARCELS, "index label network_label\n1 x a\n2 y a\n3 c n/a", "a,a,c", None),
        (PARCELS, "Label Region\n3 c\n1 a\n2 b", "a,b,c", None),
        (PARCELS, "index name\n0 Background\n1 a\n2 b\n3 c", "a,b,c", None),
        (PARCELS, "index name\n0 Unknown\n1 a\n2 b", "a,b,atlas 3", "no row for 1 label (3)"),
        (PARCELS, "index name\n0 a\n1 b\n2 c", "a,b,c", "'index' plus 1"),
        (PARCELS, "index name\n0 a\n2 c", "a,atlas 2,c", "no row for 1 label (2)"),
        (PARCELS, "index name\n1 Background\n2 a\n3 b\n4 c", "a,b,c", "'index' minus 1"),
        (PARCELS, "index name\n0 z\n1 a\n2 b\n3 c", "a,b,c", "gives the name 'z' to 0"),
        (PARCELS, f"{ABC}\n4 d", "a,b,c", "has no label or map for 'd'"),
        (PARCELS * 10, ABC, "atlas 10,atlas 20,atlas 30", "does not match"),
        (PARCELS * 10, "name\nBackground\na\nb\nc", "a,b,c", None),
        (PARCELS * (PARCELS != 2), "name\na\nb\nc", "a,c", "has no label or map for 'b'"),
        (MAPS, ABC, "a,b,c", None),
        (MAPS, "volume network\n0 a\n1 n/a\n2 c", "a,atlas 1,c", None),
        (MAPS, "Component Difumo_names GM\n1 a .5\n2 b .5\n3 c .5", "a,b,c", None),
        (MAPS, "index name\n0 Background\n1 a\n2 b\n3 c", "a,b,c", None),
        (MAPS, "name\nBackground\na\nb\nc", "a,b,c", None),
        (MAPS, "index name\n1 b\n2 c", "atlas 0,b,c", "from 0 or from 1"),
        (MAPS, "index name\n11 a\n12 b\n13 c", "a,b,c", "are not those of the volumes"),
        (PERCENT, "index name\n1 a", "a", None),
        (PERCENT, ABC, "atlas 0", "contains only one map"),
    ],
)
def test_each_row_goes_to_its_own_map(tmp_path, values, table, names, warning):
    file = open_map_file(save(tmp_path / "x.nii", values, table))
    assert file.names() == names.split(",")
    assert says(file.messages()[1], warning)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16", "utf-8-sig"])
def test_only_a_guessed_encoding_gives_a_warning(tmp_path, encoding):
    write(tmp_path / "x.tsv", "Index;Name\r\n1;Précunéus\r\n2;b\x1bb\r\n3;c\r\n;\r\n", encoding)
    file = open_map_file(save(tmp_path / "x.nii", PARCELS))
    assert file.names() == ["Précunéus", "b b", "c"]
    assert says(file.messages()[1], "If 'Précunéus' looks wrong" if encoding == "cp1252" else None)


@pytest.mark.parametrize("row", ["2 d", "2.5 d", "total d"])
def test_a_faulty_index_is_refused_for_an_atlas_but_does_not_stop_a_regression(tmp_path, row):
    path = save(tmp_path / "space-X_x.nii", PARCELS, f"{ABC}\n{row}")
    with pytest.raises(BadData, match="Line 5 has"):
        open_map_file(path).names()
    assert says(Networks.from_file(path, None, "percent").warnings, "was not used")


def test_networks_keep_their_names_and_label_values(tmp_path):
    table = "index label network_label\n100 a A\n200 b A\n300 c n/a"
    path = save(tmp_path / "parcels.nii", PARCELS * 100, table)
    found = Networks.from_file(path, None, "percent")
    rows = [(row["label_value"], row["map_name"], row["network"]) for row in found.rows]
    assert rows == [(100, "a", "A"), (200, "b", "A"), (300, "c", "c")]
    assert found.named_by is None
    atlas = save(tmp_path / "atlas.nii", MAPS, "name\nx\ny\nz")
    found = Networks.from_file(path, atlas, "percent")
    assert [row["map_name"] + row["network"] for row in found.rows] == ["ax", "by", "cz"]
    assert says(found.notes, "--atlas: The names for atlas.nii were read from atlas.tsv")


def test_a_fixed_table_renews_the_names_and_messages_of_a_regression(tmp_path):
    path = save(tmp_path / "parcels.nii", PARCELS, "index name\n1 z")
    before, target = Networks.from_file(path, None, "percent"), DualFiles(tmp_path, "sub-1", "x")
    target.folder.mkdir(parents=True)
    write_metrics(target, before, [1, 2, 3], 0.5)
    target["sidecar"].write_text(json.dumps({"Warnings": ["Other.", *before.warnings]}))
    assert before.warnings
    write(tmp_path / "parcels.tsv", ABC)
    update_labels(RunResult(target), after := Networks.from_file(path, None, "percent"))
    metrics = read_output_table(target["metrics"])[["map_name", "label_value", "amplitude"]]
    assert metrics.to_numpy().tolist() == [["a", 1, 1], ["b", 2, 2], ["c", 3, 3]]
    sidecar = json.loads(target["sidecar"].read_text())
    assert sidecar == {"Warnings": ["Other."], "Notes": list(after.notes)}


def test_naming_records_how_the_atlas_was_read(tmp_path):
    path, record = save(tmp_path / "x.nii", PARCELS, "index name\n0 a\n1 b\n2 c"), Record()
    place = placement(VolumeDomain(open_map_file(path).grid, BALL >= 0), None)
    metrics = pd.DataFrame(index=range(3))
    named = with_network_names(metrics, BLOBS.reshape(3, -1), place, str(path), record)
    assert list(named["network"]) == ["a", "b", "c"]
    assert says(record.notes, "The label value is 'index' plus 1.")
    assert says(record.warnings, "So label 1 was named 'a'")


def test_nilearns_public_names_give_the_same_data_if_its_files_move(monkeypatch):
    def read():
        paths = [template._template_path(contrast).resolve() for contrast in ("t1", "gm", "wm")]
        return paths, [(part.dtype, part.tobytes()) for part in template.seitzman_spheres()]

    quick = read()
    monkeypatch.setattr(template, "bundled", lambda name: Path("moved", name))
    assert read() == quick
    monkeypatch.delattr("nilearn.datasets.fetch_coords_seitzman_2018")
    monkeypatch.delattr("nilearn.datasets.MNI152_FILE_PATH")
    for reader in (template.seitzman_spheres, read):
        with pytest.raises(MissingInput, match="Reinstall nilearn"):
            reader()
