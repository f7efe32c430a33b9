"""The command says how many resamples it drew, and which verdicts are borderline."""

import numpy as np
import pytest

from fmrilica.algorithms.bootstrap import uncertainty


@pytest.mark.rig("time")
def test_the_sidecar_the_screen_and_the_report_give_the_true_number(bids, monkeypatch):
    monkeypatch.setattr(uncertainty, "borderline", lambda found, _: np.arange(len(found.share)) < 2)
    bids.bold()
    flags = ("--methods", "bootica", "--bootstrap-runs", "auto", "--n-components", 3)
    said = bids.run(*flags).out
    sidecar = bids.sidecar(method="bootica")
    assert (sidecar["Settings"]["bootstrap_runs"], sidecar["Resamples"]) == (None, 40)
    assert "(2 borderline verdicts after 40 resamples)" in said
    page = (bids.out / "sub-01.html").read_text()
    for text in (
        "of 40 resamples",
        "40 times",
        "chosen automatically",
        "2 of the 3 components are borderline",
    ):
        assert text in page
