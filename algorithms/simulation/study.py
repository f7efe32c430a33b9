"""This module simulates runs whose true sources are known.

A run contains networks, a block task, drift, smooth noise and artefacts.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import ndimage, signal, stats

from fmrilica.algorithms.arrays import Array, standardise, unit_length
from fmrilica.algorithms.domains.smoothness import FWHM_PER_SIGMA
from fmrilica.algorithms.simulation.anatomy import SimulatedTissues
from fmrilica.algorithms.simulation.artefacts import artefact_course, artefact_map, kinds

BLOCK_SECONDS = 24.0


@dataclass(frozen=True)
class StudyRecipe:
    """A recipe says what to simulate.

    Lengths are in voxels, and amplitudes are in units of the mean noise level. Every second subject
    is a patient, who may differ from the others by ``extra_region`` and ``coupling``.

    Attributes
    ----------
    n_networks : int
        The study shares this many networks. The first one follows the task.
    jitter : float
        This sets how far a subject's blobs lie from those of the study.
    weakest : float
        The last network has this fraction of the amplitude of the first.
    bilateral : bool
        If True, the two blobs of a network mirror each other.
    overlap : float
        This fraction of the networks lies partly on an earlier network.
    grey_noise : float
        The noise is stronger by this fraction in grey matter.
    noise_tail : float
        Further noise that is four times as smooth is added with this amplitude.
    extra_region : float
        In patients, the second network has a third blob of this height.
    coupling : float
        In patients, the time courses of the second and third networks have this correlation.
    """

    n_volumes: int = 120
    tr: float = 2.0
    n_networks: int = 8
    n_private: int = 0
    n_artefacts: int = 0
    min_prevalence: float = 1.0
    amplitude: float = 2.0
    blob_fwhm: float = 5.0
    jitter: float = 0.0
    noise_fwhm: float = 1.5
    noise_autocorrelation: float = 0.2
    drift: float = 1.0
    weakest: float = 1.0
    bilateral: bool = False
    in_grey_matter: bool = False
    overlap: float = 0.0
    grey_noise: float = 0.0
    noise_tail: float = 0.0
    extra_region: float = 0.0
    coupling: float = 0.0


# This recipe is meant for brain_mask((40, 48, 40)) or a larger mask.
BRAIN_LIKE = StudyRecipe(
    n_volumes=200,
    n_networks=30,
    n_artefacts=8,
    amplitude=3.0,
    blob_fwhm=6.0,
    weakest=0.4,
    bilateral=True,
    in_grey_matter=True,
    overlap=0.3,
    grey_noise=0.5,
    noise_tail=0.2,
)


@dataclass(frozen=True)
class SimulatedRun:
    """This class holds the data of one run (volumes, voxels) and its true sources.

    ``maps`` (sources, voxels) and ``courses`` (sources, volumes) hold the subject's shared networks
    first, then the private networks, and then the artefacts. ``networks`` gives the index in the
    study of each shared network.
    """

    data: Array
    maps: Array
    courses: Array
    networks: Array


def block_onsets(design: StudyRecipe) -> Array:
    """Return the onsets of the task blocks in seconds."""
    return np.arange(BLOCK_SECONDS, design.n_volumes * design.tr, 2 * BLOCK_SECONDS)


def smooth_noise(mask: Array, n_volumes: int, fwhm: float, rng: np.random.Generator) -> Array:
    """Return spatially smooth Gaussian noise (volumes, voxels) of unit variance.

    The volumes are independent of each other. ``fwhm`` is the full width at half maximum of the
    smoothing, in voxels.
    """
    noise = np.empty((n_volumes, mask.sum()), np.float32)
    for row in noise:
        white = rng.standard_normal(mask.shape, np.float32)
        row[:] = ndimage.gaussian_filter(white, fwhm / FWHM_PER_SIGMA, mode="wrap")[mask]
    noise /= noise.std()
    return noise


class Study:
    """This class simulates subjects who share networks.

    A run depends only on the seed and on the indices of the subject and the run.
    """

    def __init__(
        self, mask: Array, design: StudyRecipe, n_subjects: int = 1, seed: int = 0
    ) -> None:
        self.tissues = SimulatedTissues.from_mask(mask)
        self.mask, self.design, self._seed = mask, design, seed
        self._positions = np.argwhere(mask).astype(np.float32)
        self._places = self._positions[(self.tissues.grey > 0.5) | (not design.in_grey_matter)]
        rng = np.random.default_rng(seed)
        self._centres = self._place_networks(design.n_networks, np.empty((0, 2, 3)), rng)
        self.maps = self._draw_networks(self._centres)
        self.is_patient = np.arange(n_subjects) % 2 == 1
        place = self._remote_place(list(self._centres.reshape(-1, 3)), np.random.default_rng(seed))
        (self.extra_region,) = self._draw_networks(place[None, None])
        self.presence = np.zeros((n_subjects, design.n_networks), bool)
        for column, share in enumerate(np.linspace(1, design.min_prevalence, design.n_networks)):
            holders = rng.permutation(n_subjects)[: int(np.ceil(share * n_subjects))]
            self.presence[holders, column] = True

    def run(self, subject: int = 0, run: int = 0) -> SimulatedRun:
        """Simulate one run of one subject."""
        design = self.design
        networks = np.flatnonzero(self.presence[subject])
        maps = self._subject_maps(networks, np.random.default_rng([self._seed, 1, subject]))
        rng = np.random.default_rng([self._seed, 2, subject, run])
        courses = source_courses(design, len(maps), 0 in networks, rng)
        if self.is_patient[subject]:
            self._add_patient_effects(list(networks), maps, courses)
        gains = design.amplitude * rng.uniform(0.8, 1.2, (len(maps), 1))
        gains[: len(networks), 0] *= np.geomspace(1, design.weakest, design.n_networks)[networks]
        data = self._noise(rng)
        data += (gains * courses).T.astype(np.float32) @ maps
        return SimulatedRun(data, maps, courses, networks)

    def _add_patient_effects(self, networks: list[int], maps: Array, courses: Array) -> None:
        """Add a patient's extra region and coupling to ``maps`` and ``courses``, in place."""
        if 1 not in networks:
            return
        second, r = networks.index(1), self.design.coupling
        maps[second] += self.design.extra_region * self.extra_region
        if 2 in networks:
            courses[second + 1] = r * courses[second] + np.sqrt(1 - r * r) * courses[second + 1]

    def _subject_maps(self, networks: Array, rng: np.random.Generator) -> Array:
        """Return the maps of a subject's shared networks, private networks and artefacts."""
        shared = self._centres[networks] + rng.normal(0, self.design.jitter, (len(networks), 2, 3))
        private = self._place_networks(self.design.n_private, self._centres, rng)
        chosen = kinds(self.design.n_artefacts)
        artefacts = [artefact_map(kind, self.mask, self.tissues, rng) for kind in chosen]
        return np.vstack([self._draw_networks(np.concatenate([shared, private])), *artefacts])

    def _place_networks(self, count: int, taken: Array, rng: np.random.Generator) -> Array:
        """Return two blob centres for each of ``count`` new networks, given those ``taken``."""
        design, centres = self.design, list(taken.reshape(-1, 3))
        middle = (self._positions.min(axis=0) + self._positions.max(axis=0)) * [1, 0, 0]
        for _ in range(count):
            if design.overlap and centres and rng.random() < design.overlap:
                shift = 0.8 * design.blob_fwhm * unit_length(rng.standard_normal(3))
                target = centres[rng.integers(len(centres))] + shift
                centres.append(self._places[np.linalg.norm(self._places - target, axis=1).argmin()])
            else:
                centres.append(self._remote_place(centres, rng))
            mirrored = middle + centres[-1] * [-1, 1, 1]
            centres.append(mirrored if design.bilateral else self._remote_place(centres, rng))
        return np.reshape(centres, (-1, 2, 3))[len(taken) :]

    def _remote_place(self, centres: list[Array], rng: np.random.Generator) -> Array:
        """Draw a few random places, and return the one that is furthest from ``centres``."""
        places = rng.choice(self._places, 8)
        gaps = np.linalg.norm(places[:, None] - np.reshape(centres, (-1, 3)), axis=2)
        return places[gaps.min(axis=1, initial=np.inf).argmax()]

    def _draw_networks(self, centres: Array) -> Array:
        """Return one map per network, with a Gaussian blob at each of its centres."""
        sigma = self.design.blob_fwhm / FWHM_PER_SIGMA
        maps = np.zeros((len(centres), len(self._positions)), np.float32)
        for row, blobs in zip(maps, centres, strict=True):
            for centre in blobs:
                row += np.exp(-((self._positions - centre) ** 2).sum(axis=1) / (2 * sigma**2))
        return maps * self.tissues.grey.astype(np.float32) if self.design.in_grey_matter else maps

    def _noise(self, rng: np.random.Generator) -> Array:
        """Return smooth, autocorrelated noise of uneven strength, with a linear drift."""
        design = self.design
        noise = smooth_noise(self.mask, design.n_volumes, design.noise_fwhm, rng)
        if design.noise_tail:
            smoother = smooth_noise(self.mask, len(noise), 4 * design.noise_fwhm, rng)
            noise += design.noise_tail * smoother
        for previous, row in pairwise(noise):
            row *= np.sqrt(1 - design.noise_autocorrelation**2)
            row += design.noise_autocorrelation * previous
        level, slope = smooth_noise(self.mask, 2, 8.0, rng)
        tissue_gain = (1 + design.grey_noise * self.tissues.grey).astype(np.float32)
        noise *= np.exp(0.25 * level) * tissue_gain
        for row, time in zip(noise, np.linspace(-1, 1, design.n_volumes), strict=True):
            row += design.drift * time * slope
        return noise


def source_courses(
    design: StudyRecipe, count: int, has_task: bool, rng: np.random.Generator
) -> Array:
    """Return slow random time courses of unit variance, with the task first and artefacts last."""
    white = rng.standard_normal((count, design.n_volumes))
    courses = signal.lfilter([1], [1, -0.5], white, axis=1)
    for row, kind in enumerate(kinds(design.n_artefacts), count - design.n_artefacts):
        courses[row] = artefact_course(kind, white[row], design.tr, rng)
    if has_task:
        times = np.arange(design.n_volumes) * design.tr
        since_onset = times[:, None] - block_onsets(design)
        response = stats.gamma.cdf(since_onset, 6) - stats.gamma.cdf(since_onset - BLOCK_SECONDS, 6)
        courses[0] = response.sum(axis=1) + 0.05 * courses[0]
    return standardise(courses) * np.sqrt(design.n_volumes)
