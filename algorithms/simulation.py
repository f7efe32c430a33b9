"""Simulated runs with known truth: networks, a block task, drift, smooth noise and artefacts."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal, stats

from fmrilica.algorithms.arrays import Array, standardise
from fmrilica.algorithms.preparation.smoothness import FWHM_PER_SIGMA

BLOCK_SECONDS = 24.0


@dataclass(frozen=True)
class Design:
    """What to simulate. Lengths are in voxels, and amplitudes in units of the mean noise."""

    n_volumes: int = 120
    tr: float = 2.0
    n_networks: int = 8  # shared by the study; the first follows the task
    n_private: int = 0
    n_artefacts: int = 0
    min_prevalence: float = 1.0
    amplitude: float = 2.0
    blob_fwhm: float = 5.0
    jitter: float = 0.0  # how far a subject's blobs lie from the study's
    noise_fwhm: float = 1.5
    noise_autocorrelation: float = 0.2
    drift: float = 1.0


@dataclass(frozen=True)
class SimulatedRun:
    """``maps`` and ``courses`` hold the subject's shared networks, then private ones, then
    artefacts. ``networks`` says which of the study's networks the first of them are."""

    data: Array  # (volumes, voxels)
    maps: Array  # (sources, voxels)
    courses: Array  # (sources, volumes)
    networks: Array


def brain_mask(shape: tuple[int, int, int] = (30, 36, 30)) -> Array:
    """A cerebrum that narrows to the front, over a cerebellum, with axes pointing R, A and S."""
    x, y, z = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    cerebrum = (x / (0.88 - 0.1 * y)) ** 2 + (y / 0.95) ** 2 + ((z - 0.1) / 0.8) ** 2 < 1
    cerebellum = (x / 0.6) ** 2 + ((y + 0.45) / 0.4) ** 2 + ((z + 0.6) / 0.33) ** 2 < 1
    return (cerebrum & (z > -0.5)) | cerebellum


def block_onsets(design: Design) -> Array:
    return np.arange(BLOCK_SECONDS, design.n_volumes * design.tr, 2 * BLOCK_SECONDS)


def smooth_noise(mask: Array, n_volumes: int, fwhm: float, rng: np.random.Generator) -> Array:
    """Gaussian noise of unit variance, (volumes, voxels), independent from volume to volume."""
    noise = np.empty((n_volumes, mask.sum()), np.float32)
    for row in noise:
        white = rng.standard_normal(mask.shape, np.float32)
        row[:] = ndimage.gaussian_filter(white, fwhm / FWHM_PER_SIGMA, mode="wrap")[mask]
    noise /= noise.std()
    return noise


class Study:
    """Subjects who share networks. A subject's run depends only on the seed and its numbers."""

    def __init__(self, mask: Array, design: Design, n_subjects: int = 1, seed: int = 0) -> None:
        self.mask, self.design, self._seed = mask, design, seed
        self._positions = np.argwhere(mask).astype(np.float32)
        rng = np.random.default_rng(seed)
        self._centres = self._place_networks(design.n_networks, np.empty((0, 2, 3)), rng)
        self.maps = self._draw_networks(self._centres)
        self.presence = np.zeros((n_subjects, design.n_networks), bool)
        for column, share in enumerate(np.linspace(1, design.min_prevalence, design.n_networks)):
            holders = rng.permutation(n_subjects)[: int(np.ceil(share * n_subjects))]
            self.presence[holders, column] = True

    def run(self, subject: int = 0, run: int = 0) -> SimulatedRun:
        design = self.design
        networks = np.flatnonzero(self.presence[subject])
        maps = self._subject_maps(networks, np.random.default_rng([self._seed, 1, subject]))
        rng = np.random.default_rng([self._seed, 2, subject, run])
        courses = _time_courses(design, len(maps), 0 in networks, rng)
        gains = design.amplitude * rng.uniform(0.8, 1.2, (len(maps), 1))
        data = self._noise(rng)
        data += (gains * courses).T.astype(np.float32) @ maps
        return SimulatedRun(data, maps, courses, networks)

    def _subject_maps(self, networks: Array, rng: np.random.Generator) -> Array:
        shared = self._centres[networks] + rng.normal(0, self.design.jitter, (len(networks), 2, 3))
        private = self._place_networks(self.design.n_private, self._centres, rng)
        artefacts = [self._draw_artefact(rng) for _ in range(self.design.n_artefacts)]
        return np.vstack([self._draw_networks(np.concatenate([shared, private])), *artefacts])

    def _place_networks(self, count: int, taken: Array, rng: np.random.Generator) -> Array:
        """Two blob centres a network, each the loneliest of a few random places."""
        centres = list(taken.reshape(-1, 3))
        for _ in range(2 * count):
            places = rng.choice(self._positions, 8)
            gaps = np.linalg.norm(places[:, None] - np.reshape(centres, (-1, 3)), axis=2)
            centres.append(places[gaps.min(axis=1, initial=np.inf).argmax()])
        return np.reshape(centres, (-1, 2, 3))[len(taken) :]

    def _draw_networks(self, centres: Array) -> Array:
        sigma = self.design.blob_fwhm / FWHM_PER_SIGMA
        maps = np.zeros((len(centres), len(self._positions)), np.float32)
        for row, blobs in zip(maps, centres, strict=True):
            for centre in blobs:
                row += np.exp(-((self._positions - centre) ** 2).sum(axis=1) / (2 * sigma**2))
        return maps

    def _draw_artefact(self, rng: np.random.Generator) -> Array:
        """What a jerk of the head leaves: opposite signs on opposite edges of the brain."""
        edges = np.gradient(ndimage.gaussian_filter(self.mask.astype(np.float32), 1.0))
        rim = np.tensordot(rng.standard_normal(3), edges, 1)[self.mask]
        return (0.6 * rim / np.abs(rim).max()).astype(np.float32)

    def _noise(self, rng: np.random.Generator) -> Array:
        design = self.design
        noise = smooth_noise(self.mask, design.n_volumes, design.noise_fwhm, rng)
        for previous, row in pairwise(noise):
            row *= np.sqrt(1 - design.noise_autocorrelation**2)
            row += design.noise_autocorrelation * previous
        level, slope = smooth_noise(self.mask, 2, 8.0, rng)
        noise *= np.exp(0.25 * level)
        for row, time in zip(noise, np.linspace(-1, 1, design.n_volumes), strict=True):
            row += design.drift * time * slope
        return noise


def _time_courses(design: Design, count: int, has_task: bool, rng: np.random.Generator) -> Array:
    """Slow random fluctuations of unit variance. The task comes first, and spiky artefacts last."""
    white = rng.standard_normal((count, design.n_volumes))
    courses = signal.lfilter([1], [1, -0.5], white, axis=1)
    first_artefact = count - design.n_artefacts
    courses[first_artefact:] = white[first_artefact:] ** 3
    if has_task:
        times = np.arange(design.n_volumes) * design.tr
        since = times[:, None] - block_onsets(design)
        response = stats.gamma.cdf(since, 6) - stats.gamma.cdf(since - BLOCK_SECONDS, 6)
        courses[0] = response.sum(axis=1) + 0.05 * courses[0]
    return standardise(courses) * np.sqrt(design.n_volumes)
