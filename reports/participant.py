"""This module writes sub-<label>.html, from the derivatives alone."""

import base64
from pathlib import Path
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap.variability import QUANTILES
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.parallel import thread_map
from fmrilica.formats.bids.confounds import DISPLACEMENT
from fmrilica.formats.derivatives import columns, inventory, outputs
from fmrilica.formats.derivatives.labelling import labels, signatures
from fmrilica.formats.derivatives.left_out import left_out_volumes
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.io.images import Image
from fmrilica.reports import task
from fmrilica.reports.cleaning import cleaning_section
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.scene import Scene, scene_for
from fmrilica.reports.pages import curve, packed_curves, peaks_by_component, records, write_page
from fmrilica.reports.regressions import regression_sections

# The embedded maps may take this many characters. Larger ones are downsampled for the viewer.
RUN_BUDGET = 9e6
PAGE_BUDGET = 60e6
# A surface run's page must stay under 15 MB with its meshes. So its time courses count too.
SURFACE_BUDGET, MIN_SURFACE_BUDGET = 8e6, 1.5e6
CHARACTERS_PER_NUMBER, CHARACTERS_PER_BYTE = 5.5, 4 / 3


def write_report(root: Path, subject: str, threads: int = 1) -> None:
    """Write a subject's report, if it has any decomposition or dual regression to show."""
    results = [result for result in inventory.finished(root, subject) if result.fits_the_run]
    runs, regressions = inventory.by_run(results), regression_sections(root, subject)
    if runs or regressions:
        budget = min(RUN_BUDGET, PAGE_BUDGET / max(len(runs), 1))
        write_page(
            outputs.subject_report(root, subject),
            "participant.html.j2" if runs else "regressed.html.j2",
            subject=subject,
            runs=[_run_section(results, budget, threads) for results in runs],
            regressions=regressions,
            meanings=columns.RUN_COLUMNS,
        )


def _run_section(results: list[RunResult], budget: float, threads: int) -> dict[str, Any]:
    """Return the content of the section on one run, with all its methods."""
    latest = inventory.latest(results)
    scene, first = _scene(results, budget), results[0]
    methods = list(thread_map(lambda result: _method_section(result, scene), results, threads))
    compared = len(results) > 1 and first.has("comparison")
    motion = first.table("motion") if first.has("motion") else None
    cleaning = cleaning_section(results, scene)
    grid = scene.domain.grid
    recorded = [warning for result in results for warning in result.sidecar["Warnings"]]
    return {
        "name": first.name,
        "facts": latest.sidecar,
        "voxel_size": grid.voxel_size.tolist() if isinstance(grid, Grid) else None,
        "surface": scene.surface,
        "meshes": scene.meshes,
        "warnings": list(dict.fromkeys(labels.no_signal_warnings(results) + recorded)),
        "notes": list(dict.fromkeys(note for r in results for note in r.sidecar["Notes"])),
        "has_anatomy": first.has("anatomy"),
        "is_pooled": scene.is_pooled,
        "methods": methods,
        "cleaning": cleaning,
        "cards": task.cards(methods, scene),
        "glm": task.beside_glm(first, methods, scene),
        "outline": pictures.data_uri(scene.on_mean.outlined()),
        "registration": _figure(first, "registration"),
        "comparison": records(first.table("comparison")) if compared else [],
        "agreement": records(first.table("agreement").query("agree")) if compared else [],
        "differences": task.differences(methods, scene) if compared else [],
        "largest_displacement": None if motion is None else motion[DISPLACEMENT].max(),
        "data": {
            "space": scene.space,
            "sweep": _sweep(first),
            "dvars": cleaning and cleaning["dvars"],
            "order": latest.sidecar["Order"],
            "motion": None if motion is None else motion.fillna(0).to_dict("list"),
        },
    }


def _scene(results: list[RunResult], budget: float) -> Scene:
    first, anatomy = results[0], None
    if first.has("anatomy"):
        image = Image(first.files["anatomy"])
        anatomy = (image.volume().astype(np.uint8), image.grid.affine)
    count = sum(r.sidecar["NumberOfComponents"] * (1 + r.has("variability")) for r in results)
    domain, sample = first.image("mask").as_domain(), first.image("components").volume()
    mean, sides_known = first.image("mean").volume(), inventory.latest(results).sides_known
    if not isinstance(domain.grid, Grid):
        left = SURFACE_BUDGET - sum(map(_size_of_plots, results))
        budget = min(budget, max(left, MIN_SURFACE_BUDGET))
    return scene_for(domain, mean, anatomy, budget, sample, count, sides_known)


def _size_of_plots(result: RunResult) -> float:
    """Estimate the characters of a result's time courses, spectra (half as long) and bands."""
    bands = len(QUANTILES) * CHARACTERS_PER_BYTE * result.has("quantiles")
    per_volume = 1.5 * CHARACTERS_PER_NUMBER + bands
    return per_volume * result.sidecar["NumberOfComponents"] * result.sidecar["NumberOfVolumes"]


def _method_section(result: RunResult, scene: Scene) -> dict[str, Any]:
    """Return the content of the section on one method's components."""
    sidecar, rows = result.sidecar, records(result.table("metrics"))
    n_dummy, mixing = sidecar["DummyScans"], result.mixing
    components: list[dict[str, Any]] = []
    peaks, clusters = [], peaks_by_component(result)
    featured = dict.fromkeys(task.featured(rows, sidecar["Conditions"]))
    volumes = result.image("components").volumes()
    for row, volume, course in zip(rows, volumes, mixing.T, strict=True):
        component: dict[str, Any] = {"metrics": row, "peaks": clusters.get(row["component"], [])}
        component |= _course_and_spectrum(course) | scene.z_map(Overlay.as_thresholded(volume, row))
        if seed := scene.seed(row):
            component["seed"] = seed
        if len(components) in featured:
            featured[len(components)] = volume
        components.append(component)
        peaks.append(scene.peak(volume))
    if result.has("variability") and result.has("quantiles"):
        bands = result.table("quantiles").to_numpy()[n_dummy:].T
        bands = bands.reshape(len(rows), len(QUANTILES), -1)
        for index, volume in enumerate(result.image("variability").volumes()):
            components[index]["variability"] = scene.std_map(volume, peaks[index])
            embed = packed_curves if scene.surface else curve
            components[index]["bands"] = embed(bands[index], mixing[:, index].std())
    has_joint_fit = task.has_joint_fit(rows, sidecar["Conditions"])
    together = np.sum([c["Response"] for c in sidecar["Conditions"].values()], axis=0)
    melodic = result.files["melodic"].relative_to(result.files.root).as_posix()
    return {
        "name": result.method,
        "facts": sidecar,
        "rows": rows,
        "featured": featured,
        "followers": task.followers(rows),
        "has_joint_fit": has_joint_fit,
        "similarity": _figure(result, "similarity"),
        "data": {
            "components": components,
            "identity": signatures.download_identity(result),
            "earlierIdentities": sidecar.get("EarlierIdentities", []),
            "melodic": None if scene.surface else melodic,
            "unit": "z" if sidecar["Settings"]["map_scaling"] == "background" else "standardised",
            "exactBands": sidecar["FormatVersion"] > 1,
            "times": result.times.round(3).tolist(),
            "tr": sidecar["RepetitionTime"],
            "leftOut": [index - n_dummy for index in left_out_volumes(sidecar)],
            "together": curve(together) if has_joint_fit else None,
            "conditions": [
                {"name": name, "events": c["Events"], "response": curve(c["Response"])}
                for name, c in sidecar["Conditions"].items()
            ],
        },
    }


def _course_and_spectrum(course: Array) -> dict[str, Any]:
    power = np.abs(np.fft.rfft(course)[1:]) ** 2
    return {"course": curve(course), "spectrum": curve(power, power.max())}


def _sweep(result: RunResult) -> list[dict[str, Any]]:
    rows = records(result.table("sweep")) if result.has("sweep") else []
    return [row | {"title": METHODS[row["method"]].title} for row in rows]


def _figure(result: RunResult, key: str) -> str | None:
    """Return a PNG file of the derivatives as a data URI, or None if it does not exist."""
    if not result.has(key):
        return None
    return f"data:image/png;base64,{base64.b64encode(result.files[key].read_bytes()).decode()}"
