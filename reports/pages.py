"""This module renders a template as one HTML file that needs no other file and no network."""

import base64
import json
import math
import re
from functools import cache
from importlib import resources
from importlib.metadata import version
from itertools import compress
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from markupsafe import Markup

from fmrilica.algorithms import arrays, merging
from fmrilica.algorithms.bootstrap import groups, variability
from fmrilica.algorithms.group import presence
from fmrilica.algorithms.ica import topoica
from fmrilica.algorithms.inference.requirements import ALPHA
from fmrilica.algorithms.lattice import endmembers
from fmrilica.algorithms.measures import agreement, task, task_model
from fmrilica.algorithms.methods import METHODS
from fmrilica.formats.derivatives.columns import NOISE_KINDS, SCAN_PROPERTY_NAMES, UNIT_NAMES
from fmrilica.formats.derivatives.outputs import TEMPLATE
from fmrilica.formats.derivatives.results import Result
from fmrilica.formats.io import files
from fmrilica.reports import task as task_section
from fmrilica.reports.drawing import pictures
from fmrilica.reports.drawing.embedding import Z_LEVELS

_IMPORT = re.compile(r'^import [^;]+ from "\./(\w+)\.js";\n', re.MULTILINE)


def write_page(path: Path, template: str, **content: Any) -> None:
    """Render ``template`` with the variables in ``content``, and write the page to ``path``."""
    with files.replacing(path) as partial, partial.open("w", encoding="utf-8") as file:
        file.writelines(_environment().get_template(template).generate(**content))


def precompile() -> None:
    """Compile all templates, so that workers that are forked later need not do it again."""
    for entry in resources.files("fmrilica.templates").iterdir():
        if entry.name.endswith(".j2"):
            _environment().get_template(entry.name)


@cache
def _environment() -> jinja2.Environment:
    """Return the Jinja environment, with the filters and variables that all templates share."""
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read_template),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    environment.filters |= {
        "data": _as_json,
        "number": _format_number,
        "thousands": "{:,}".format,
        "short": "{:g}".format,
        "in_words": lambda value: {0.1: "a tenth", 3: "three"}.get(value, f"{value:g}"),
    }
    environment.globals |= {
        "inline": lambda name: Markup(_read_template(name)),
        "script": lambda name: Markup("\n".join(_collect_modules(name, {}).values())),
        "titles": {name: method.title for name, method in METHODS.items()}
        | {TEMPLATE: "Given maps"},
        "constants": _quoted_constants(),
        "noise_kinds": NOISE_KINDS,
        "scan_property_names": SCAN_PROPERTY_NAMES,
        "unit_names": UNIT_NAMES,
        "alpha": ALPHA,
        "version": version("fmrilica"),
        "palette": {"colours": pictures.COLOURS, "levels": Z_LEVELS.tolist()},
    }
    return environment


def _quoted_constants() -> dict[str, Any]:
    """Return the constants that the text of the reports quotes.

    Sidecars do not record them, and every release has used the same values. Before you change one
    that affects results, make the text quote the old value for results of older formats.
    """
    return {
        "active_z": arrays.ACTIVE_Z,
        "agreement_r": agreement.AGREEMENT_R,
        "difference_z": task_section.DIFFERENCE_CUT,
        "follows_p": task_model.FOLLOWS_P,
        "further_piece_r": merging.FURTHER_PIECE_R,
        "map_ridge": endmembers.MAP_RIDGE,
        "matrix_pixels": pictures.MATRIX_PIXELS,
        "member_probability": presence.FOUND,
        "merge_r": merging.SHARED_COURSE_R,
        "neighbour_weight": topoica.NEIGHBOUR_WEIGHT,
        "picture_z": pictures.DEFAULT_CUT,
        "quantiles": variability.QUANTILES,
        "rare_share": groups.RARE,
        "top_share": task.TOP_SHARE,
    }


def records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """Return one dictionary per row of ``table``. Missing values are None, as JSON has no NaN."""
    rows = zip(table.to_dict("records"), table.isna().to_numpy(), strict=True)
    return [row | dict.fromkeys(compress(row, missing)) for row, missing in rows]


def peaks_by_component(result: Result) -> dict[str, list[dict[str, Any]]]:
    """Return the rows of the result's table of cluster peaks, grouped by component."""
    peaks: dict[str, list[dict[str, Any]]] = {}
    for row in records(result.table("clusters")) if result.has("clusters") else []:
        peaks.setdefault(row.pop("component"), []).append(row)
    return peaks


def curve(values: Any, scale: float | None = None) -> list[float]:
    """Return rounded ``values`` in units of ``scale``, by default of their standard deviation."""
    scale = float(np.std(values)) if scale is None else scale
    return np.round(np.asarray(values, float) / (scale or 1), 2).tolist()


def packed_curves(rows: Any, scale: float) -> dict[str, Any]:
    """Return curves in units of ``scale``, as one byte per value. That is a quarter of the size."""
    values = np.asarray(rows, float) / (scale or 1)
    low, step = float(values.min()), float(np.ptp(values)) / 255 or 1
    codes = np.rint((values - low) / step).astype(np.uint8)
    return {
        "low": low,
        "step": step,
        "rows": [base64.b64encode(r.tobytes()).decode() for r in codes],
    }


def _read_template(name: str) -> str:
    return resources.files("fmrilica.templates").joinpath(name).read_text(encoding="utf-8")


def _collect_modules(name: str, collected: dict[str, str]) -> dict[str, str]:
    """Add a JavaScript module to ``collected`` after the modules that it imports, and return that.

    A page that is a single file cannot import anything, so ``import`` and ``export`` are removed.
    """
    source = _read_template(f"js/{name}.js")
    for needed in _IMPORT.findall(source):
        if needed not in collected:
            _collect_modules(needed, collected)
    collected[name] = re.sub(r"^export ", "", _IMPORT.sub("", source), flags=re.MULTILINE)
    return collected


def _as_json(content: Any) -> Markup:
    """Return ``content`` as JSON that cannot end the script element which holds it."""
    text = json.dumps(content, separators=(",", ":"), allow_nan=False)
    return Markup(text.replace("<", "\\u003c"))


def _format_number(value: float | None, digits: int = 2) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:.{digits}f}"
