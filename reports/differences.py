"""This module builds the group page's sections on dual regression: connectivity and findings."""

from collections import Counter
from collections.abc import Callable
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, grouped_by
from fmrilica.algorithms.inference.requirements import ALPHA
from fmrilica.algorithms.settings import Progress
from fmrilica.formats.derivatives.common_space import CommonSpace
from fmrilica.formats.derivatives.outputs import DualFiles, component_number
from fmrilica.formats.derivatives.provenance import changed_inputs, input_name, is_current
from fmrilica.formats.derivatives.results import ComparisonResult, GroupResult, RunResult
from fmrilica.formats.derivatives.sidecars import ComparisonSidecar
from fmrilica.reports.pages import records
from fmrilica.reports.pictures import Overlay
from fmrilica.reports.scene import Scene

FINDING_HEIGHT = 150
NEAR_MISSES = 3


def connectivity(group: GroupResult) -> dict[str, Any]:
    """Return the group's mean full and partial correlation matrices, as lists."""
    keys = {"full": "relmat", "partial": "partial"}
    return {kind: group.matrix(key).round(2).tolist() for kind, key in keys.items()}


def subject_maps(
    group: GroupResult, space: CommonSpace, draw: Callable[[Overlay, int], str], progress: Progress
) -> dict[str, list[dict[str, Any]]]:
    """Return one row per component for each subject, with a picture of the subject's map.

    Noise components get no picture, and runs that are out of date are not drawn.
    """
    facts, table = group.summary, group.table("amplitudes")
    assert facts
    rows = {str(subject): records(part) for subject, part in table.groupby("participant_id")}
    runs = [DualFiles(group.files.root, name, group.method) for name in facts["Runs"]]
    changed = changed_inputs(group.files.summary)
    runs = [run for run in runs if input_name("regression", run) not in changed]
    # The group's sources are the given maps, and not those of its runs.
    asked = {name: state for name, state in facts["MadeFrom"].items() if name != "sources"}
    current = [RunResult(run) for run in runs if is_current(run, **asked)]
    subjects = grouped_by(current, lambda result: result.participant)
    is_noise = group.table("metrics")["label"].eq("noise")
    for done, (subject, results) in enumerate(subjects.items(), 1):
        maps = np.mean([space.maps(result) for result in results], axis=0)
        for index in np.flatnonzero(~is_noise).tolist():
            overlay = Overlay.from_regression_map(space.domain.to_frame(maps[index]))
            rows[subject][index]["picture"] = draw(overlay, index)
        progress(done, len(subjects))
    return rows


def comparisons(group: GroupResult, scene: Scene) -> list[dict[str, Any]]:
    """Return the content of the section on each of the group's comparisons."""
    return [_comparison(ComparisonResult(files), scene) for files in group.files.comparisons()]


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
