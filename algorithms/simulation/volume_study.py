"""This module simulates the demo's study: known networks and artefacts in a template brain."""

from dataclasses import dataclass

import numpy as np
from scipy import signal

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.simulation.head_motion import head_motion
from fmrilica.algorithms.simulation.network_coordinates import EXTRA_REGION, NETWORKS
from fmrilica.algorithms.simulation.study import StudyRecipe, smooth_noise, source_courses
from fmrilica.algorithms.simulation.template_brain import TemplateBrain

NOISE = 10.0  # the typical standard deviation of the noise, in the units of the image
NOISE_LEVELS = (0.85, 1.15)  # each subject's noise is a multiple of NOISE from this range
RESTLESS = 5  # the index of the subject who moves far more than the others
MOVE_WITH_TASK = (2, 7)  # the indices of the subjects whose heads follow the task
MOTION_LEFT = 0.5  # the share of the effect of motion that realignment fails to remove
PULSATION = 3.0  # its amplitude, in units of the noise
PULSE_HZ = (1.18, 1.32)  # sampled every 2 s, these heart rates appear at 0.18 to 0.25 Hz
_TASK, _DEFAULT_MODE, _FRONTOPARIETAL = map(
    list(NETWORKS).index, ("visual", "default mode", "frontoparietal")
)


@dataclass(frozen=True)
class VolumeRun:
    """This class holds one run (volumes, voxels), with the truth behind it.

    ``courses`` (networks, volumes) are in the order of ``NETWORKS``. ``motion`` is (volumes, 6).
    ``tissue_signals`` has the mean signals that fMRIPrep reports, under its names for them.
    """

    data: Array
    courses: Array
    motion: Array
    tissue_signals: dict[str, Array]


class VolumeStudy:
    """This class simulates subjects who all have the ``NETWORKS``, and three kinds of artefact.

    The artefacts are head motion, and pulsation in the ventricles and in the sagittal sinus. The
    visual network follows the task. Every second subject is a patient, whose default mode network
    has an extra region. In the first session only, that network is also coupled to the patient's
    frontoparietal network.

    Of the ``design``, it uses the timing, ``amplitude``, ``blob_fwhm``, ``jitter``, ``noise_fwhm``,
    ``noise_autocorrelation``, ``extra_region`` and ``coupling``. Lengths are in mm here.
    """

    def __init__(
        self, brain: TemplateBrain, design: StudyRecipe, n_subjects: int = 1, seed: int = 0
    ) -> None:
        self.brain, self.design, self._seed = brain, design, seed
        self.is_patient = np.arange(n_subjects) % 2 == 1
        self._noise_levels = np.random.default_rng([seed, 3]).uniform(*NOISE_LEVELS, n_subjects)

    def run(self, subject: int = 0, session: int = 0) -> VolumeRun:
        """Simulate one run. It depends only on the seed, the ``subject`` and the ``session``."""
        design, rng = self.design, np.random.default_rng([self._seed, 2, subject, session])
        courses = self._courses(self.is_patient[subject] and session == 0, rng)
        task = courses[_TASK] if subject in MOVE_WITH_TASK else None
        motion = head_motion(design.n_volumes, rng, subject == RESTLESS, task)
        gains = design.amplitude * rng.uniform(0.9, 1.1, (len(courses), 1))
        changes = (gains * courses).T @ self.maps(subject) + self._pulsation(rng)
        changes += self._noise_levels[subject] * self._noise(rng)
        data = self.brain.mean_image + NOISE * changes
        data += MOTION_LEFT * motion @ self.brain.motion_maps
        return VolumeRun(data.astype(np.float32), courses, motion, self._tissue_signals(data))

    def maps(self, subject: int) -> Array:
        """Return a subject's maps (networks, voxels), which are the same in every session."""
        design, rng = self.design, np.random.default_rng([self._seed, 1, subject])
        shifted = [rng.normal(centres, design.jitter) for centres in NETWORKS.values()]
        maps = np.array([self.brain.network(centres, design.blob_fwhm) for centres in shifted])
        if self.is_patient[subject]:
            region = self.brain.network(np.array([EXTRA_REGION]), design.blob_fwhm)
            maps[_DEFAULT_MODE] += design.extra_region * rng.uniform(0.8, 1.2) * region
        return maps

    def _courses(self, is_coupled: bool, rng: np.random.Generator) -> Array:
        courses = source_courses(self.design, len(NETWORKS), True, rng)
        if is_coupled:
            r = self.design.coupling
            courses[_FRONTOPARIETAL] *= np.sqrt(1 - r * r)
            courses[_FRONTOPARIETAL] += r * courses[_DEFAULT_MODE]
        return courses

    def _pulsation(self, rng: np.random.Generator) -> Array:
        """Return the signal (volumes, voxels) of the pulse in the ventricles and the sinus."""
        maps = np.array([self.brain.ventricles, self.brain.sinus])
        # Each map gets its own phase noise. ICA could not separate two with one time course.
        hertz = rng.uniform(*PULSE_HZ) + rng.normal(0, 0.05, (self.design.n_volumes, len(maps)))
        return PULSATION * np.sin(2 * np.pi * self.design.tr * hertz.cumsum(axis=0)) @ maps

    def _noise(self, rng: np.random.Generator) -> Array:
        """Return noise of unit variance that is smooth in space, and autocorrelated in time."""
        design, domain = self.design, self.brain.domain
        fwhm = design.noise_fwhm / domain.spacing.mean()
        smooth = smooth_noise(domain.mask, design.n_volumes, fwhm, rng)
        noise = signal.lfilter([1], [1, -design.noise_autocorrelation], smooth, axis=0)
        return noise / noise.std()

    def _tissue_signals(self, data: Array) -> dict[str, Array]:
        return {
            "global_signal": data.mean(axis=1),
            "csf": data[:, self.brain.ventricles > 0.7].mean(axis=1),
            "white_matter": data[:, self.brain.white > 0.9].mean(axis=1),
        }
