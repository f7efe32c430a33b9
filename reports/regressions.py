"""This module builds the section of a subject's page that shows its dual regressions."""

from pathlib import Path
from typing import Any

from fmrilica.formats.derivatives import inventory
from fmrilica.formats.derivatives.provenance import is_current
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.pictures import Overlay
from fmrilica.reports.drawing.scene import THUMBNAIL_HEIGHT, canvas_for
from fmrilica.reports.drawing.surface_embedding import surface_facts
from fmrilica.reports.pages import records


def regression_sections(root: Path, subject: str) -> list[dict[str, Any]]:
    """Describe a subject's dual regressions, except those that are out of date."""
    current = filter(is_current, inventory.regressions(root, subject))
    return [_regression(RunResult(run)) for run in current]


def _regression(result: RunResult) -> dict[str, Any]:
    image, mean = result.image("components"), result.image("mean").volume()
    domain = result.image("mask").as_domain()
    canvas = canvas_for(domain, mean, result.sides_known)
    rows = []
    for row, volume in zip(records(result.table("metrics")), image.volumes(), strict=True):
        if row["label"] != "noise":
            overlay = Overlay.from_regression_map(volume)
            still = canvas.through(canvas.peak(volume), overlay, THUMBNAIL_HEIGHT)
            rows.append(row | {"picture": pictures.data_uri(still)})
    rows.sort(key=lambda row: (row["network"] is None, row["network"] or ""))
    return {
        "name": result.name,
        "facts": result.sidecar,
        "rows": rows,
        "surface": surface_facts(domain),
    }


def shows_regressions(page: Path) -> bool:
    """Return True if a subject's page exists and has a section on dual regressions."""
    return page.is_file() and b'<section id="networks">' in page.read_bytes()
