"""The values and ids in tables about subjects are read as they were meant, and that is said."""

import json

import numpy as np
import pandas as pd
import pytest

from fmrilica.algorithms.settings import Settings
from fmrilica.formats.bids.study_tables import StudyTables
from fmrilica.formats.io.errors import BadData
from fmrilica.stages.designs import ComparisonSpec, plan_comparison

IDS = [f"sub-{n:02d}" for n in range(1, 10)]
GROUPS = ["ASD", "control"] * 4 + ["ASD"]
IQ = [90, 92, 104, 91, 93, 120, 121, 119]
AGES = [71, 80, 66, 75, 69, 84, 77, 73]
SCORES = [0, 3, 5, 2, 8, 1, 4, 7]


def write(root, columns, sidecar=None, name="participants"):
    path = root / f"{name}.tsv"
    path.parent.mkdir(exist_ok=True)
    rows = [columns, *zip(*columns.values(), strict=False)]
    path.write_text("\n".join("\t".join(map(str, row)) for row in rows), "utf-8")
    path.with_suffix(".json").write_text(json.dumps(sidecar or {}))


def read(root, cells, levels=None, name="x", as_ids=False):
    """Return the value of each subject, the notes and the warnings."""
    sidecar = None if levels is None else {name: {"Levels": levels}}
    write(root, {"participant_id": IDS, name: cells}, sidecar)
    source, _ = StudyTables([root], {subject: [] for subject in IDS}).require(name, "--compare")
    column = source.column(name, as_ids)
    values = [column.value(subject, None) for subject in IDS[: len(cells)]]
    return values, " ".join(column.reading.notes), " ".join(column.reading.warnings)


def planned(root, effect, *covariates, sessions=(None,), **options):
    runs = pd.DataFrame(
        [(s, v) for s in IDS for v in sessions], None, ["participant_id", "session"]
    )
    runs = runs.assign(task="rest", name=runs["participant_id"])
    settings = Settings(compare=effect, covariates=covariates, **options)
    return plan_comparison(ComparisonSpec.from_settings(settings, [root]), runs)


@pytest.mark.parametrize(
    ("others", "code"),
    [
        *((IQ, code) for code in (-9999, "-999.0", 999, 9999, -99, -1, ".", "?", "-", "unknown")),
        *((IQ, code) for code in ("#DIV/0!", "#WERT!", "Err:502", "NA")),
        (SCORES, 99),
        ([-3, 2, 0, -8, 5, 1, 4, 7], -9999),
        ([1, 2] * 4, -9),
        (GROUPS[:8], -9999),
        (GROUPS[:8], "."),
    ],
)
def test_a_clear_code_is_missing_and_is_named(tmp_path, others, code):
    values, notes, warnings = read(tmp_path, [*others, code])
    assert values == [*others, None]
    assert f"'{code}' is read as a missing value in 1 row" in notes + warnings


def test_several_codes_do_not_hide_each_other(tmp_path):
    assert read(tmp_path, [*SCORES[:5], 99, 888, 999, -9999])[0] == SCORES[:5] + [None] * 4


@pytest.mark.parametrize(
    ("others", "value", "is_doubtful"),
    [
        (IQ, 99, False),
        ([420, 1310, 650, 700, 810, 560, 930, 1100], 999, False),
        ([-3, 2, 0, -8, 5, 1, 4, 7], -1, False),
        ([0, 1] * 4, -1, False),
        (SCORES, 9, False),
        (AGES, 99, True),
        (SCORES, -1, True),
        ([420, 510, 650, 700, 610, 560, 530, 480], 999, True),
        ([100, 80, 60, 90, 100, 70, 85, 95], -99, True),
        (GROUPS[:8], "unknown", True),
    ],
)
def test_a_value_that_could_be_real_is_kept(tmp_path, others, value, is_doubtful):
    values, _, warnings = read(tmp_path, [*others, value])
    assert values == [*others, value]
    assert f"'{value}' is used as a real value" in warnings if is_doubtful else not warnings


@pytest.mark.parametrize(
    ("cells", "levels", "expected"),
    [
        ([*IQ, 99], {"99": "Not available"}, [*IQ, None]),
        ([*IQ, 99], {"99": "fell asleep in session 2"}, [*IQ, None]),
        ([*IQ, 0], {"0": {"Description": "missing data"}}, [*IQ, None]),
        ([*IQ, 999], {"999": "999"}, [*IQ, 999]),
        ([*IQ, 99], {}, [*IQ, 99]),
        ([*SCORES, -1], {"-1": "left", "8": "right"}, [*SCORES, -1]),
        ([*AGES, "89+"], {"89+": "89 or older"}, [*AGES, 89]),
        ([1, "2.0", "01", 9], {"1": "a", "2": "b", "9": "refused"}, ["a", "b", "a", None]),
        ([1, 2, 999], {"1": "a", "2": "b", "999": "missing limb"}, ["a", "b", "missing limb"]),
        (["NA", "EU", "n/a"], {"NA": "America", "EU": "Europe"}, ["America", "Europe", None]),
        (["m", "Male", "F"], {"M": "male", "F": "female"}, ["male", "male", "female"]),
        ([1, 2], {"1": "site", "2": "site"}, ["1", "2"]),
    ],
)
def test_levels_explain_codes(tmp_path, cells, levels, expected):
    assert read(tmp_path, cells, levels)[0] == expected


@pytest.mark.parametrize(
    ("cells", "expected", "words"),
    [
        ([*AGES, "89+"], [*AGES, 89], "'89+' as 89"),
        ([*SCORES, "< 0.5"], [*SCORES, 0.5], "'< 0.5' as 0.5"),
        ([f"0{age}Y" for age in AGES], AGES, "numbers in years"),
        (["M", "m", " male", "M", "F", "Female", "F"], list("MMMMFFF"), "'male' is treated as 'M'"),
        (["non smoker", "Non-smoker", "smoker"], ["non smoker"] * 2 + ["smoker"], "is treated as"),
        (["drug", "drug", "drug."], ["drug"] * 3, "'drug.' is treated as 'drug'"),
        (["12,500", "13,750"], [12.5, 13.75], "'12,500' is read as 12.5"),
        (
            ["patient", "patient", "patients"],
            None,
            "'patients' and 'patient' are treated as two groups",
        ),
        (["1", "2", "M", "F"], None, "has both numbers ('1', '2') and text ('M', 'F')"),
        (["2024-02-28", "2024-03-01T12:00:00", "2024-02-27"], [1, 3.5, 0], "since 2024-02-27"),
        (["28/02/2024", "01/03/2024", "27/02/2024"], [1, 3, 0], "since 2024-02-27"),
        (["2/28/24", "3/1/24", "2/27/24"], [1, 3, 0], "since 2024-02-27"),
    ],
)
def test_what_is_inferred_is_said(tmp_path, cells, expected, words):
    values, notes, warnings = read(tmp_path, cells)
    assert values == (expected or cells)
    assert words in notes + warnings


@pytest.mark.parametrize(
    "groups",
    [
        ["+", "-"],
        ["M", "W", "F"],
        ["A+", "A-"],
        ["<65", "65+"],
        ["22-25", "26-30", "36+"],
        ["5mg", "10mg"],
    ],
)
def test_groups_that_look_like_something_else_stay_groups(tmp_path, groups):
    assert read(tmp_path, groups * 3) == (groups * 3, "", "")


@pytest.mark.parametrize(
    ("cells", "words"),
    [
        ([*AGES, "6 months"], "'6 months' on line 10"),
        ([*SCORES, "none"], "'none' on line 10"),
        (["01/02/2024", "03/04/2024", "05/06/2024"], "the day or the month"),
        (["2024-01-02", "2024-02-31", "2024-05-06"], "contains dates, but also '2024-02-31'"),
    ],
)
def test_what_is_unclear_is_refused(tmp_path, cells, words):
    with pytest.raises(BadData, match=f"participants.tsv.*{words}"):
        read(tmp_path, cells)


def test_a_missing_code_makes_no_family(tmp_path):
    values, *_ = read(tmp_path, [1, "1.0", -9999, -9999, ".", 999], as_ids=True)
    assert values == ["1", "1", None, None, None, "999"]


@pytest.mark.parametrize(
    ("order", "contrast"), [("names", "Autism minus Control"), ("codes", "Control minus Autism")]
)
def test_the_released_order_of_coded_groups_stays_available(tmp_path, order, contrast):
    levels = {"dx": {"Levels": {"1": "Autism", "2": "Control"}}}
    write(tmp_path, {"participant_id": IDS, "dx": [1, 2] * 4 + [1]}, levels)
    assert planned(tmp_path, "dx", group_order=order).design.contrasts == [contrast]


def test_the_coding_of_each_variable_is_recorded(tmp_path):
    columns = {"participant_id": IDS, "dx": [1, 2] * 4 + [-9999], "site": [1, 2, 3] * 3}
    sidecar = {"dx": {"Levels": {"1": "Autism", "2": "Healthy controls"}}}
    write(tmp_path, columns, sidecar)
    found = planned(tmp_path, "dx", "site")
    assert found.design.contrasts == ["Autism minus Healthy controls"]
    model = found.design.model
    values = found.design.averaged(np.array([[5.0], [2.0]] * 4 + [[100.0]]))
    assert model.fit(model.null_residuals(values)).effect.item() == pytest.approx(3)
    assert found.coding["dx"] == {
        "Table": "participants.tsv",
        "Type": "groups",
        "Reference": "Healthy controls",
        "Subjects": {"Healthy controls": 4, "Autism": 4},
        "Levels": {"1": "Autism", "2": "Healthy controls"},
        "ReadAsMissing": {"-9999": 1},
    }
    assert found.coding["site"] == {"Table": "participants.tsv", "Type": "slope", "Range": [1, 3]}
    assert "one slope" in found.notes[-1] and '"Levels" in participants.json' in found.notes[-1]
    write(tmp_path, columns, sidecar | {"site": {"Levels": dict(zip("123", "XYZ", strict=True))}})
    assert planned(tmp_path, "dx", "site").design.model.degrees_of_freedom == 4
    assert model.degrees_of_freedom == 5


def test_sessions_are_not_called_groups(tmp_path):
    write(tmp_path, {"participant_id": IDS, "dx": GROUPS})
    notes = " ".join(planned(tmp_path, "dx:session", sessions=["01", "02"]).notes)
    assert "'dx', from participants.tsv, is fitted as 2 groups" in notes
    assert "'session', from the runs, is fitted as 2 levels within subjects" in notes


def test_rows_may_differ_in_columns_that_are_not_used(tmp_path):
    sessions = ["ses-1"] * 9 + ["ses-2"] * 9
    columns = {"participant_id": IDS * 2, "group": GROUPS * 2, "age": range(30, 48)}
    for more in ({}, {"session_id": sessions}):
        write(tmp_path, columns | more)
        assert planned(tmp_path, "group").design.variables[0].labels == GROUPS
    with pytest.raises(BadData, match="'age' changes between the sessions ses-1, ses-2, but"):
        planned(tmp_path, "age")
    assert planned(tmp_path, "age", sessions=["02"]).design.variables[0].labels == [*range(39, 48)]


def test_ids_may_be_spelled_differently_from_the_folders(tmp_path):
    ids = ["sub-1", "SUB_02", "sub03", "4.0", "005", "Subject 6", "sub-07", "08", "sub-9"]
    write(tmp_path, {"Subject ID": [*ids, "sub-7"], "mood": range(10)}, name="phenotype/mood")
    (tmp_path / "sub-9").mkdir()  # this is somebody else than sub-09
    found = planned(tmp_path, "mood")
    assert (found.design.subjects, found.design.variables[0].labels) == (IDS[:8], [*range(8)])
    assert found.sources == {"mood": "mood.tsv"}
    assert "'SUB_02' is sub-02" in found.notes[-1] and "'subject_id' is used as" in found.notes[-2]
