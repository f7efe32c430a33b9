"""participants.tsv, sessions.tsv and phenotype/ as people keep them."""

import numpy as np
import pandas as pd
import pytest

from fmrilica.algorithms.settings import Settings
from fmrilica.formats.io.errors import BadData
from fmrilica.stages.designs import ComparisonSpec, plan_comparison

SUBJECTS = {f"sub-{n:02d}": 0.1 * n**2 for n in range(1, 10)}
GROUPS = ["ASD", "control"] * 4 + ["ASD"]
RUNS = pd.DataFrame({"participant_id": list(SUBJECTS), "framewise_displacement": SUBJECTS.values()})


def planned(root, effect, covariates=(), sessions=(None,), **more):
    runs = RUNS.merge(pd.DataFrame({"session": sessions, "task": "rest"}), "cross")
    runs["name"] = runs["participant_id"] + "_ses-" + runs["session"].fillna("")
    settings = Settings(compare=effect, covariates=tuple(covariates), **more)
    return plan_comparison(ComparisonSpec.from_settings(settings, [root]), runs)


def write(path, cells, encoding="utf-8", mark="\t"):
    rows = [cells, *zip(*cells.values(), strict=False)]
    path.parent.mkdir(exist_ok=True)
    path.write_text("\r\n".join(mark.join(map(str, row)) for row in rows), encoding)


@pytest.fixture
def design(tmp_path):
    def make(column="group", covariates=(), ids=SUBJECTS, encoding="utf-8", mark="\t", **cells):
        cells = {"participant_id": ids, "Group": GROUPS} | cells
        write(tmp_path / "participants.tsv", cells, encoding, mark)
        return planned(tmp_path, column, covariates)

    return make


def effects(found, values):
    model, observed = found.design.model, found.design.averaged(np.c_[values].astype(float))
    effect = model.fit(model.null_residuals(observed)).effect
    return dict(zip(found.design.contrasts, effect[:, 0].round(6), strict=True))


def test_a_spreadsheets_table_gives_the_clean_result(design):
    ages = ["20,5", "31", "44", "25", "60", "33,25", "41", "52", "29"]
    groups = [" asd ", *GROUPS[1:]]
    found = design("group", ["age"], range(1, 10), "utf-16", ";", Group=groups, Age=ages)
    values = [
        2 * (g == "ASD") + 0.1 * float(a.replace(",", "."))
        for g, a in zip(GROUPS, ages, strict=True)
    ]
    assert effects(found, values) == {"ASD minus control": 2}
    assert found.warnings == ["In 'group', 'asd' is treated as 'ASD'."]


def test_numbers_several_groups_and_levels(design, tmp_path):
    dose = [1, 2, 3] * 3
    assert effects(design("dose", dose=dose), np.multiply(dose, 3.0)) == {"slope on dose": 3}
    assert list(effects(design("sex", sex=[0, 1, 1] * 3), dose)) == ["1 minus 0"]
    assert design("drug", drug=["none", "x", "x"] * 3).design.contrasts == ["x minus none"]
    (tmp_path / "participants.json").write_text('{"dose": {"Levels": {"1": "low"}}}')
    expected = {"2 minus low": 3, "3 minus low": 8, "3 minus 2": 5}
    assert effects(design("dose", dose=dose), np.square(dose, dtype=float)) == expected


def test_nobody_is_dropped_in_silence(design):
    ids = [*list(SUBJECTS)[1:], "sub-77"]
    found = design("group", ["iq"], ids, iq=[100, "n/a", 95, "", 120, 99, 104, 90, 111])
    assert found.design.subjects == ["sub-02", "sub-04", "sub-06", "sub-07", "sub-08", "sub-09"]
    said = " ".join(found.warnings)
    for words in (
        "not in participants.tsv: sub-01",
        "no results in the output folder: sub-77",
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
        ({"column": "gruop"}, "not have a usable column 'gruop'.*names are: group.*--compare"),
        ({"covariates": ["agee"], "age": range(9)}, "names are: age.*--covariates"),
        ({"Group": [*GROUPS[:8], "ADS"]}, "only one subject: ADS"),
        ({"Group": ["ASD"] * 9}, "is ASD for every subject"),
        ({"Group": ["n/a"] * 9}, "no value for any"),
        ({"ids": [f"P{n}" for n in range(9)]}, "no value for any.*not in participants.tsv"),
        ({"column": "age", "age": [*range(8), "old"]}, "'old' on line 10"),
        ({"ids": [*list(SUBJECTS)[:7], "sub-01"]}, "sub-01 on lines 2 and 9"),
        ({"covariates": ["site"], "site": "ababababa"}, "'site' is collinear with group"),
        (
            {"covariates": ["y", "m"], "y": range(9), "m": range(0, 108, 12)},
            "'m' is collinear with y",
        ),
        ({"covariates": ["iq"], "iq": ["n/a"] * 9}, "covariate 'iq' has no value"),
        ({"covariates": ["tr"], "tr": [2] * 9}, "'tr' is the same for every"),
        ({"covariates": ["site"], "site": "abcdefghh"}, "7 terms.*too many for 9 subjects"),
    ],
)
def test_refusals(design, arguments, words):
    with pytest.raises(BadData, match=f"participants.tsv.*{words}"):
        design(**arguments)


DOSES = np.arange(18) * 5 % 11  # one for each subject and session
VISITS = {"participant_id": np.repeat(list(SUBJECTS), 2), "session_id": ["ses-01", "ses-02"] * 9}


@pytest.mark.parametrize("place", ["each subject", "sessions", "participants", "phenotype/drugs"])
def test_a_variable_that_changes_between_sessions_is_found_wherever_it_is_kept(tmp_path, place):
    if place == "each subject":
        for subject, doses in zip(SUBJECTS, DOSES.reshape(9, 2), strict=True):
            cells = {"Session ID": [2, 1, 3], "dose": [*doses[::-1], 99]}
            write(tmp_path / subject / f"{subject}_sessions.tsv", cells, "utf-16", ";")
    else:
        write(tmp_path / f"{place}.tsv", VISITS | {"dose": DOSES})
    found = planned(tmp_path, "dose", sessions=["01", "02"])
    subjects_own = np.repeat(np.arange(9) ** 3, 2)
    assert effects(found, 3 * DOSES + subjects_own) == {"slope on dose": 3}
    assert found.warnings == []


def test_which_table_a_name_means(tmp_path):
    write(
        tmp_path / "participants.tsv",
        {"participant_id": SUBJECTS, "group": GROUPS, "age": range(9)},
    )
    write(tmp_path / "sessions.tsv", VISITS | {"age": DOSES})
    for name in ("mood", "sleep"):
        write(tmp_path / f"phenotype/{name}.tsv", {"participant_id": SUBJECTS, "total": DOSES})
    (tmp_path / "phenotype/notes.tsv").write_text("no table")

    def source(effect, covariate):
        return planned(tmp_path, effect, [covariate], ["01", "02"]).sources[covariate]

    assert source("group", "age") == "participants.tsv"
    assert source("session", "age") == source("group", "sessions.age") == "sessions.tsv"
    assert source("group", "sleep.total") == "sleep.tsv"
    with pytest.raises(BadData, match=r"both .*mood.tsv and .*sleep.tsv.*as in mood.total"):
        source("group", "total")


def test_a_session_without_a_value_is_named_and_its_subject_has_nothing_to_compare(tmp_path):
    write(tmp_path / "sessions.tsv", VISITS | {"dose": ["n/a", *DOSES[1:]]})
    said = " ".join(planned(tmp_path, "session", ["dose"], ["01", "02"]).warnings)
    assert "no value for 'dose': sub-01_ses-01." in said
    assert "does not change in these subjects: sub-01." in said


def test_a_covariate_that_cannot_matter_is_dropped_with_a_warning(tmp_path):
    write(tmp_path / "participants.tsv", {"participant_id": list(SUBJECTS)[:6], "age": range(6)})
    (warning,) = planned(tmp_path, "session", ["age"], ["01", "02"]).warnings
    assert "'age' is not needed, because it does not change within subjects" in warning


def test_a_design_can_be_too_small_for_three_measures_but_not_for_one(tmp_path):
    write(tmp_path / "sessions.tsv", VISITS | {"drug": ["a", "b"] * 6 + ["n/a"] * 6})
    said = " ".join(planned(tmp_path, "drug", [], ["01", "02"]).warnings)
    assert "6 subjects are too few to detect an effect that is in only one measure" in said
    said = " ".join(planned(tmp_path, "drug", [], ["01", "02"], measures=("map",)).warnings)
    assert "too few" not in said


def test_family_ids_are_labels_and_a_subject_without_one_stays(tmp_path):
    families = [1, 1, 2, 2, "x7", "x7", "none", "none", 9]
    write(
        tmp_path / "participants.tsv",
        {"participant_id": SUBJECTS, "group": GROUPS, "kin": families},
    )
    found = planned(tmp_path, "group", family="kin").design
    assert (len(found.subjects), found.n_blocks) == (9, 6)


@pytest.mark.parametrize(
    ("sessions", "words"), [([None], "no session in their names"), (["01"], "is 01 for every")]
)
def test_a_session_effect_needs_two_sessions(tmp_path, sessions, words):
    with pytest.raises(BadData, match=words):
        planned(tmp_path, "session", sessions=sessions)


def test_a_long_table_with_the_group_only_at_baseline_and_loosely_spelled_sessions(tmp_path):
    groups = [cell for group in GROUPS for cell in (group, "")]
    cells = VISITS | {"session_id": ["PreOp", "ses-postop"] * 9, "group": groups, "dose": DOSES}
    write(tmp_path / "phenotype/export.tsv", cells)
    write(tmp_path / "sub-01/sub-01_sessions.tsv", {"session_id": ["ses-preop"], "other": [1]})
    write(
        tmp_path / "sessions.tsv",
        {"participant_id": SUBJECTS, "session_id": ["preop"] * 9, "iq": DOSES},
    )
    found = planned(tmp_path, "group:session", ["dose", "iq"], ["preop", "postop"])
    assert found.design.contrasts == ["(ASD minus control) by (postop minus preop)"]
    assert len(found.design.observations) == 18


def test_a_run_without_a_value_is_not_counted(tmp_path):
    write(tmp_path / "participants.tsv", {"participant_id": SUBJECTS, "group": GROUPS})
    for number, subject in enumerate(SUBJECTS):
        sleep = [number, "n/a" if number < 3 else number + 1]
        write(tmp_path / subject / f"{subject}_sessions.tsv", {"session_id": "ab", "sleep": sleep})
    found = planned(tmp_path, "group", ["n_runs", "sleep"], sessions=("a", "b"))
    counted = found.design.averaged(found.runs["n_runs"].to_numpy())
    assert counted.tolist() == list(map(len, found.design.observations)) == [1] * 3 + [2] * 6
