"""group.html, from the derivatives alone."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.settings import Progress
from fmrilica.formats import columns, derivatives, outputs
from fmrilica.formats.common_space import CommonSpace
from fmrilica.formats.derivatives import Result
from fmrilica.formats.outputs import RunFiles
from fmrilica.reports import pictures
from fmrilica.reports.pages import curve, records, write_page
from fmrilica.reports.pictures import Canvas, Overlay
from fmrilica.reports.scene import THUMBNAIL_HEIGHT, Scene, peak_voxel

MAPS_BUDGET = 12e6  # characters
# Members' pictures shrink as their number grows, so that together they stay near this many pixels.
MEMBER_PIXELS = 7e7
MIN_HEIGHT = 36
MEAN_CUT = 2.0
T_CUT = 4.0
_LEADING_MEASURES = ("replication", "n_subjects", "prevalence", "prevalence_low", "prevalence_high")

Rows = list[dict[str, Any]]
MemberDrawer = Callable[[Result, Rows], None]


def write_report(root: Path, progress: Progress) -> None:
    groups = derivatives.finished_groups(root)
    n_cells = sum(int(group.table("metrics")["n_subjects"].sum()) for group in groups)
    height = int(
        np.clip(np.sqrt(MEMBER_PIXELS / 3 / max(n_cells, 1)), MIN_HEIGHT, THUMBNAIL_HEIGHT)
    )
    write_page(
        root / outputs.GROUP_REPORT,
        "group.html.j2",
        groups=[_group(group, MAPS_BUDGET / len(groups), height, progress) for group in groups],
        meanings=columns.GROUP_COLUMNS,
    )


def _group(group: Result, budget: float, height: int, progress: Progress) -> dict[str, Any]:
    subjects, matches = records(group.table("subjects")), group.table("matches")
    data: dict[str, Any] = {"subjects": subjects, "members": _best_members(matches)}
    metrics = _shown_measures(group)
    data["components"] = [{"metrics": row} for row in records(metrics)]
    if group.has("probability"):
        table = group.table("probability").set_index("participant_id")
        data["probability"] = dict(
            zip(table.index, table.round(2).to_numpy().tolist(), strict=True)
        )
    warnings = list(group.sidecar["Warnings"])
    if data["components"]:
        add = _add_courses if group.has("courses") else _add_maps
        if stale := _draw_members(
            group, data["members"], add(group, data, budget, height), progress
        ):
            warnings.append(
                f"{stale} run(s) are gone or were analysed again since the matching, so their "
                "maps are not shown. Run the group level again."
            )
    return {
        "name": group.name,
        "method": group.method,
        "facts": group.sidecar,
        "replication": metrics["replication"].median() if "replication" in metrics else None,
        "n_noise": int(metrics["label"].eq("noise").sum()) if "label" in metrics else None,
        "warnings": warnings,
        "atypical": [subject for subject in subjects if subject["atypical"]],
        "data": data,
    }


def _shown_measures(group: Result) -> pd.DataFrame:
    """The p values of the first release's test are not shown: they cannot be believed."""
    metrics = group.table("metrics")
    if group.sidecar["Test"] == "rotation":
        return metrics.drop(columns="p_value")
    return metrics[list(dict.fromkeys(["group_component", *_LEADING_MEASURES, *metrics]))]


def _draw_members(
    group: Result, members: Rows, draw_members: MemberDrawer, progress: Progress
) -> int:
    """Add their pictures to ``members``, and count the runs that no longer are what matched."""
    by_source: dict[str, Rows] = {}
    for member in members:
        by_source.setdefault(member["source"], []).append(member)
    stale = 0
    for done, (source, own) in enumerate(by_source.items(), 1):
        run = RunFiles(group.files.root, source, group.method)
        matched = group.sidecar["Fingerprints"][source]
        if derivatives.is_whole(run) and Result(run).fingerprint == matched:
            draw_members(Result(run), own)
        else:
            stale += 1
        progress(done, len(by_source))
    return stale


def _best_members(matches: pd.DataFrame) -> Rows:
    """One a subject and group component: that of the run which is most like the template."""
    cells = ["group_component", "participant_id"]
    matches = matches.assign(n_runs=matches.groupby(cells)["source"].transform("size"))
    best = matches.sort_values("similarity", ascending=False, kind="stable").drop_duplicates(cells)
    return records(best.drop(columns=["session", "run"]))


def _number(name: str) -> int:
    return int(name.rpartition("_")[2])


def _add_maps(group: Result, data: dict[str, Any], budget: float, height: int) -> MemberDrawer:
    image, components = group.image("components"), data["components"]
    mask = np.any([volume != 0 for volume in image.volumes()], axis=0)
    underlay = group.image("underlay").volume()
    scene = Scene(image.grid, mask, underlay, None, budget, image.volume(), 2 * len(components))
    data["space"], peaks = scene.space(), []
    volumes = zip(components, image.volumes(), group.image("t_maps").volumes(), strict=True)
    for component, mean, t in volumes:
        cut = min(MEAN_CUT, mean.max() / 2)  # weak members average to less than 2
        component |= scene.z_map(Overlay.of(mean, cut)) | {"t": scene.layer(Overlay.of(t, T_CUT))}
        peaks.append(peak_voxel(mean))
    space = CommonSpace(image.grid, mask, group.sidecar["Alignment"] == "registration")

    def draw(result: Result, members: Rows) -> None:
        maps = space.maps(result)
        for member in members:
            volume = space.volume(maps[_number(member["component"])] * member["sign"])
            peak = peaks[_number(member["group_component"])]
            member["picture"] = scene.still(Overlay.of(volume, MEAN_CUT), peak, height)

    return draw


def _add_courses(group: Result, data: dict[str, Any], budget: float, height: int) -> MemberDrawer:
    """There is no common space, so a member is shown on its own grid, at its own peak."""
    courses = group.table("courses")
    data["times"] = times = courses.pop("time").tolist()
    for component, (_, course) in zip(data["components"], courses.items(), strict=True):
        component["course"] = curve(course, course.std())

    def draw(result: Result, members: Rows) -> None:
        image, mixing = result.image("components"), result.mixing
        grey, mask = pictures.grey_levels(result.image("mean").volume()), image.volume() != 0
        canvas = Canvas(grey, image.grid.affine, mask, image.grid)
        for member in members:
            volume = image.volume(_number(member["component"]))
            overlay = Overlay.of(volume)
            member["picture"] = pictures.data_uri(
                canvas.through(peak_voxel(volume), overlay, height)
            )
            course = (
                np.interp(times, result.times, mixing[:, _number(member["component"])])
                * member["sign"]
            )
            member["course"] = curve(course)

    return draw
