"""This module builds the sections of a run's page that show each condition's best component."""

from collections.abc import Collection
from itertools import combinations
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.measures.task import top_voxels
from fmrilica.algorithms.measures.task_model import TASK_PREFIX, TOGETHER_R
from fmrilica.formats.derivatives.outputs import component_number
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.scene import Scene

CARD_HEIGHT = 200
GLM_HEIGHT = 150
MAX_COMPARED_CONDITIONS = 8
DIFFERENCE_CUT = 1.5


def _best(rows: list[dict[str, Any]], column: str) -> tuple[int, float]:
    """Return the index of the component with the strongest r in a column, and that r."""
    r = np.array([row[column] for row in rows])
    return int(np.abs(r).argmax()), float(r[np.abs(r).argmax()])


def has_joint_fit(rows: list[dict[str, Any]], conditions: Collection[str]) -> bool:
    """Return True if several conditions were also fitted together. Older results lack that fit."""
    return len(conditions) > 1 and rows[0].get(TOGETHER_R) is not None


def featured(rows: list[dict[str, Any]], conditions: Collection[str]) -> set[int]:
    """Return the components of one method whose maps this module may show."""
    columns = [TASK_PREFIX + name for name in conditions]
    columns += [TOGETHER_R] if has_joint_fit(rows, conditions) else []
    return {_best(rows, column)[0] for column in columns} or set(_leading_signal(rows))


def _leading_signal(rows: list[dict[str, Any]]) -> list[int]:
    """Return the indices of the first two components that are labelled signal."""
    return [index for index, row in enumerate(rows) if row["label"] == "signal"][:2]


def _methods_by_condition(methods: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """Return, for each condition, the methods that were compared with it."""
    names = dict.fromkeys(name for method in methods for name in method["facts"]["Conditions"])
    return {name: [m for m in methods if name in m["facts"]["Conditions"]] for name in names}


def cards(methods: list[dict[str, Any]], scene: Scene) -> list[Any]:
    """Draw the best component for all conditions together, and the best one for each.

    Without events, the first two signal components are drawn.
    """
    shown = []
    if joint := [m for m in methods if has_joint_fit(m["rows"], m["facts"]["Conditions"])]:
        card = _best_card(joint, TOGETHER_R, scene)
        shown.append(card | {"together": True, "p": card["row"]["all_conditions_p"]})
    for condition, candidates in _methods_by_condition(methods).items():
        row = (card := _best_card(candidates, TASK_PREFIX + condition, scene))["row"]
        p = row.get("task_p") if condition == row["task_condition"] else None
        shown.append(card | {"condition": condition, "p": p})
    method = max(methods, key=lambda method: "reliable" in method["rows"][0])
    return shown or [_card(method, index, scene) for index in _leading_signal(method["rows"])]


def _best_card(methods: list[dict[str, Any]], column: str, scene: Scene) -> dict[str, Any]:
    """Return the card of the component, of any method, that has the strongest r in a column."""
    best = [(method, *_best(method["rows"], column)) for method in methods]
    method, index, r = max(best, key=lambda pick: abs(pick[2]))
    return _card(method, index, scene) | {"r": r}


def _card(method: dict[str, Any], index: int, scene: Scene) -> dict[str, Any]:
    volume, row = method["featured"][index], method["rows"][index]
    picture = scene.still(Overlay.as_thresholded(volume, row), scene.peak(volume), CARD_HEIGHT)
    return {"row": row, "picture": picture, "together": False, "condition": None, "r": None}


def followers(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Return the rows of all components that follow the task, with the best fit first."""
    following = [row for row in rows if row.get("follows_task")]
    return sorted(following, key=lambda row: -max(row["task_r"], abs(row[TOGETHER_R] or 0)))


def differences(methods: list[dict[str, Any]], scene: Scene) -> list[Any]:
    """Draw each method's best task map and their differences, through the first map's peak."""
    sections = []
    for condition, candidates in list(_methods_by_condition(methods).items())[
        :MAX_COMPARED_CONDITIONS
    ]:
        best = []
        for method in candidates:
            index, r = _best(method["rows"], TASK_PREFIX + condition)
            volume = method["featured"][index] * (-1 if r < 0 else 1)
            best.append((method["rows"][index]["component"], r, volume))
        peak = scene.peak(best[0][2])
        maps = [(name, r, scene.still(Overlay.from_z_map(z), peak)) for name, r, z in best]
        pairs = [
            (a[0], b[0], scene.still(Overlay.from_z_map(a[2] - b[2], DIFFERENCE_CUT), peak))
            for a, b in combinations(best, 2)
        ]
        sections.append({"condition": condition, "maps": maps, "pairs": pairs})
    return sections


def beside_glm(run: RunResult, methods: list[dict[str, Any]], scene: Scene) -> list[Any]:
    """Draw each condition's general linear model (GLM) map beside its best component."""
    if not run.has("glm_overlap"):
        return []
    maps, shown = {method["name"]: method["featured"] for method in methods}, []
    rows, t_maps = run.table("glm_overlap").to_numpy(), run.image("glm").volumes()
    for (condition, component, r, dice), t in zip(rows, t_maps, strict=False):
        if (method := component.partition("_")[0]) not in maps:  # its files have been deleted
            continue
        volume = maps[method][component_number(component)]
        facts = {"condition": condition, "component": component, "r": r, "dice": dice}
        shown.append(facts | _overlap(-volume if r < 0 else volume, t, scene))
    return shown


def _overlap(component: Array, glm: Array, scene: Scene) -> dict[str, Any]:
    """Draw the strongest points of a component, those of the GLM, and their overlap."""
    mask = scene.domain.mask
    in_component, in_glm = np.zeros((2, *mask.shape), bool)
    in_component[mask], in_glm[mask] = top_voxels(component[mask]), top_voxels(glm[mask])
    codes = np.select([in_component & in_glm, in_component, in_glm], [3.0, 1.0, -1.0])
    component_cut, glm_cut = component[mask & ~in_component].max(), glm[mask & ~in_glm].max()
    overlays = {
        "component_picture": Overlay.from_z_map(component, component_cut, False),
        "glm_picture": Overlay.from_z_map(glm, glm_cut, False),
        "overlap_picture": Overlay(codes, 0.5, 3.0),
    }
    peak = scene.peak(glm)
    return {name: scene.still(overlay, peak, GLM_HEIGHT) for name, overlay in overlays.items()}
