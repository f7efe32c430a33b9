"""This module writes group.html, from the derivatives alone."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import grouped_by
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.surface_parts import SUBCORTEX
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.settings import Progress
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import columns, inventory, outputs
from fmrilica.formats.derivatives.clusters import GROUP_CUT, group_cut, template_cut
from fmrilica.formats.derivatives.common_space import CommonSpace, common_space_on
from fmrilica.formats.derivatives.outputs import RunFiles, component_number
from fmrilica.formats.derivatives.provenance import changed_inputs, input_name
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.reports import differences, pictures, quality
from fmrilica.reports.pages import curve, peaks_by_component, records, write_page
from fmrilica.reports.pictures import Overlay
from fmrilica.reports.scene import THUMBNAIL_HEIGHT, Scene, canvas_for, scene_for
from fmrilica.reports.surface_embedding import surface_facts

MAPS_BUDGET = 12e6  # the embedded maps of a page may take this many characters
# Members' pictures shrink as their number grows, so that together they stay near this many pixels.
MEMBER_PIXELS = 7e7
MIN_HEIGHT = 36
GIVEN_PEAK = 10
T_CUT = 4.0
_LEADING_MEASURES = ("replication", "n_subjects", "prevalence", "prevalence_low", "prevalence_high")

Rows = list[dict[str, Any]]
MemberDrawer = Callable[[RunResult, Rows], None]


def write_report(root: Path, progress: Progress) -> None:
    """Write the group report, with one section per group and method."""
    groups = inventory.finished_groups(root)
    if not groups:
        quality.write_page_without_groups(root)
        return
    keys = ("matches", "amplitudes")
    n_pictures = sum(len(group.table(key)) for group in groups for key in keys if group.has(key))
    ideal_height = np.sqrt(MEMBER_PIXELS / 3 / max(n_pictures, 1))
    height = int(np.clip(ideal_height, MIN_HEIGHT, THUMBNAIL_HEIGHT))
    budget = MAPS_BUDGET / max(len(groups), 1)
    sections = [_group_section(group, budget, height, progress) for group in groups]
    sections.sort(key=_importance)
    path = root / outputs.GROUP_REPORT
    checks = quality.section(root, groups)
    write_page(
        path, "group.html.j2", groups=sections, meanings=columns.GROUP_COLUMNS, quality=checks
    )


def _importance(section: dict[str, Any]) -> tuple[bool, ...]:
    """Return a sort key that puts findings first, then their checks, then dual regressions."""
    comparisons = section["comparisons"]
    return all(row["is_check"] for row in comparisons), not comparisons, not section["networks"]


def _group_section(
    group: GroupResult, budget: float, height: int, progress: Progress
) -> dict[str, Any]:
    metrics, peaks = _shown_measures(group), peaks_by_component(group)
    data = _regressed_members(group) if group.is_given else _matched_members(group)
    data["components"] = [
        {"metrics": row, "peaks": peaks.get(row["group_component"], [])} for row in records(metrics)
    ]
    networks = group.summary
    warnings = [*group.sidecar["Warnings"], *(networks["Warnings"] if networks else [])]
    if data["components"]:
        warnings += _add_pictures(group, data, budget, height, progress)
    return {
        "name": group.name,
        "method": group.method,
        "facts": group.sidecar,
        "replication": metrics["replication"].median() if "replication" in metrics else None,
        "n_noise": int(metrics["label"].eq("noise").sum()) if "label" in metrics else None,
        "warnings": list(dict.fromkeys(warnings)),
        "notes": list(dict.fromkeys([*group.sidecar["Notes"], *(networks or {}).get("Notes", [])])),
        "atypical": [subject for subject in data["subjects"] if subject.get("atypical")],
        "networks": networks,
        "surface": data.pop("surface", None) or _unshown_surface(group),
        "meshes": data.pop("meshes", {}),
        "comparisons": data.get("comparisons", []),
        "data": data,
    }


def _unshown_surface(group: GroupResult) -> dict[str, Any] | None:
    """Describe the surface of a group of which no map was drawn. Return None for volumes."""
    if group.has("underlay") and isinstance(grid := group.image("underlay").grid, Grayordinates):
        if meshes := standard_meshes(entities.parse(group.name).get("space"), grid):
            return surface_facts(SurfaceDomain(grid, np.ones(grid.shape, bool), meshes))
        return {"Parts": [*grid.n_vertices, *([SUBCORTEX] if grid.volume else [])], "Templates": []}
    return None


def _matched_members(group: GroupResult) -> dict[str, Any]:
    """Return the page's data on the subjects and their matched components."""
    members = _best_members(group.table("matches"))
    data: dict[str, Any] = {"subjects": records(group.table("subjects")), "members": members}
    if group.has("probability"):
        table = group.table("probability").set_index("participant_id").round(2)
        data["probability"] = dict(zip(table.index, table.to_numpy().tolist(), strict=True))
    return data


def _regressed_members(group: GroupResult) -> dict[str, Any]:
    """Return the same data for given maps, of which every subject has its own version."""
    members = group.table("amplitudes").rename(columns={"map_r": "similarity"})
    means = members.groupby("participant_id", sort=False)["similarity"].mean()
    subjects = means.rename("typicality").reset_index()
    return {"givenPeak": GIVEN_PEAK, "subjects": records(subjects), "members": records(members)}


def _add_pictures(
    group: GroupResult, data: dict[str, Any], budget: float, height: int, progress: Progress
) -> list[str]:
    """Add the pictures of the components and their members to ``data``, and return warnings."""
    if group.has("courses"):
        draw = _add_courses(group, data, height)
    else:
        space, scene = _add_maps(group, data, budget)
        peaks = [scene.peak(mean) for mean in group.image("components").volumes()]

        if scene.surface and height < THUMBNAIL_HEIGHT:  # its pictures have twice the pixels
            height = round(height / np.sqrt(2))

        def still(overlay: Overlay, component: int) -> str:
            return scene.still(overlay, peaks[component], height)

        draw = partial(_draw_maps, space, still)
        if group.summary:
            data["connectivity"] = differences.connectivity(group)
            data["subjectMaps"] = differences.subject_maps(group, space, still, progress)
            data["comparisons"] = differences.comparisons(group, scene)
    if group.is_given or not (n_stale := _draw_members(group, data["members"], draw, progress)):
        return []
    return [
        f"{n_stale} run(s) are gone or were analysed again since the matching, so their maps are "
        "not shown. Run the group level again."
    ]


def _shown_measures(group: GroupResult) -> pd.DataFrame:
    """Return the metrics to show. The first release's p values are invalid, and are left out."""
    metrics = group.table("metrics")
    if group.sidecar["Test"] == "rotation":
        return metrics.drop(columns="p_value")
    leading = [name for name in _LEADING_MEASURES if name in metrics]
    return metrics[list(dict.fromkeys(["group_component", *leading, *metrics]))]


def _draw_members(
    group: GroupResult, members: Rows, draw_members: MemberDrawer, progress: Progress
) -> int:
    """Add pictures to ``members``, and count the runs that have changed since the matching."""
    by_source, changed = grouped_by(members, lambda row: row["source"]), changed_inputs(group.files)
    runs = [RunFiles(group.files.root, source, group.method) for source in by_source]
    current = [run for run in runs if input_name("components", run) not in changed]
    for done, run in enumerate(current, 1):
        draw_members(RunResult(run), by_source[run.name])
        progress(done, len(current))
    return len(runs) - len(current)


def _best_members(matches: pd.DataFrame) -> Rows:
    """Return, per subject and group component, the member that is most like the group's."""
    cells = ["group_component", "participant_id"]
    matches = matches.assign(n_runs=matches.groupby(cells)["source"].transform("size"))
    best = matches.sort_values("similarity", ascending=False, kind="stable").drop_duplicates(cells)
    return records(best.drop(columns=["session", "run"]))


def _add_maps(group: GroupResult, data: dict[str, Any], budget: float) -> tuple[CommonSpace, Scene]:
    """Add the group's maps to ``data``, and return the space and scene that they are drawn in."""
    image, components = group.image("components"), data["components"]
    domain = group.image("mean_maps" if group.is_given else "components").support()
    underlay, count = group.image("underlay").volume(), 2 * len(components)
    scene = scene_for(domain, underlay, None, budget, image.volume(), count, group.sides_known)
    data |= {"space": scene.space, "surface": scene.surface, "meshes": scene.meshes}
    for component, mean in zip(components, image.volumes(), strict=True):
        if group.is_given:  # its units are unknown, so scale it to the z range of the viewer
            mean = mean * GIVEN_PEAK / max(np.abs(mean).max(), 1e-20)
        cut = template_cut(mean) if group.is_given else group_cut(mean)
        component |= scene.z_map(Overlay.from_z_map(mean, cut))
    if group.has("t_maps"):
        for component, t in zip(components, group.image("t_maps").volumes(), strict=True):
            component["t"] = scene.layer(Overlay.from_z_map(t, T_CUT))
    return common_space_on(domain, group.sidecar["Alignment"] == "registration"), scene


def _draw_maps(
    space: CommonSpace, still: Callable[[Overlay, int], str], result: RunResult, members: Rows
) -> None:
    """Add a picture of its spatial map to each of one run's ``members``."""
    maps = space.maps(result)
    for member in members:
        values = maps[component_number(member["component"])] * member["sign"]
        overlay = Overlay.from_z_map(space.domain.to_frame(values), GROUP_CUT)
        member["picture"] = still(overlay, component_number(member["group_component"]))


def _add_courses(group: GroupResult, data: dict[str, Any], height: int) -> MemberDrawer:
    """Add the group's time courses to ``data``, and return a function that draws members.

    Runs that were matched in time have no common space. Each member is therefore drawn on its own
    grid, through its own peak.
    """
    courses = group.table("courses")
    data["times"] = times = courses.pop("time").tolist()
    for component, (_, course) in zip(data["components"], courses.items(), strict=True):
        component["course"] = curve(course, course.std())

    def draw(result: RunResult, members: Rows) -> None:
        image, mixing = result.image("components"), result.mixing
        domain: AnyDomain
        if isinstance(image.grid, Grayordinates):
            if not result.fits_the_run:  # the meshes beside it are those of a newer input
                return
            domain = result.image("mask").as_domain()
            data["surface"] = surface_facts(domain)
        else:
            domain = VolumeDomain(image.grid, image.volume() != 0)
        canvas = canvas_for(domain, result.image("mean").volume(), result.sides_known)
        for member in members:
            index = component_number(member["component"])
            volume = image.volume(index)
            still = canvas.through(canvas.peak(volume), Overlay.from_z_map(volume), height)
            member["picture"] = pictures.data_uri(still)
            course = np.interp(times, result.times, mixing[:, index])
            member["course"] = curve(course * member["sign"])

    return draw
