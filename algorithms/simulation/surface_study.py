"""This module simulates runs on the cortical surface, with networks where a brain has them."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from fmrilica.algorithms.arrays import Array, standardise, unit_length
from fmrilica.algorithms.domains.grayordinates import LEFT, RIGHT
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.algorithms.simulation.study import SimulatedRun, StudyRecipe, source_courses
from fmrilica.algorithms.volumes.displacement import HEAD_RADIUS_MM

N_JERKS = 4  # the number of sudden head movements in a run


@dataclass(frozen=True)
class MovingRun(SimulatedRun):
    """This run also has its head ``motion`` (volumes, 6): translations in mm, then radians."""

    motion: Array


class SurfaceStudy:
    """This class simulates subjects who all have the ``NETWORKS``, and one artefact of motion.

    The meshes of ``domain`` must be in MNI space. The first network follows the task. Of the
    ``design``, it uses the timing, ``amplitude``, ``blob_fwhm``, ``jitter``, ``noise_fwhm``,
    ``noise_autocorrelation``, ``extra_region`` and ``coupling``. Lengths are in mm here.
    """

    def __init__(
        self, domain: SurfaceDomain, design: StudyRecipe, n_subjects: int = 1, seed: int = 0
    ) -> None:
        self.domain, self.design, self._seed = domain, design, seed
        self.is_patient = np.arange(n_subjects) % 2 == 1
        self.maps = np.array([self._blobs(np.array(centres)) for centres in NETWORKS.values()])
        self.extra_region = self._blobs(np.array([EXTRA_REGION]))
        self._smooth = domain.smoother(design.noise_fwhm)

    def run(self, subject: int = 0) -> MovingRun:
        """Simulate the run of one subject. It depends only on the seed and on ``subject``."""
        design, rng = self.design, np.random.default_rng([self._seed, subject])
        maps = np.array([self._blobs(rng.normal(c, design.jitter)) for c in NETWORKS.values()])
        courses = source_courses(design, len(maps), True, rng)
        if self.is_patient[subject]:
            r = design.coupling
            maps[1] += design.extra_region * self.extra_region
            courses[2] = r * courses[1] + np.sqrt(1 - r * r) * courses[2]
        motion, artefact_map, artefact_course = self._head_motion(rng)
        maps, courses = np.vstack([maps, artefact_map]), np.vstack([courses, artefact_course])
        gains = design.amplitude * rng.uniform(0.8, 1.2, (len(maps), 1))
        data = self._noise(rng) + (gains * courses).T.astype(np.float32) @ maps
        return MovingRun(data, maps, courses, np.arange(len(NETWORKS)), motion)

    def _blobs(self, centres: Array) -> Array:
        """Return a map with a geodesic Gaussian around the vertex nearest to each centre."""
        values = np.zeros(self.domain.n_points, np.float32)
        for part in self.domain.hemispheres:
            own = centres[{LEFT: centres[:, 0] < 0, RIGHT: centres[:, 0] >= 0}[part.name]]
            if len(own):
                nearest = np.linalg.norm(part.coordinates - own[:, None], axis=2).argmin(axis=1)
                blobs = part.gaussian(nearest, self.design.blob_fwhm).toarray()
                values[part.points] = blobs.max(axis=0)
        return values

    def _head_motion(self, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Return the motion parameters, and the map and the time course of their artefact.

        The head drifts a little, and a few times it jerks along one axis. The signal then jumps
        in the cortex at one end of that axis.
        """
        count, axis = self.design.n_volumes, unit_length(rng.standard_normal(3))
        jerks = np.zeros(count)
        sizes = rng.uniform(0.5, 1.0, N_JERKS) * (-1) ** np.arange(N_JERKS)
        jerks[rng.choice(np.arange(1, count), N_JERKS, replace=False)] = sizes
        steps = rng.normal(0, 0.01, (count, 6)) / np.repeat([1, HEAD_RADIUS_MM], 3)
        steps[:, :3] += np.outer(jerks, axis)
        along = (self.domain.coordinates - self.domain.coordinates.mean(axis=0)) @ axis
        pattern = (np.maximum(along / along.max(), 0) ** 5).astype(np.float32)
        return steps.cumsum(axis=0), pattern, standardise(steps[:, :3] @ axis) * np.sqrt(count)

    def _noise(self, rng: np.random.Generator) -> Array:
        """Return noise of unit variance that is smooth along the surface, and autocorrelated."""
        white = rng.standard_normal((self.design.n_volumes, *self.domain.mask.shape), np.float32)
        smooth = np.array([self._smooth(frame) for frame in white])
        noise = signal.lfilter([1], [1, -self.design.noise_autocorrelation], smooth, axis=0)
        return (noise / noise.std()).astype(np.float32)
