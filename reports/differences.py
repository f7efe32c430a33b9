"""This module builds the group page's sections on dual regression: connectivity and findings."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, grouped_by
from fmrilica.algorithms.inference.requirements import ALPHA
from fmrilica.formats.derivatives.common_space import CommonSpace
from fmrilica.formats.derivatives.outputs import DualFiles, component_number
from fmrilica.formats.derivatives.provenance import changed_inputs, input_name, is_current
from fmrilica.formats.derivatives.results import ComparisonResult, GroupResult, RunResult
from fmrilica.formats.derivatives.sidecars import ComparisonSidecar
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.scene import Scene
from fmrilica.reports.gallery import Drawer, Pictures
from fmrilica.reports.pages import records

FINDING_HEIGHT = 150
NEAR_MISSES = 3
MAX_PLOTTED = 1000  # the plot of a finding has a dot or a line for at most this many subjects


def connectivity(group: GroupResult) -> dict[str, Any]:
    """Return the group's mean full and partial correlation matrices, as lists."""
    keys = {"full": "relmat", "partial": "partial"}
    return {kind: group.matrix(key).round(2).tolist() for kind, key in keys.items()}


def subject_values(group: GroupResult, subjects: list[str]) -> dict[str, dict[str, Any]]:
    """Return, for each of ``subjects``, its number of runs and two measures of each component."""
    table = group.table("amplitudes")
    table = table[table["participant_id"].isin(subjects)].round({"map_r": 2})
    return {
        subject: {
            "n_runs": rows[0]["n_runs"],
            "amplitude": [row["amplitude"] and float(f"{row['amplitude']:.2g}") for row in rows],
            "map_r": [row["map_r"] for row in rows],
        }
        for subject, rows in grouped_by(records(table), lambda row: row["participant_id"]).items()
    }


def subject_map_drawer(
    group: GroupResult, subjects: list[str], space: CommonSpace, draw: Callable[[Overlay, int], str]
) -> Drawer:
    """Return a function that draws the dual regression maps of one of ``subjects``.

    Noise components get no picture, and runs that are out of date are not drawn.
    """
    facts, wanted = group.summary, set(subjects)
    assert facts
    runs = [DualFiles(group.files.root, name, group.method) for name in facts["Runs"]]
    runs = [run for run in runs if RunResult(run).participant in wanted]
    inputs = {input_name("regression", run) for run in runs} & facts["MadeFrom"].keys()
    changed = set(changed_inputs(group.files.summary, inputs))
    runs = [run for run in runs if input_name("regression", run) not in changed]
    by_subject = grouped_by(runs, lambda run: RunResult(run).participant)
    # The group's sources are the given maps, and not those of its runs.
    asked = {name: state for name, state in facts["MadeFrom"].items() if name != "sources"}
    signal = np.flatnonzero(~group.table("metrics")["label"].eq("noise")).tolist()

    def draw_subject(subject: str) -> Pictures:
        current = [run for run in by_subject.get(subject, []) if is_current(run, **asked)]
        if not current:
            return {}
        maps = np.mean([space.maps(RunResult(run)) for run in current], axis=0)
        overlays = (Overlay.from_regression_map(space.domain.to_frame(maps[i])) for i in signal)
        return {i: {"picture": draw(own, i)} for i, own in zip(signal, overlays, strict=True)}

    return draw_subject


def comparisons(group: GroupResult, scene: Scene) -> list[dict[str, Any]]:
    """Return the content of the section on each of the group's comparisons."""
    return [_comparison(ComparisonResult(files), scene) for files in group.files.comparisons()]


def for_script(comparison: dict[str, Any]) -> dict[str, Any]:
    """Return the part of a comparison that the page's script draws."""
    facts = {key: comparison["facts"][key] for key in ("Factors", "Observations", "NoiseLabels")}
    return {"facts": facts | {"stride": comparison["stride"]}, "findings": comparison["findings"]}


def _comparison(result: ComparisonResult, scene: Scene) -> dict[str, Any]:
    facts, tests = result.sidecar.copy(), result.table("tests")
    values = facts.pop("FindingValues")
    findings = tests[tests["p_all_measures"] <= ALPHA]
    others = tests[len(findings) :]
    shown = records(findings[: len(values)])
    for finding, observed in zip(shown, values, strict=False):
        finding["values"] = observed
        if finding["measure"] == "map":
            finding["picture"] = _draw_cluster(result, finding, scene)
    return {
        "facts": facts,
        "file": result.files["tests"].name,
        "findings": shown,
        "n_findings": len(findings),
        "stride": math.ceil(len(facts["Subjects"]) / MAX_PLOTTED),
        "is_check": result.is_check,
        "group_sizes": _group_sizes(facts),
        "measures": list(dict.fromkeys(sorted(tests["measure"]))),
        "nearest": records(others[:NEAR_MISSES]),
        "n_within_measure": int((others["p_corrected"] <= ALPHA).sum()),
    }


def _group_sizes(facts: ComparisonSidecar) -> list[tuple[str, int]]:
    """Count the subjects at each level of the between-subject factors."""
    sizes = []
    for factor in (factor for factor in facts["Factors"] if not factor["Within"]):
        members = set(zip(facts["Observations"], factor["Values"], strict=True))
        counts = Counter(value for _, value in members)
        sizes += [(name, counts[name]) for name in factor["Groups"]]
    return sizes


def _draw_cluster(result: ComparisonResult, finding: dict[str, Any], scene: Scene) -> str:
    """Draw the significant points of a t map, with any slices through the position of a finding."""
    index = component_number(finding["group_component"])
    t, p = (result.image(key).volume(index) for key in ("t_maps", "p_maps"))
    shown: Array = np.where(p <= ALPHA, t, 0)
    cut = np.abs(shown[shown != 0]).min(initial=abs(finding["t"])) / 2  # places the outline
    focus = scene.focus_on(finding, shown)
    return scene.still(Overlay(shown, cut, float(np.abs(shown).max())), focus, FINDING_HEIGHT)
