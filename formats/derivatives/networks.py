"""This module reads the maps for a dual regression, and writes the tables of its results."""

import math
import re
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.networks.units import NOISE
from fmrilica.formats.derivatives import columns
from fmrilica.formats.derivatives.outputs import TEMPLATE, RunFiles, component_names
from fmrilica.formats.derivatives.results import GroupResult, RunResult, checksum
from fmrilica.formats.derivatives.sidecars import MadeFrom
from fmrilica.formats.external import atlases
from fmrilica.formats.external.map_files import OF_ATLAS, OF_NETWORKS, MapFile, VolumeMapFile
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.formats.external.placement import placement
from fmrilica.formats.external.surface_map_files import open_map_file
from fmrilica.formats.io import files
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.image_names import plain
from fmrilica.formats.io.tables import FLOAT_FORMAT, read_output_table, write_table

_CARRIED = ("network", "network_score", "label")


@dataclass(frozen=True)
class Networks:
    """These are the maps to regress on, with the ``units`` that --dual-units asks for.

    ``identity`` is the checksum of their file, with a mark if whole numbers were read as one map.
    ``rows`` has the name, network and label of each map. If the maps come from a group's matching,
    ``alignment`` is that group's.
    """

    path: Path
    method: str
    identity: str
    rows: tuple[dict[str, Any], ...]
    units: str
    alignment: str | None = None
    named_by: str | None = None
    separated: bool = False
    notes: tuple[str, ...] = ()  # what was inferred about the files of the maps and the atlas
    warnings: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [row["component"] for row in self.rows]

    @property
    def file(self) -> MapFile:
        """Return the file of the maps. All runs share it, and so what was worked out from it."""
        return _shared_file(self.path, self.identity)

    @property
    def inputs(self) -> MadeFrom:
        """Return what every result that is made with these maps records of them."""
        return {"maps": self.identity, "noise_units": self.units == NOISE}

    @classmethod
    def from_group(cls, group: GroupResult, units: str, separated: bool) -> "Networks":
        path = group.files["separated" if separated else "components"]
        metrics, alignment = group.table("metrics"), group.sidecar["Alignment"]
        rows = _rows(metrics.assign(component=metrics["group_component"]))
        return cls(path, group.method, checksum(path), rows, units, alignment, None, separated)

    @classmethod
    def from_file(cls, path: Path, atlas: Path | None, units: str) -> "Networks":
        """Read and name the maps of --networks. A group's file from fmrilica brings its labels."""
        file = open_map_file(path)
        table = pd.DataFrame({"component": component_names(TEMPLATE, len(file.numbers))})
        metrics_name = re.sub(r"_(components|separated).nii.gz", "_metrics.tsv", plain(path).name)
        if metrics_name.endswith(".tsv") and path.with_name(metrics_name).is_file():
            metrics = read_output_table(path.with_name(metrics_name), ("label",))
            table["label"] = metrics.get("label") if len(metrics) == len(table) else None
        names = file.table_names()
        notes, warnings = file.messages(names)
        if file.kind.labels:
            table["label_value"] = file.numbers
        if names.own:
            table["map_name"] = [names.own.get(number) for number in file.numbers]
        named_by = None
        if names.own and not atlas:
            table["network"] = [names.networks.get(number) for number in file.numbers]
        else:
            reference = open_map_file(atlas) if atlas else None
            table = _with_network_names(file, table, reference)
            named_by = (atlas.name if atlas else atlases.BUILT_IN) if "network" in table else None
            atlas_notes, atlas_warnings = reference.messages() if reference else ([], [])
            notes, warnings = notes + atlas_notes, warnings + atlas_warnings
        # The same bytes give other maps if they are read as labels, and so other results.
        identity = checksum(path) + ("-map" if file.kind.could_be_labels else "")
        found = cls(path, TEMPLATE, identity, _rows(table), units, named_by=named_by)
        return replace(found, notes=tuple(notes), warnings=tuple(warnings))


@lru_cache(maxsize=len(METHODS) + 1)
def _shared_file(path: Path, _identity: str) -> MapFile:
    """Open a file of maps once. With other content it has another identity, and is opened again."""
    return open_map_file(path)


def _with_network_names(file: MapFile, table: pd.DataFrame, atlas: MapFile | None) -> pd.DataFrame:
    """Add each map's network name. Without an ``atlas``, only maps in MNI space get one."""
    if not (domain := _domain_to_name_on(file, has_atlas=atlas is not None)):
        return table
    if atlas and not (isinstance(file, VolumeMapFile) and isinstance(atlas, VolumeMapFile)):
        placement(domain, file.space).in_space_of(atlas)
    return atlases.with_names(table, file.on(domain), atlases.reference(atlas, domain))


def _domain_to_name_on(file: MapFile, has_atlas: bool) -> AnyDomain | None:
    """Return the points at which maps are compared with named networks, or None if there are none.

    Thresholded maps leave much of the brain blank, and without an atlas that counts too.
    """
    mask = file.energy > 0
    if isinstance(file, VolumeMapFile):
        if not (has_atlas or file.lies_in_mni):
            return None
        return VolumeDomain(file.grid, mask if has_atlas else mask | atlases.mni_brain(file.grid))
    assert isinstance(file.grid, Grayordinates)
    meshes = standard_meshes(file.space, file.grid)
    domain = SurfaceDomain(file.grid, np.ones_like(mask), meshes)
    return domain.without_medial_wall() if meshes else domain if has_atlas else None


def _rows(table: pd.DataFrame) -> tuple[dict[str, Any], ...]:
    """Return the name, network and label of each map, with None for a missing value."""
    given = [name for name in columns.GIVEN_COLUMNS if name in table]
    table = table.reindex(columns=["component", *_CARRIED, *given])
    return tuple(table.astype(object).where(table.notna(), None).to_dict("records"))


def update_labels(found: RunResult, networks: Networks) -> None:
    """Give a finished regression the names, labels and messages that its maps have now."""
    metrics = found.table("metrics")
    pairs = zip(_rows(metrics), networks.rows, strict=True)
    keys = ("network", "label", *columns.GIVEN_COLUMNS)
    if any(old.get(key) != new.get(key) for old, new in pairs for key in keys):
        write_metrics(found.files, networks, metrics["amplitude"], metrics["map_r"])
    _update_messages(found.files["sidecar"], networks)


def _update_messages(path: Path, networks: Networks) -> None:
    """Replace what a regression's sidecar says about how the maps and the atlas were read."""
    sidecar, changed = files.read_json(path, BadData), {}
    for key, present in (("Notes", networks.notes), ("Warnings", networks.warnings)):
        old = sidecar.get(key, [])
        kept = [text for text in old if not text.startswith((OF_ATLAS, OF_NETWORKS))]
        if {*kept, *present} != set(old):
            changed[key] = [*kept, *present]
    if changed:
        files.write_json(path, sidecar | changed)


def write_metrics(target: RunFiles, networks: Networks, amplitudes: Any, map_r: Any) -> None:
    metrics = pd.DataFrame(networks.rows).assign(amplitude=amplitudes, map_r=map_r)
    first = ["component", "network", "amplitude", "map_r", "network_score", "label"]
    metrics = metrics[first + [name for name in columns.GIVEN_COLUMNS if name in metrics]]
    write_table(target["metrics"], metrics)
    files.write_json(target["columns"], columns.describe(metrics, columns.DUAL_COLUMNS))


def write_matrix(path: Path, matrix: Array, names: list[str]) -> None:
    """Write a square matrix as a table with one row and one column per component.

    Every run has two of these, and ``write_table`` would take longer than the regression.
    """
    lines = [["component", *names]]
    for name, row in zip(names, matrix.tolist(), strict=True):
        lines.append([name, *("n/a" if math.isnan(r) else FLOAT_FORMAT % r for r in row)])
    files.write_text(path, "".join("\t".join(line) + "\n" for line in lines))
