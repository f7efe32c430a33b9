"""``compare_groups``, against scipy and statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from statsmodels.formula.api import ols

from fmrilica import compare_groups

pytestmark = pytest.mark.filterwarnings("error")

RNG = np.random.default_rng(0)
SUBJECTS = pd.DataFrame(
    {
        "participant_id": [f"sub-{number}" for number in range(24)],
        "group": ["patient"] * 8 + ["control"] * 16,
        "age": RNG.uniform(20, 70, 24),
        "score": RNG.lognormal(size=24),
        "site": [*"abc"] * 8,
    }
)
VISITS = SUBJECTS.merge(pd.DataFrame({"session": ["pre", "post"]}), "cross")
VALUES = RNG.standard_normal((48, 3))
CHANGES = VALUES[1::2] - VALUES[::2]


def quick(values, design, effect, **options):
    return compare_groups(values, design, effect, n_permutations=199, **options)


def test_two_groups_give_welchs_t_or_students():
    for variance in ("robust", "pooled"):
        found = compare_groups(CHANGES, SUBJECTS, "group", variance=variance)
        expected = stats.ttest_ind(CHANGES[:8], CHANGES[8:], equal_var=variance == "pooled")
        np.testing.assert_allclose(found["t"], expected.statistic)
        np.testing.assert_allclose(found["p_uncorrected"], expected.pvalue, atol=0.07)
        interval = np.transpose(expected.confidence_interval())
        np.testing.assert_allclose(found[["ci_low", "ci_high"]], interval, atol=0.1)
    assert list(found)[:4] == ["measure", "contrast", "effect", "t"]
    assert list(found["measure"]) == [0, 1, 2]
    assert set(found["contrast"]) == {"patient minus control"}
    np.testing.assert_allclose(
        found["p_fdr"], stats.false_discovery_control(found["p_uncorrected"])
    )
    assert (found["p_uncorrected"] <= found["p_corrected"]).all()


def test_two_sessions_give_the_paired_t_and_its_interval():
    found, expected = quick(VALUES, VISITS, "session"), stats.ttest_rel(VALUES[1::2], VALUES[::2])
    assert set(found["contrast"]) == {"post minus pre"}
    np.testing.assert_allclose(found["t"], expected.statistic)
    np.testing.assert_allclose(found[["ci_low", "ci_high"]].T, expected.confidence_interval())


@pytest.mark.parametrize(
    ("effect", "covariates", "formula", "term"),
    [
        ("score", ["age", "site"], "score + age + site", "score"),
        ("group:score", [], "group * score", "group[T.patient]:score"),
        ("age:score", ["group"], "age * score + group", "age:score"),
        ("group:session", ["age"], "group + age", "group[T.patient]"),
    ],
)
def test_t_is_statsmodels_hc2(effect, covariates, formula, term):
    warnings.filterwarnings("ignore", "The effect depends on very few")
    values, design = (VALUES, VISITS) if "session" in effect else (CHANGES, SUBJECTS)
    found = quick(values[:, 0], design, effect, covariates=covariates)
    expected = ols(f"y ~ {formula}", SUBJECTS.assign(y=CHANGES[:, 0])).fit(cov_type="HC2")
    assert found["effect"].item() == pytest.approx(expected.params[term])
    assert found["t"].item() == pytest.approx(expected.tvalues[term])


def test_a_subject_or_a_pair_of_twins_counts_once():
    means = (VALUES[::2] + VALUES[1::2]) / 2
    expected = stats.ttest_ind(means[:8], means[8:], equal_var=False).statistic
    twins = VISITS.assign(pair=VISITS["participant_id"], participant_id=range(48))
    np.testing.assert_allclose(quick(VALUES, VISITS, "group")["t"], expected)
    np.testing.assert_allclose(quick(VALUES, twins, "group", family="pair")["t"], expected)
    alone = quick(VALUES, twins.assign(pair=[1] + [np.nan] * 47), "group", family="pair")
    pd.testing.assert_frame_equal(alone, quick(VALUES, twins, "group"))


@pytest.mark.parametrize("kind", ["discordant twins", "only patients are twins"])
def test_families_that_no_permutation_can_mix_do_not_hide_an_effect(kind):
    design = pd.DataFrame({"participant_id": range(48), "group": ["control", "patient"] * 24})
    design["family"] = np.arange(48) // 2
    if kind == "only patients are twins":
        design["family"] = np.where(design["group"] == "patient", np.arange(48) // 4, np.nan)
    values = VALUES + 2 * (design[["group"]].to_numpy() == "patient") * [1, 0, 0]
    found = quick(values, design, "group", family="family")
    assert list(found["p_corrected"] <= 0.05) == [True, False, False]


@settings(max_examples=10)
@given(st.integers(0, 99), st.floats(1e-3, 1e3), st.sampled_from(["group", "group:session"]))
def test_the_order_of_rows_and_the_units_do_not_matter(seed, scale, effect):
    order = np.random.default_rng(seed).permutation(48)
    moved = quick(1e3 + scale * VALUES[order], VISITS.iloc[order], effect, covariates=["age"])
    expected = quick(VALUES, VISITS, effect, covariates=["age"])
    np.testing.assert_allclose(moved["t"], expected["t"], atol=1e-6)
    np.testing.assert_allclose(moved["effect"], scale * expected["effect"], rtol=1e-5)


def test_contrasts_are_named_in_the_order_of_their_levels():
    found = quick(VALUES[:, 0], VISITS, "site:session")
    assert list(found["contrast"]) == [
        f"({pair}) by (post minus pre)" for pair in ("b minus a", "c minus a", "c minus b")
    ]
    means = pd.Series(CHANGES[:, 0]).groupby(SUBJECTS["site"]).mean()
    assert found["effect"][2] == pytest.approx(means["c"] - means["b"])
    ordered = SUBJECTS.assign(group=pd.Categorical(SUBJECTS["group"], ["patient", "control"]))
    assert quick(CHANGES, ordered, "group")["contrast"][0] == "control minus patient"


def test_missed_visits_and_missing_values_are_left_out_with_a_warning():
    design = VISITS.assign(session=VISITS["session"].mask(VISITS.index == 3))[:-1]
    with pytest.warns(UserWarning, match="3 row.* left out"):
        found = quick(VALUES[:-1], design, "session")
    whole = np.delete(CHANGES, [1, 23], axis=0)
    np.testing.assert_allclose(found["t"], stats.ttest_1samp(whole, 0).statistic)


def test_age_at_each_scan_adjusts_an_interaction_as_age_at_baseline_does():
    at_scan = VISITS.assign(age=VISITS["age"] + 2 * (VISITS["session"] == "post"))
    found, expected = (
        quick(VALUES, d, "group:session", covariates=["age"]) for d in (at_scan, VISITS)
    )
    np.testing.assert_allclose(found["t"], expected["t"])


def test_a_covariate_that_cannot_matter_costs_no_subject():
    design = VISITS.assign(age=VISITS["age"].where(VISITS.index > 9))
    found = quick(VALUES, design, "session", covariates=["age"])
    pd.testing.assert_frame_equal(found, quick(VALUES, VISITS, "session"))


def test_dropout_in_one_group_is_pointed_out_and_can_be_adjusted_for():
    design = VISITS.drop(index=[1, 3, 5, 7, 9, 11])
    values = VALUES[design.index, 0] + 20 * (design["session"] == "post")
    with pytest.warns(UserWarning, match="missed a session"):
        assert quick(values, design, "group")["t"].item() < -3
    with pytest.warns(UserWarning, match="depends on very few subjects"):
        assert quick(values, design, "group", covariates=["session"])["p_corrected"].item() > 0.05


@pytest.mark.parametrize(("effect", "too_few", "enough"), [("session", 5, 6), ("group", 6, 8)])
def test_a_design_is_called_too_small_exactly_if_no_effect_could_be_found(effect, too_few, enough):
    def smallest_p(count):
        design = VISITS[: 2 * count].assign(group=np.arange(2 * count) // 2 % 2)
        huge = 50 * pd.factorize(design[effect])[0] + VALUES[: 2 * count, 0]
        return compare_groups(huge, design, effect)["p_corrected"].item()

    assert smallest_p(enough) <= 0.05
    with pytest.warns(UserWarning, match=f"{too_few} subjects are too few for any p value"):
        assert smallest_p(too_few) > 0.05


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"effect": "gruop"}, "no column 'gruop'"),
        ({"family": "twin"}, "no column 'twin'"),
        ({"family": "session"}, "'session' changes within a subject"),
        ({"values": VALUES.T}, r"48 rows.*\(3, 48\)"),
        ({"values": np.where(VALUES > 2, np.nan, VALUES)}, "must be finite"),
        ({"design": VISITS.drop(columns="participant_id")}, "participant_id"),
        ({"design": VISITS.assign(session="pre")}, "is pre for every subject"),
        ({"design": VISITS.assign(age=np.inf), "covariates": "age"}, "infinite"),
        ({"design": VISITS.assign(day=[0, 7] * 24), "covariates": ["day"]}, "'day' is collinear"),
        ({"effect": "group", "covariates": ["group"]}, "'group' is collinear with group"),
        ({"effect": "group", "family": "group"}, "only one family"),
        ({"design": VISITS[14:], "values": VALUES[14:], "effect": "group:session"}, "patient pre"),
        ({"effect": ["group", "session"]}, "effect must be text"),
        ({"design": VISITS.assign(kin=np.nan), "family": "kin"}, "cannot identify families"),
        ({"variance": "pooled"}, "within subjects"),
        ({"n_permutations": 5}, "n_permutations must be"),
        ({"random_state": -1}, "random_state must be"),
    ],
)
def test_refusals(arguments, words):
    with pytest.raises(ValueError, match=words):
        compare_groups(**{"values": VALUES, "design": VISITS, "effect": "session"} | arguments)


def test_seeds_follow_scikit_learns_conventions():
    seeds = (0, 0, 1, None, np.random.default_rng(0), np.random.RandomState(0))
    p = [tuple(quick(VALUES, VISITS, "group", random_state=s)["p_uncorrected"]) for s in seeds]
    assert p[0] == p[1] != p[2]
    assert len(set(p)) >= 4
