"""This module brings the maps of several runs to one grid, and their time courses to one clock."""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData, grouped_by
from fmrilica.algorithms.domains.grayordinates import Grayordinates
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import Grid, VolumeDomain
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.bids.runs import MIN_VOLUMES, MIN_VOXELS
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.external import template
from fmrilica.formats.external.meshes import standard_meshes
from fmrilica.formats.io.image_names import is_surface
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.surfaces import SurfaceImage

UNDERLAY_RUNS = 20


@dataclass(frozen=True)
class CommonVoxels:
    """These are the voxels on which a cohort's maps are compared.

    Runs get there by their registration if ``registered``, and otherwise by their affines alone.
    """

    domain: VolumeDomain
    registered: bool

    @classmethod
    def from_results(cls, results: list[RunResult], registered: bool) -> "CommonVoxels":
        """Take the voxels that at least half of the runs have, on the most common grid."""
        grid = template.load()[1] if registered else _commonest_grid(results)
        whole = cls(VolumeDomain(grid, np.ones(grid.shape, bool)), registered)
        seen = np.zeros(grid.shape, np.float32)
        for result in results:
            seen += whole._volume(result, "mask") >= 0.5
        mask = seen >= len(results) / 2
        if registered:
            mask &= template.load()[0] > 0
        if mask.sum() < MIN_VOXELS or seen.max() < 2:
            raise UnsuitableData(
                "the masks of the runs hardly overlap, so the runs are not in the same space. "
                "Normalise the data to a template, or use --match-on time"
            )
        return cls(VolumeDomain(grid, mask), registered)

    def maps(self, result: RunResult) -> Array:
        """Return a run's maps (components, points). They are 0 where the run has no data."""
        image = _nifti(result, "components")
        return image.resampled(self.domain, self._affine(result, image))

    def underlay(self, results: list[RunResult]) -> Array:
        """Return the volume over which the group's maps are shown."""
        if self.registered:
            return template.load()[0]
        some = results[:UNDERLAY_RUNS]
        key = "anatomy" if all(result.has("anatomy") for result in some) else "mean"
        return _scaled_mean([self._volume(result, key) for result in some])

    def _affine(self, result: RunResult, image: Image) -> Array:
        """Return the affine that places one of a run's images in the common space."""
        if not self.registered:
            return image.grid.affine
        return np.linalg.inv(result.sidecar["Registration"]["TemplateToRun"]) @ image.grid.affine

    def _volume(self, result: RunResult, key: str) -> Array:
        """Read a run's 3D image ``key``, and resample it to the common grid."""
        image, grid = _nifti(result, key), self.domain.grid
        affine = self._affine(result, image)
        if grid.matches(Grid(image.grid.shape, affine)):
            return image.volume()
        return regrid(image.volume(), affine, grid.shape, grid.affine)


@dataclass(frozen=True)
class CommonSurface:
    """These are the grayordinates on which a cohort's maps are compared. Nothing is resampled."""

    domain: SurfaceDomain

    @classmethod
    def from_results(cls, results: list[RunResult]) -> "CommonSurface":
        """Take the grayordinates that at least half of the runs have, in the most common layout.

        They lie on the template's mesh if a dependency has it, and otherwise on that of one run.
        """
        layouts = grouped_by(results, lambda result: _layout_key(_surface(result, "mask").grid))
        typical = min(layouts.items(), key=lambda item: (-len(item[1]), item[0]))[1]
        first = min(typical, key=lambda result: result.name)
        domain = _surface(first, "mask").as_domain()
        seen = sum(next(_surface(result, "mask").on_grid(domain.grid)) for result in results)
        meshes = standard_meshes(first.entities.get("space"), domain.grid) or domain.meshes
        return cls(SurfaceDomain(domain.grid, np.asarray(seen) >= len(results) / 2, meshes))

    def maps(self, result: RunResult) -> Array:
        """Return a run's maps (components, points). They are 0 where the run has no data."""
        frames = _surface(result, "components").on_grid(self.domain.grid)
        return np.array([self.domain.values_in(frame) for frame in frames])

    def underlay(self, results: list[RunResult]) -> Array:
        """Return the mean of the runs' mean images."""
        grid = self.domain.grid
        means = [next(_surface(run, "mean").on_grid(grid)) for run in results[:UNDERLAY_RUNS]]
        return _scaled_mean(means)


CommonSpace = CommonVoxels | CommonSurface


def common_space(results: list[RunResult], registered: bool) -> CommonSpace:
    """Return the domain on which the maps of these runs are compared."""
    if is_surface(results[0].files["mask"]):
        return CommonSurface.from_results(results)
    return CommonVoxels.from_results(results, registered)


def common_space_on(domain: AnyDomain, registered: bool) -> CommonSpace:
    """Return the common space of a group whose maps are already on ``domain``."""
    if isinstance(domain, SurfaceDomain):
        return CommonSurface(domain)
    return CommonVoxels(domain, registered)


def _nifti(result: RunResult, key: str) -> Image:
    return Image(result.files[key])


def _surface(result: RunResult, key: str) -> SurfaceImage:
    return SurfaceImage(result.files[key])


def _layout_key(grid: Grayordinates) -> tuple[int, str, str]:
    """Return a key that sorts the layouts, the largest first."""
    return -grid.shape[0], grid.file_format, str(grid.slices)


def _scaled_mean(images: list[Array]) -> Array:
    return np.mean([image / max(np.abs(image).mean(), 1e-20) for image in images], axis=0)


def _commonest_grid(results: list[RunResult]) -> Grid:
    """Return the grid that most runs have. A tie does not depend on the order of the runs."""
    grids = [_nifti(result, "mask").grid for result in results]
    keys = [(grid.shape, *grid.affine.round(3).ravel()) for grid in grids]
    counts = Counter(keys)
    return grids[keys.index(min(counts, key=lambda key: (-counts[key], key)))]


class CommonTime:
    """This is the period that all runs cover, sampled at the longest repetition time (TR)."""

    def __init__(self, results: list[RunResult]) -> None:
        spans = np.array([result.times[[0, -1]] for result in results])
        tr = max(result.sidecar["RepetitionTime"] for result in results)
        self.times = np.arange(spans[:, 0].max(), spans[:, 1].min() + tr / 2, tr)
        if len(self.times) < MIN_VOLUMES:
            raise UnsuitableData(
                f"the runs overlap in time by fewer than {MIN_VOLUMES} volumes, which is too short "
                "to match their time courses. Leave out the shortest runs"
            )

    def courses(self, result: RunResult) -> Array:
        """Return a run's time courses (components, times), each scaled to variance 1."""
        times = result.times
        courses = np.array([np.interp(self.times, times, column) for column in result.mixing.T])
        return (courses / np.maximum(courses.std(axis=1, keepdims=True), 1e-20)).astype(np.float32)
