"""The maps that runs are regressed on, and the files of a run's dual regression."""

import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.networks.dual import DualRegression
from fmrilica.formats import atlases, columns, derivatives, files
from fmrilica.formats.atlases import MapFile
from fmrilica.formats.cleaned import is_current, last_cleaning
from fmrilica.formats.derivatives import Result
from fmrilica.formats.outputs import TEMPLATE, DualFiles, component_names
from fmrilica.formats.tables import FLOAT_FORMAT, read_written, write_table

_CARRIED = ("network", "network_score", "label")


def checksum(path: Path) -> str:
    return f"crc{zlib.crc32(path.read_bytes()):08x}"


@dataclass(frozen=True)
class Networks:
    """``rows`` has the name, network and label of each map. ``alignment`` is the group's, if they
    are a group's own maps."""

    path: Path
    method: str
    identity: str
    rows: tuple[dict[str, Any], ...]
    alignment: str | None = None
    named_by: str | None = None

    @property
    def names(self) -> list[str]:
        return [row["component"] for row in self.rows]

    @classmethod
    def of_group(cls, group: Result) -> "Networks":
        path, metrics = group.files["components"], group.table("metrics")
        rows = _rows(metrics.assign(component=metrics["group_component"]))
        return cls(path, group.method, checksum(path), rows, group.sidecar["Alignment"])

    @classmethod
    def of_file(cls, path: Path, atlas: Path | None) -> "Networks":
        """They are named on their own grid. A group's file of ours brings its labels along."""
        file = MapFile(path)
        table = pd.DataFrame({"component": component_names(TEMPLATE, len(file.numbers))})
        beside = path.with_name(path.name.replace("_components.nii.gz", "_metrics.tsv"))
        if beside != path and beside.is_file():
            ours = read_written(beside, ("label",))
            table["label"] = ours.get("label") if len(ours) == len(table) else None
        table = _named(file, table, atlas)
        by = (atlas.name if atlas else atlases.BUILT_IN) if "network" in table else None
        return cls(path, TEMPLATE, checksum(path), _rows(table), named_by=by)


def _named(file: MapFile, table: pd.DataFrame, atlas: Path | None) -> pd.DataFrame:
    mask = file.energy() > 0
    if not atlas and not file.lies_in_mni():
        return table
    if not atlas:  # thresholded maps leave much of the brain blank, which counts too
        mask |= atlases.mni_brain(file.grid)
    maps = file.on(mask, file.grid.affine)
    return atlases.with_names(table, maps, atlases.reference(atlas, mask, file.grid.affine))


def _rows(table: pd.DataFrame) -> tuple[dict[str, Any], ...]:
    table = table.reindex(columns=["component", *_CARRIED])
    return tuple(table.astype(object).where(table.notna(), None).to_dict("records"))


def input_of(result: Result) -> dict[str, Any]:
    """What a regression of a decomposed run depends on, beside the maps."""
    cleaning = last_cleaning(result.run_files)
    if cleaning and is_current(result.run_files, cleaning) and result.has("denoised"):
        cleaning = {key: cleaning[key] for key in ("Decomposition", "Mode", "Removed")}
    else:
        cleaning = None
    mean = checksum(result.files["mean"])
    return {"Preparation": result.preparation, "Mean": mean, "Cleaning": cleaning}


def regressed_on(target: DualFiles, networks: Networks) -> Result | None:
    """The finished regression, if it was on these very maps."""
    fits = derivatives.is_whole(target) and Result(target).sidecar["Maps"] == networks.identity
    return Result(target) if fits else None


def write_tables(
    target: DualFiles, networks: Networks, courses: Array, map_r: Array, sidecar: dict[str, Any]
) -> None:
    """All but the maps. The sidecar comes last."""
    courses = np.char.mod(FLOAT_FORMAT, courses).astype(float)  # so that adopting changes no digit
    result, names = DualRegression(courses, np.empty(0)), networks.names
    by_volume = np.pad(courses, ((sidecar["DummyScans"], 0), (0, 0)))
    write_table(target["mixing"], pd.DataFrame(by_volume, columns=names))
    write_matrix(target["relmat"], result.connectivity, names)
    write_matrix(target["partial"], result.partial_connectivity, names)
    metrics = pd.DataFrame(networks.rows).assign(amplitude=result.amplitudes, map_r=map_r)
    metrics = metrics[["component", "network", "amplitude", "map_r", "network_score", "label"]]
    write_table(target["metrics"], metrics)
    files.write_json(target["columns"], columns.describe(metrics, columns.DUAL_COLUMNS))
    files.write_json(target["sidecar"], sidecar | {"Method": target.method})


def adopt(found: Result, target: DualFiles, networks: Networks) -> None:
    """Make ``target`` of a regression on the same maps, which may have had other names."""
    metrics = found.table("metrics")
    same = all(
        (old["network"], old["label"]) == (new["network"], new["label"])
        for old, new in zip(_rows(metrics), networks.rows, strict=True)
    )
    if same and found.files == target:
        return
    sidecar, courses = found.sidecar, found.mixing
    files.remove(target["sidecar"])
    files.copy(found.files["components"], target["components"])
    write_tables(target, networks, courses, metrics["map_r"].to_numpy(), sidecar)


def write_matrix(path: Path, matrix: Array, names: list[str]) -> None:
    write_table(path, pd.DataFrame(matrix, pd.Index(names, name="component"), names).reset_index())


def read_matrix(result: Result, key: str) -> Array:
    return result.table(key).drop(columns="component").to_numpy(float)
