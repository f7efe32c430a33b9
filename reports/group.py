"""This module writes group.html, from the derivatives alone."""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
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
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import columns, inventory, outputs
from fmrilica.formats.derivatives.clusters import GROUP_CUT, group_cut, template_cut
from fmrilica.formats.derivatives.common_space import CommonSpace, common_space_on
from fmrilica.formats.derivatives.outputs import RunFiles, component_number
from fmrilica.formats.derivatives.results import GroupResult, RunResult
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.reports import differences, quality
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.scene import THUMBNAIL_HEIGHT, Scene, canvas_for, scene_for
from fmrilica.reports.drawing.surface_embedding import surface_facts
from fmrilica.reports.gallery import MAX_DETAILED, Drawer, Gallery, Pictures, by_interest
from fmrilica.reports.members import matched_runs
from fmrilica.reports.pages import curve, peaks_by_component, records, write_page

MAPS_BUDGET = 12e6  # the embedded maps of a page may take this many characters
CHARACTERS_PER_CELL = 25  # the numbers on a subject's component take about this much of that budget
GIVEN_PEAK = 10
T_CUT = 4.0
_LEADING_MEASURES = ("replication", "n_subjects", "prevalence", "prevalence_low", "prevalence_high")

Rows = list[dict[str, Any]]
RunDrawer = Callable[[RunResult, Rows], Pictures]  # draws some members of one run


def write_report(root: Path, progress: Progress) -> None:
    """Write the group report, with one section per group and method."""
    groups = inventory.finished_groups(root)
    if not groups:
        quality.write_page_without_groups(root)
        return
    keys = ("matches", "amplitudes")
    counts = [sum(len(group.table(key)) for key in keys if group.has(key)) for group in groups]
    budget = max(MAPS_BUDGET - CHARACTERS_PER_CELL * sum(counts), MAPS_BUDGET / 2)
    sections = [
        _group_section(group, budget / len(groups), gallery, progress)
        for group, gallery in zip(groups, Gallery.for_groups(counts), strict=True)
    ]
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
    group: GroupResult, budget: float, gallery: Gallery, progress: Progress
) -> dict[str, Any]:
    metrics, peaks = _shown_measures(group), peaks_by_component(group)
    data = _regressed_members(group) if group.is_given else _matched_members(group, progress)
    data["components"] = [
        {"metrics": row, "peaks": peaks.get(row["group_component"], [])} for row in records(metrics)
    ]
    networks = group.summary
    warnings = [*group.sidecar["Warnings"], *(networks["Warnings"] if networks else [])]
    if data["components"]:
        _add_pictures(group, data, budget, gallery, progress)
    if n_stale := data.get("review", {}).get("nStale"):
        warnings.append(
            f"{counted(n_stale, 'run was', 'runs were')} removed or analysed again since the "
            "matching, so some maps are not shown. Run the group level again."
        )
    comparisons = data.get("comparisons", [])
    data["comparisons"] = [differences.for_script(comparison) for comparison in comparisons]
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
        "comparisons": comparisons,
        "n_detailed": min(len(data["subjects"]), MAX_DETAILED),
        "data": data,
    }


def _unshown_surface(group: GroupResult) -> dict[str, Any] | None:
    """Describe the surface of a group of which no map was drawn. Return None for volumes."""
    if group.has("underlay") and isinstance(grid := group.image("underlay").grid, Grayordinates):
        if meshes := standard_meshes(entities.parse(group.name).get("space"), grid):
            return surface_facts(SurfaceDomain(grid, np.ones(grid.shape, bool), meshes))
        return {"Parts": [*grid.n_vertices, *([SUBCORTEX] if grid.volume else [])], "Templates": []}
    return None


def _matched_members(group: GroupResult, progress: Progress) -> dict[str, Any]:
    """Return the page's data on the subjects and their matched components."""
    subjects = records(group.table("subjects").round(3))
    data = {"subjects": subjects} | matched_runs(group, _ranked_matches(group), progress)
    if group.has("probability"):
        table = group.table("probability").set_index("participant_id").round(2)
        table = table[table.index.isin(by_interest(subjects)[:MAX_DETAILED])]
        data["probability"] = dict(zip(table.index, table.to_numpy().tolist(), strict=True))
    return data


def _ranked_matches(group: GroupResult) -> pd.DataFrame:
    """Return the matches, with the member that is most like the group's first."""
    return group.table("matches").sort_values("similarity", ascending=False, kind="stable")


def _regressed_members(group: GroupResult) -> dict[str, Any]:
    """Return the subjects of given maps. Each has its own version of every map."""
    by_subject = group.table("amplitudes").groupby("participant_id", sort=False)["map_r"]
    subjects = by_subject.mean().round(3).rename("typicality").reset_index()
    return {"givenPeak": GIVEN_PEAK, "subjects": records(subjects)}


def _add_pictures(
    group: GroupResult, data: dict[str, Any], budget: float, gallery: Gallery, progress: Progress
) -> None:
    """Add the pictures of the components, and those of the subjects that fit, to ``data``."""
    subjects, height = gallery.candidates(data["subjects"]), gallery.height
    drawers: dict[str, Drawer] = {}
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
            detailed = by_interest(data["subjects"])[: None if group.is_given else MAX_DETAILED]
            data["connectivity"] = differences.connectivity(group)
            data["subjectValues"] = differences.subject_values(group, detailed)
            data["comparisons"] = differences.comparisons(group, scene)
            drawers["dual"] = differences.subject_map_drawer(group, subjects, space, still)
    if not group.is_given:
        drawers["matched"] = _member_drawer(group, data["runs"], subjects, draw)
    data["pictures"] = gallery.fill(subjects, drawers, progress)


def _shown_measures(group: GroupResult) -> pd.DataFrame:
    """Return the metrics to show. The first release's p values are invalid, and are left out."""
    metrics = group.table("metrics")
    if group.sidecar["Test"] == "rotation":
        return metrics.drop(columns="p_value")
    leading = [name for name in _LEADING_MEASURES if name in metrics]
    return metrics[list(dict.fromkeys(["group_component", *leading, *metrics]))]


def _member_drawer(group: GroupResult, runs: Rows, subjects: list[str], draw: RunDrawer) -> Drawer:
    """Return a function that draws the best members of one of ``subjects``.

    Runs that have changed since the matching are not drawn.
    """
    best = _ranked_matches(group).drop_duplicates(["group_component", "participant_id"])
    current = [run["name"] for run in runs if run["identity"]]
    best = best[best["participant_id"].isin(subjects) & best["source"].isin(current)]
    by_subject = grouped_by(records(best), lambda row: row["participant_id"])

    def draw_subject(subject: str) -> Pictures:
        drawn: Pictures = {}
        for source, members in grouped_by(
            by_subject.get(subject, []), itemgetter("source")
        ).items():
            if (run := RunFiles(group.files.root, source, group.method)).is_whole:
                own = draw(RunResult(run), members)
                drawn |= {number: own[number] | {"source": source} for number in own}
        return drawn

    return draw_subject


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
) -> Pictures:
    """Draw the spatial map of each of one run's ``members``."""
    maps, drawn = space.maps(result), {}
    for member in members:
        number = component_number(member["group_component"])
        values = maps[component_number(member["component"])] * member["sign"]
        overlay = Overlay.from_z_map(space.domain.to_frame(values), GROUP_CUT)
        drawn[number] = {"picture": still(overlay, number)}
    return drawn


def _add_courses(group: GroupResult, data: dict[str, Any], height: int) -> RunDrawer:
    """Add the group's time courses to ``data``, and return a function that draws members.

    Runs that were matched in time have no common space. Each member is therefore drawn on its own
    grid, through its own peak.
    """
    courses = group.table("courses")
    data["times"] = times = courses.pop("time").tolist()
    for component, (_, course) in zip(data["components"], courses.items(), strict=True):
        component["course"] = curve(course, course.std())

    def draw(result: RunResult, members: Rows) -> Pictures:
        image, mixing = result.image("components"), result.mixing
        domain: AnyDomain
        if isinstance(image.grid, Grayordinates):
            if not result.fits_the_run:  # the meshes beside it are those of a newer input
                return {}
            domain = result.image("mask").as_domain()
            data["surface"] = surface_facts(domain)
        else:
            domain = VolumeDomain(image.grid, image.volume() != 0)
        canvas = canvas_for(domain, result.image("mean").volume(), result.sides_known)
        drawn: Pictures = {}
        for member in members:
            index = component_number(member["component"])
            volume = image.volume(index)
            still = canvas.through(canvas.peak(volume), Overlay.from_z_map(volume), height)
            course = np.interp(times, result.times, mixing[:, index])
            drawn[component_number(member["group_component"])] = {
                "picture": pictures.data_uri(still),
                "course": curve(course * member["sign"]),
            }
        return drawn

    return draw
