"""participants.tsv as people keep it."""

import numpy as np
import pytest

from fmrilica.formats.designs import Question, design_of
from fmrilica.formats.errors import BadData

SUBJECTS = {f"sub-{n:02d}": 0.1 * n**2 for n in range(1, 10)}
GROUPS = ["ASD", "control"] * 4 + ["ASD"]


@pytest.fixture
def design(tmp_path):
    def make(column="group", covariates=(), ids=SUBJECTS, encoding="utf-8", mark="\t", **cells):
        cells = {"participant_id": ids, "Group": GROUPS} | cells
        rows = [cells, *zip(*cells.values(), strict=False)]
        path = tmp_path / "participants.tsv"
        path.write_text("\r\n".join(mark.join(map(str, row)) for row in rows), encoding)
        return design_of(Question(path, column, tuple(covariates)), SUBJECTS)

    return make


def effects(found, values):
    return dict(
        zip(found.contrasts, found.model.effects(np.c_[values])[:, 0].round(6), strict=True)
    )


def test_a_spreadsheets_table_gives_the_clean_result(design):
    ages = ["20,5", "31", "44", "25", "60", "33,25", "41", "52", "29"]
    groups = [" asd ", *GROUPS[1:]]
    found = design("group", ["age"], range(1, 10), "utf-16", ";", Group=groups, Age=ages)
    values = [
        2 * (g == "ASD") + 0.1 * float(a.replace(",", "."))
        for g, a in zip(GROUPS, ages, strict=True)
    ]
    assert effects(found, values) == {"ASD minus control": 2}
    assert found.warnings == ["In 'group', 'asd' counts as 'ASD'."]


def test_numbers_several_groups_and_levels(design, tmp_path):
    dose = [1, 2, 3] * 3
    assert effects(design("dose", dose=dose), np.multiply(dose, 3.0)) == {"slope on dose": 3}
    assert list(effects(design("sex", sex=[0, 1, 1] * 3), dose)) == ["1 minus 0"]
    assert design("drug", drug=["none", "x", "x"] * 3).contrasts == ["x minus none"]
    (tmp_path / "participants.json").write_text('{"dose": {"Levels": {"1": "low"}}}')
    expected = {"2 minus 1": 3, "3 minus 1": 8, "3 minus 2": 5}
    assert effects(design("dose", dose=dose), np.square(dose, dtype=float)) == expected


def test_nobody_is_dropped_in_silence(design):
    ids = [*list(SUBJECTS)[1:], "sub-77"]
    found = design("group", ["iq"], ids, iq=[100, "n/a", 95, "", 120, 99, 104, 90, 111])
    assert found.subjects == ["sub-02", "sub-04", "sub-06", "sub-07", "sub-08", "sub-09"]
    said = " ".join(found.warnings)
    for words in (
        "not in participants.tsv: sub-01",
        "no results here: sub-77",
        "'iq': sub-03, sub-05",
        "too few",
    ):
        assert words in said


def test_motion_is_a_covariate_without_a_column(design):
    found = design("group", ["framewise_displacement"])
    assert effects(found, list(SUBJECTS.values())) == {"ASD minus control": 0}


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"column": "gruop"}, "no column 'gruop'.*nearest are: group.*--compare"),
        ({"covariates": ["agee"], "age": range(9)}, "nearest are: age.*--covariates"),
        ({"Group": [*GROUPS[:8], "ADS"]}, "only one subject: ADS"),
        ({"Group": ["ASD"] * 9}, "is ASD for every subject"),
        ({"Group": ["n/a"] * 9}, "no value for any"),
        ({"ids": [f"P{n}" for n in range(9)]}, "no value for any.*not in participants.tsv"),
        ({"column": "age", "age": [*range(8), ">89"]}, "'>89' on line 10"),
        ({"ids": [*list(SUBJECTS)[:7], "sub-01"]}, "sub-01 on lines 2 and 9"),
        ({"covariates": ["site"], "site": "ababababa"}, "'site' is collinear with group"),
        (
            {"covariates": ["y", "m"], "y": range(9), "m": range(0, 108, 12)},
            "'m' is collinear with y",
        ),
        ({"covariates": ["tr"], "tr": [2] * 9}, "'tr' is the same for every"),
        ({"covariates": ["site"], "site": "abcdefghh"}, "too few for a model"),
    ],
)
def test_refusals(design, arguments, words):
    with pytest.raises(BadData, match=f"participants.tsv.*{words}"):
        design(**arguments)
