"""``fmrilica-demo`` writes a study in which fmrilica finds what was planted."""

import numpy as np
import pytest
from datasets import only, tsv

from fmrilica import cli
from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.demo import command

ARTEFACTS = {"csf", "motion", "veins"}


@pytest.fixture
def one_subject(monkeypatch):
    monkeypatch.setattr(command, "N_SUBJECTS", 1)


def check_the_labels(metrics):
    assert sorted(metrics.query("label == 'signal'")["network"]) == sorted(NETWORKS)
    assert set(metrics.query("label == 'noise'")["noise_kind"]) >= ARTEFACTS
    assert metrics.loc[metrics["task_r"].idxmax(), "network"] == "visual"
    assert metrics["task_r"].max() > 0.9


@pytest.mark.rig("time")
@pytest.mark.usefixtures("one_subject")
def test_the_first_subject_has_five_named_networks_and_three_artefacts(tmp_path, app, capsys):
    assert command.main([str(tmp_path), "--study-only"]) == 0
    assert not (tmp_path / "results").exists()
    assert str(tmp_path / "study") in capsys.readouterr().out
    app(tmp_path / "study", tmp_path / "results", "participant", "--methods", "bootica")
    check_the_labels(tsv(only(tmp_path / "results/sub-01/func", "*bootica_metrics.tsv")))


@pytest.mark.usefixtures("one_subject")
def test_the_longitudinal_demo_has_two_sessions_and_tests_the_interaction(
    tmp_path, monkeypatch, capsys
):
    commands = []
    monkeypatch.setattr(cli, "main", lambda arguments: commands.append(arguments[2:]) or 0)
    assert command.main([str(tmp_path), "--longitudinal"]) == 0
    assert commands == [
        ["participant"],
        ["group", "--compare", "group:session", "--max-motion", "0.5"],
    ]
    assert "group-by-session interaction" in capsys.readouterr().out
    pre, post = (
        tsv(only(tmp_path / f"study/sub-01/ses-{session}/func", "*confounds_timeseries.tsv"))
        for session in ("pre", "post")
    )
    assert {"trans_x", "rot_z", "framewise_displacement", "csf", "white_matter"} <= set(pre)
    assert not np.allclose(pre["trans_z"], post["trans_z"])

    assert command.main([str(tmp_path), "--study-only"]) == 2
    assert "holds the demo's study of two sessions" in capsys.readouterr().err


@pytest.mark.usefixtures("one_subject")
def test_a_failed_analysis_ends_the_demo_with_its_exit_code(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(cli, "main", lambda arguments: 65)
    assert command.main([str(tmp_path)]) == 65
    assert capsys.readouterr().out == ""


@pytest.mark.rig("time")
def test_the_demo_finds_what_it_planted_and_nothing_else(tmp_path, capsys):
    assert command.main([str(tmp_path)]) == 0
    results, said = tmp_path / "results", capsys.readouterr().out
    assert f"Open this page first: {results / 'group.html'}" in said
    assert "patient minus control" in (results / "group.html").read_text()

    quality = tsv(only(results / "group", "*_quality.tsv")).set_index("participant_id")
    assert list(quality["excluded"].dropna().index) == ["sub-06"]
    assert "sub-06 moves far more" in said
    for method in ("lica", "bootica"):
        check_the_labels(tsv(only(results / "group", f"*{method}_metrics.tsv")))
        runs = sorted(results.glob(f"sub-*/func/*desc-{method}_metrics.tsv"))
        misled = [path.name[:6] for path in runs if set(NETWORKS) - set(tsv(path)["network"])]
        assert misled == ["sub-03", "sub-08"]
    assert "sub-03 and sub-08 move slightly" in said

    metrics = tsv(only(results / "group", "*bootica_metrics.tsv"))
    names = metrics.set_index("group_component")["network"]
    found = tsv(only(results / "group", "*bootica_tests.tsv")).query("p_all_measures <= 0.05")
    link, region = (row for _, row in found.sort_values("measure").iterrows())
    linked = names[[link["group_component"], link["other_component"]]]
    assert set(linked) == {"default mode", "frontoparietal"} and link["effect"] > 0
    assert names[region["group_component"]] == "default mode" and region["effect"] > 0
    assert np.linalg.norm(region[["x", "y", "z"]].to_numpy(float) - EXTRA_REGION) < 11
