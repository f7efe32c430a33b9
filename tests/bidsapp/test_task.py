"""The comparison with events, and the order sweep, from the command line."""

import re

import numpy as np
import pandas as pd
import pytest
from datasets import EVENTS, N_VOLUMES, only, tsv
from running import found_runs


def test_confounds_leave_the_regressor_as_they_leave_the_data(bids):
    bids.bold()
    bids.events()
    table = pd.DataFrame(np.random.default_rng(0).standard_normal((N_VOLUMES, 24))).add_prefix("c")
    bids.write("sub-01_task-a_desc-confounds_timeseries.tsv", table.to_csv(sep="\t", index=False))
    bids.run("--confounds", *table)
    assert bids.task_r() > 0.95


@pytest.mark.parametrize("error", [0, 5, -6])
def test_wrong_onsets_are_measured_and_warned_of(bids, error):
    bids.bold()
    bids.events(EVENTS.replace("\n24", f"\n{24 + error}").replace("\n72", f"\n{72 + error}"))
    said, metrics = bids.run().out, bids.table()
    best = metrics.loc[metrics["task_r"].idxmax()]
    assert best["task_lag"] == pytest.approx(-error, abs=1)
    assert ("added to its onsets" in said) == bool(error) == (best["task_r"] < 0.9)


def test_a_task_of_two_conditions_is_also_fitted_as_a_whole(bids):
    bids.bold()
    bids.events(EVENTS.replace("go", "left", 1))
    said, metrics = bids.run().out, bids.table().set_index("component")
    best = metrics["all_conditions_r"].idxmax()
    together, alone = metrics.loc[best, ["all_conditions_r", "task_r"]]
    assert together > 0.95 > 0.8 > alone
    assert f"{best} follows all conditions together at r = {together:.2f}." in said
    page = (bids.out / "sub-01.html").read_text()
    listed = re.findall(r">(lica_\d+)</a>", page.partition("Components that follow the task")[2])
    assert listed[0] == best
    assert list(metrics.index[metrics["follows_task"]]) == [best]


def test_a_design_that_nothing_follows_is_called_chance(bids):
    bids.bold()
    bids.events("onset\tduration\n5\t1\n33\t1\n64\t1\n90\t1\n")
    said = bids.run().out
    assert "which may be chance" in said
    assert "added to its onsets" not in said
    assert "may be chance" in (bids.out / "sub-01.html").read_text()


@pytest.mark.parametrize(
    ("sidecar", "seconds"),
    [
        ({}, 1),
        ({"SliceTiming": [0, 0.4, 0.8]}, 0.4),
        ({"DelayTime": 1}, 0.5),
        ({"StartTime": 3}, 3),
    ],
)
def test_a_raw_volume_stands_for_the_middle_of_its_slices(bids, sidecar, seconds):
    bids.describe(raw=True)
    bids.bold(space=None, sidecar={"RepetitionTime": 2} | sidecar)
    assert found_runs(bids.root)[0].start_time == pytest.approx(seconds)


@pytest.mark.rig("time")
def test_the_sweep(bids):
    bids.bold()
    bids.events()
    bids.run("--order-sweep", 4, 2, "--sweep-starts", 2, "--methods", "lica", "fastica", "pca")
    rows = tsv(only(bids.out, "*_desc-methods_sweep.tsv")).set_index(["method", "n_components"])
    assert list(rows.index) == [(name, k) for name in ("lica", "fastica", "pca") for k in (2, 4)]
    assert rows["n_dimensions"].tolist() == [7, 9] * 3
    at_four = rows.xs(4, level=1)
    assert at_four["quantisation_error"]["pca"] > at_four["quantisation_error"]["fastica"] + 0.05
    assert at_four["reconstruction_error"].idxmin() == "pca"
    assert at_four["task_r"]["fastica"] > 0.95
    assert rows["stability"]["pca"].tolist() == pytest.approx([1, 1])
    assert 0.6 < at_four["stability"]["fastica"] <= 1
    bids.run("--n-components", 2)
    assert not list(bids.out.rglob("*sweep.tsv"))
    assert bids.sidecar()["QuantisationError"] == pytest.approx(
        rows["quantisation_error"]["lica", 2], abs=0.01
    )
    bids.attempt("--order-sweep", 70).refused(65, "--order-sweep", "rank 58")
    bids.attempt("--order-sweep", 4, "--lica-alpha", 3).refused(2, "same dimensionality")


def test_the_overlap_with_the_glm_is_a_table(bids):
    bids.bold()
    bids.events()
    bids.run()
    (row,) = tsv(only(bids.out, "*desc-glm_overlap.tsv")).itertuples()
    best, mask = bids.table()["task_r"].idxmax(), bids.used_mask()
    maps = bids.image().get_fdata()[mask, best], bids.image("glm_tmap").get_fdata()[mask, 0]
    ours, theirs = (values > np.percentile(values, 99) for values in maps)
    assert (row.task_condition, row.component) == ("go", f"lica_{best:02d}")
    assert row.dice == pytest.approx(2 * (ours & theirs).sum() / (ours.sum() + theirs.sum()))
