"""sub-<label>.html, from the derivatives alone."""

import base64
from itertools import combinations
from pathlib import Path
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap.bootica import QUANTILES
from fmrilica.algorithms.parallel import thread_map
from fmrilica.formats import columns, derivatives, outputs
from fmrilica.formats.confounds import DISPLACEMENT
from fmrilica.formats.derivatives import Result
from fmrilica.reports import pictures
from fmrilica.reports.pages import curve, records, write_page
from fmrilica.reports.pictures import Overlay
from fmrilica.reports.scene import Scene, peak_voxel

# Characters of embedded maps. Beyond them the viewer gets pooled voxels.
RUN_BUDGET = 9e6
PAGE_BUDGET = 60e6
CARD_HEIGHT = 200
MAX_COMPARED_CONDITIONS = 8
DIFFERENCE_CUT = 1.5


def write_report(root: Path, subject: str, threads: int = 1) -> None:
    results = [result for result in derivatives.finished(root, subject) if result.fits_the_run]
    if runs := derivatives.by_run(results):
        budget = min(RUN_BUDGET, PAGE_BUDGET / len(runs))
        write_page(
            outputs.subject_report(root, subject),
            "participant.html.j2",
            subject=subject,
            runs=[_run(results, budget, threads) for results in runs],
            meanings=columns.RUN_COLUMNS,
        )


def _run(results: list[Result], budget: float, threads: int) -> dict[str, Any]:
    latest = derivatives.latest(results)
    scene, first = _scene(results, budget), results[0]
    methods = list(thread_map(lambda result: _method(result, scene), results, threads))
    compared = len(results) > 1 and first.has("comparison")
    motion = first.table("motion") if first.has("motion") else None
    return {
        "name": first.name,
        "facts": latest.sidecar,
        "voxel_size": scene.grid.voxel_size.tolist(),
        "warnings": list(dict.fromkeys(w for r in results for w in r.sidecar["Warnings"])),
        "has_anatomy": first.has("anatomy"),
        "is_pooled": scene.is_pooled,
        "methods": methods,
        "cards": _cards(results, methods, scene),
        "outline": pictures.data_uri(scene.on_mean.outlined()),
        "registration": _figure(first, "registration"),
        "comparison": records(first.table("comparison")) if compared else [],
        "agreement": records(first.table("agreement").query("agree")) if compared else [],
        "differences": _differences(results, methods, scene) if compared else [],
        "largest_displacement": None if motion is None else motion[DISPLACEMENT].max(),
        "data": {
            "space": scene.space(),
            "order": latest.sidecar["Order"],
            "motion": None if motion is None else motion.fillna(0).to_dict("list"),
        },
    }


def _scene(results: list[Result], budget: float) -> Scene:
    first, anatomy = results[0], None
    if first.has("anatomy"):
        image = first.image("anatomy")
        anatomy = (image.volume().astype(np.uint8), image.grid.affine)
    count = sum(r.sidecar["NumberOfComponents"] * (1 + r.has("variability")) for r in results)
    mask, sample = first.image("mask"), first.image("components").volume()
    mean = first.image("mean").volume()
    return Scene(mask.grid, mask.volume() > 0, mean, anatomy, budget, sample, count)


def _method(result: Result, scene: Scene) -> dict[str, Any]:
    sidecar, rows = result.sidecar, records(result.table("metrics"))
    n_dummy, mixing = sidecar["DummyScans"], result.mixing
    components, peaks = [], []
    for row, volume, course in zip(
        rows, result.image("components").volumes(), mixing.T, strict=True
    ):
        component = {"metrics": row} | _series(course)
        component |= scene.z_map(_as_thresholded(volume, row))
        if "seed_i" in row:
            component["seed"] = scene.millimetres([row[f"seed_{axis}"] for axis in "ijk"])
        components.append(component)
        peaks.append(peak_voxel(volume))
    if result.has("variability") and result.has("quantiles"):
        bands = result.table("quantiles").to_numpy()[n_dummy:].T
        bands = bands.reshape(len(rows), len(QUANTILES), -1)
        for index, volume in enumerate(result.image("variability").volumes()):
            components[index]["variability"] = scene.std_map(volume, peaks[index])
            components[index]["bands"] = curve(bands[index], mixing[:, index].std())
    return {
        "name": result.method,
        "facts": sidecar,
        "rows": rows,
        "similarity": _figure(result, "similarity"),
        "data": {
            "components": components,
            "start": float(result.times[0]),
            "tr": sidecar["RepetitionTime"],
            "conditions": [
                {"name": name, "events": c["Events"], "response": curve(c["Response"])}
                for name, c in sidecar["Conditions"].items()
            ],
        },
    }


def _as_thresholded(volume: Array, row: dict[str, Any]) -> Overlay:
    if row["threshold_positive"] is None:
        return Overlay.of(volume)
    return Overlay.of(volume, row["threshold_positive"], row["threshold_negative"] is not None)


def _series(course: Array) -> dict[str, Any]:
    power = np.abs(np.fft.rfft(course)[1:]) ** 2
    return {"course": curve(course), "spectrum": curve(power, power.max())}


def _best(method: dict[str, Any], condition: str) -> tuple[int, float]:
    """The component that follows a condition best, and its r."""
    r = np.array([row[columns.TASK_PREFIX + condition] for row in method["rows"]])
    return int(np.abs(r).argmax()), float(r[np.abs(r).argmax()])


def _conditions(methods: list[dict[str, Any]]) -> dict[str, list[int]]:
    """The methods that know each condition."""
    known: dict[str, list[int]] = {}
    for index, method in enumerate(methods):
        for condition in method["facts"]["Conditions"]:
            known.setdefault(condition, []).append(index)
    return known


def _cards(results: list[Result], methods: list[dict[str, Any]], scene: Scene) -> list[Any]:
    """The best component for each condition; without events, the most trustworthy few."""
    picks: list[tuple[str | None, int, int, float | None]] = []
    for condition, known in _conditions(methods).items():
        at = max(known, key=lambda index: abs(_best(methods[index], condition)[1]))
        picks.append((condition, at, *_best(methods[at], condition)))
    if not picks:
        at = max(range(len(methods)), key=lambda index: "reliable" in methods[index]["rows"][0])
        clean = [index for index, row in enumerate(methods[at]["rows"]) if not row["artefact"]]
        picks = [(None, at, index, None) for index in clean[:2]]
    cards = []
    for name, at, index, r in picks:
        volume, row = results[at].image("components").volume(index), methods[at]["rows"][index]
        picture = scene.still(_as_thresholded(volume, row), peak_voxel(volume), CARD_HEIGHT)
        cards.append({"condition": name, "r": r, "row": row, "picture": picture})
    return cards


def _differences(results: list[Result], methods: list[dict[str, Any]], scene: Scene) -> list[Any]:
    """Each method's best task map, and their differences, all through the first one's peak."""
    sections = []
    for condition, known in list(_conditions(methods).items())[:MAX_COMPARED_CONDITIONS]:
        best = []
        for at in known:
            index, r = _best(methods[at], condition)
            volume = results[at].image("components").volume(index) * (-1 if r < 0 else 1)
            best.append((methods[at]["rows"][index]["component"], r, volume))
        peak = peak_voxel(best[0][2])
        maps = [(name, r, scene.still(Overlay.of(volume), peak)) for name, r, volume in best]
        pairs = [
            (a[0], b[0], scene.still(Overlay.of(a[2] - b[2], DIFFERENCE_CUT), peak))
            for a, b in combinations(best, 2)
        ]
        sections.append({"condition": condition, "maps": maps, "pairs": pairs})
    return sections


def _figure(result: Result, key: str) -> str | None:
    if not result.has(key):
        return None
    return f"data:image/png;base64,{base64.b64encode(result.files[key].read_bytes()).decode()}"
