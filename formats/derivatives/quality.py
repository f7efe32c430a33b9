"""This module gathers the quality measures of a run from its results, and reads their table.

It opens no image but the masks, and its time grows in proportion to the number of runs.
"""

import csv
import json
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.bids import entities
from fmrilica.formats.derivatives import inventory
from fmrilica.formats.derivatives.left_out import left_out_volumes
from fmrilica.formats.derivatives.outputs import TEMPLATE, DualFiles, QualityFiles, RunFiles
from fmrilica.formats.derivatives.results import Result, RunResult
from fmrilica.formats.derivatives.sidecars import QualitySidecar, RunSidecar
from fmrilica.formats.external import template
from fmrilica.formats.io.errors import UserError
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.formats.io.tables import decode, read_output_table

BETWEEN_WARNINGS = " | "
NAMED = "named in --exclude"  # the reason begins with this if the user named the run
TEXT_COLUMNS = ("participant_id", "session", "run", "source", "warnings", "outlier", "excluded")
_GRIDS_COMPARED = 20  # the common grid is the commonest among this many runs

Row = dict[str, Any]


class QualityResult(Result[QualityFiles, QualitySidecar]):
    """This reads a published table of quality measures."""

    def rows(self) -> pd.DataFrame:
        return read_output_table(self.files["quality"], TEXT_COLUMNS)


def results_of(root: Path, name: str) -> list[RunResult]:
    """Return a run's decompositions, or else its dual regression on given maps, if it has one."""
    given = DualFiles(root, name, TEMPLATE)
    return inventory.decompositions(root, name) or ([RunResult(given)] if given.is_whole else [])


def describing(results: list[RunResult]) -> RunResult:
    """Return the one of a run's results that describes the run as it was last prepared."""
    return inventory.latest(results) if len(results) > 1 else results[0]


def identify(name: str) -> Row:
    """Return the columns that say which run a row is about."""
    parsed = entities.parse(name)
    where = {"session": parsed.get("ses"), "run": parsed.get("run"), "source": name}
    return {"participant_id": f"sub-{parsed['sub']}"} | where


def measure(results: list[RunResult]) -> Row:
    """Return the measures that the results of one run hold. A damaged result gives a warning."""
    try:
        return _measure(results) if results else {}
    except (UserError, csv.Error) as error:
        return {"n_warnings": 1, "warnings": str(error)}


def fingerprint(measures: Row) -> str:
    """Return a checksum that changes if one of a run's ``measures`` does."""
    return f"crc{zlib.crc32(json.dumps(measures, sort_keys=True).encode()):08x}"


def _measure(results: list[RunResult]) -> Row:
    latest = describing(results)
    facts, cleaning = latest.sidecar, latest.cleaning
    row = {
        "framewise_displacement": facts.get("MeanDisplacement"),
        "n_volumes": _volumes_used(facts),
        "temporal_snr": facts.get("TemporalSNR"),
        "registration_dice": facts.get("Registration", {}).get("Dice"),
    }
    for result in results:
        row |= {} if result.method == TEMPLATE else _component_counts(result)
    if cleaning:
        before, after = cleaning["Quality"]["MeanDVARS"]
        row["dof_lost"] = cleaning["DegreesOfFreedomLost"]
        row["dvars_change"] = round(100 * (after / before - 1), 2) if before else None
    warnings = dict.fromkeys(text for result in results for text in result.sidecar["Warnings"])
    return row | {"n_warnings": len(warnings), "warnings": BETWEEN_WARNINGS.join(warnings) or None}


def _volumes_used(facts: RunSidecar) -> int | None:
    """Count the volumes that were analysed.

    Earlier releases did not record how many volumes their confounds censored.
    """
    if "VolumesUsed" in facts:
        return facts["VolumesUsed"]
    if any("outlier" in name for name in facts.get("ConfoundColumns", [])):
        return None
    return facts["NumberOfVolumes"] - facts["DummyScans"] - len(left_out_volumes(facts))


def _component_counts(result: RunResult) -> Row:
    """Count a method's components. Plain splitting is many times quicker than pandas here."""
    text, _ = decode(result.files["metrics"])
    rows = list(csv.DictReader(text.splitlines(), delimiter="\t"))
    if not (rows and "label" in rows[0]):  # format 1 had no labels, so they are derived
        rows = result.table("metrics").to_dict("records")
    counts = {"n_components": len(rows), "n_noise": sum(r.get("label") == "noise" for r in rows)}
    if rows and "reliable" in rows[0]:
        counts["n_reliable"] = sum(str(row["reliable"]).lower() == "true" for row in rows)
    return {f"{name}_{result.method}": count for name, count in counts.items()}


def mask_coverage(runs: list[RunFiles], registered: bool) -> dict[str, float]:
    """Return the share of the common mask that each run's mask holds, by the run's name.

    The common mask is made of the points that at least half of the runs have. If ``registered``,
    the masks are first moved to the template. Each is kept compressed until all have been read.
    """
    grid = template.load()[1] if registered else _commonest_grid(runs[:_GRIDS_COMPARED])
    if grid is None:
        return {}
    seen, packed = np.zeros(np.prod(grid.shape), np.int32), {}
    for result in map(RunResult, runs):
        with suppress(UserError):
            if (mask := _mask_on(grid, result, registered)) is not None:
                seen += (points := mask.ravel("F"))
                packed[result.name] = zlib.compress(np.packbits(points).tobytes(), 1)
    common = np.packbits(2 * seen >= len(packed))
    if len(packed) < 2 or not (size := np.bitwise_count(common).sum()):
        return {}
    masks = ((name, np.frombuffer(zlib.decompress(m), np.uint8)) for name, m in packed.items())
    return {name: round(np.bitwise_count(mask & common).sum() / size, 4) for name, mask in masks}


def _commonest_grid(runs: list[RunFiles]) -> Grid | Grayordinates | None:
    grids = []
    for run in runs:
        with suppress(UserError):
            grids.append(RunResult(run).image("mask").grid)
    return max(grids, key=lambda grid: sum(map(grid.matches, grids)), default=None)


def _mask_on(grid: Grid | Grayordinates, result: RunResult, registered: bool) -> Array | None:
    """Return a run's mask on ``grid``, or None if it cannot be placed there."""
    image = result.image("mask")
    if isinstance(image, SurfaceImage):
        return next(image.on_grid(grid)) > 0 if isinstance(grid, Grayordinates) else None
    if isinstance(grid, Grayordinates):
        return None
    affine = image.grid.affine
    if registered:
        if not (registration := result.sidecar.get("Registration", {})).get("Usable"):
            return None
        affine = np.linalg.inv(registration["TemplateToRun"]) @ affine
    if grid.matches(Grid(image.grid.shape, affine)):
        return image.volume() > 0
    return regrid(image.volume(), affine, grid.shape, grid.affine, order=0) > 0
