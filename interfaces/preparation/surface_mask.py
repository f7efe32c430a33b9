"""This module finds the mean image and the usable grayordinates of a run on the surface."""

from pathlib import Path
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.volumes.outliers import LARGEST_VALUE
from fmrilica.algorithms.wording import counted
from fmrilica.formats.external.meshes import read_meshes
from fmrilica.formats.io.errors import BadData
from fmrilica.formats.io.image_names import is_surface
from fmrilica.formats.io.maps import write_frame
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.interfaces.base import RunStep
from fmrilica.interfaces.preparation.bad_volumes import SeriesInputs
from fmrilica.interfaces.preparation.mask import MaskOutputs


class _Inputs(SeriesInputs):
    meshes = traits.Any(mandatory=True, nohash=True, desc="the MeshFiles of each hemisphere")
    companions = traits.List(File(exists=True), desc="the other files that it reads, for the cache")
    given = File(exists=True)


class FindGrayordinates(RunStep):
    """This node writes the mean image, the meshes, and a mask of the points that have data.

    The medial wall is left out. So are points that are constant or not finite, before they can be
    smoothed into their neighbours.
    """

    input_spec = _Inputs
    output_spec = MaskOutputs

    def work(self) -> dict[str, Any]:
        image, meshes = SurfaceImage(self.inputs.bold), read_meshes(self.inputs.meshes)
        mean, has_data = self._mean_and_data(image)
        if not has_data.any():
            raise BadData(
                f"{self.inputs.source} contains only zeros or NaN. Check how the file was "
                "converted."
            )
        for name in image.grid.n_vertices:
            if not has_data[image.grid.slices[name]].any():
                self.record.warnings.append(
                    f"The {name.removeprefix('CORTEX_').lower()} hemisphere is left out, because "
                    "each of its vertices is either constant or NaN in at least one volume. Check "
                    "its preprocessing."
                )
        if self.inputs.given:
            has_data &= self._read_given_mask(image.grid, has_data)
        domain = SurfaceDomain(image.grid, has_data, meshes).without_medial_wall()
        if not domain.n_points:
            raise BadData(f"{self.inputs.source} has data only on the medial wall. Check its mesh.")
        self._record_facts(domain)
        mask = write_frame(self.folder / "brain_mask.nii.gz", image.grid, domain.mask, "mask")
        self.stage_meshes(mask, domain)
        written = write_frame(self.stage("mean"), image.grid, mean, "mean")
        return {"mask": str(mask), "mean": str(written)}

    def _mean_and_data(self, image: SurfaceImage) -> tuple[Array, Array]:
        """Return the mean of the good volumes, and where they are always finite and ever change."""
        volumes = image.volumes_without(self.inputs.n_dummy, self.inputs.left_out)
        first, count = next(volumes), 1
        total, varies = first.astype(float), np.zeros(len(first), bool)
        ever_finite = np.isfinite(first)
        for volume in volumes:
            with np.errstate(invalid="ignore"):
                total += volume
            varies |= volume != first
            ever_finite |= np.isfinite(volume)
            count += 1
        finite = np.abs(total) < LARGEST_VALUE
        if n_broken := int((ever_finite & ~finite).sum()):
            self.record.warnings.append(
                f"{counted(n_broken, 'grayordinate was', 'grayordinates were')} left out because "
                "of NaN or infinite values in some volumes."
            )
        return np.where(finite, total / count, 0), finite & varies

    def _read_given_mask(self, grid: Grayordinates, has_data: Array) -> Array:
        if not is_surface(path := Path(self.inputs.given)):
            raise BadData(
                f"The mask {path} is a volume, but the run is on the surface. Give a CIFTI or "
                "GIFTI mask, or leave out --mask."
            )
        if (image := SurfaceImage(path)).n_volumes > 1:
            raise BadData(f"{path} has {image.n_volumes} volumes, but a mask must have only one.")
        mask = next(image.on_grid(grid)) > 0
        if not (mask & has_data).any():
            raise BadData(f"The mask {path} is empty. Give another one with --mask.")
        return mask

    def _record_facts(self, domain: SurfaceDomain) -> None:
        self.record.facts["Mask"] = "given" if self.inputs.given else "nonzero"
        self.record.facts["Surface"] = {
            "Format": domain.grid.file_format,
            "Parts": {part.name: len(part.points) for part in domain.parts},
            "VerticesPerHemisphere": domain.grid.n_vertices,
            "MeshesFrom": list(dict.fromkeys(mesh.origin for mesh in self.inputs.meshes)),
        }
