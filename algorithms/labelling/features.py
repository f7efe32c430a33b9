"""This module measures the features that tell whether a component is an artefact.

No feature uses the events of a task. A feature that cannot be measured is left out.

The *energy* of a voxel is the square of the amount by which its |z| exceeds a threshold. The
background of a spatial map therefore has almost no energy.
"""

import numpy as np
from scipy import ndimage

from fmrilica.algorithms.arrays import Array, robust_std, robust_z
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.labelling.regions import Regions
from fmrilica.algorithms.measures.artefacts import motion_regressors
from fmrilica.algorithms.measures.task import filtered_correlation
from fmrilica.algorithms.preparation.subspace import orthonormal_basis

CUT_Z = 2.5
FAST_HZ = 0.135  # the haemodynamic response has little power above this frequency
MIN_FAST_BAND = 0.15  # as a share of the spectrum; a repetition time over 3.1 s leaves less
SPIKE_SD = 4.0
MAX_RIM = 0.95
STILL_MM = 0.02  # activation alone can change an estimate of head motion by this much

Features = dict[str, float]


class SpatialFeatures:
    """This class measures the features of spatial maps. Call an instance with one map.

    ``noise_fwhm`` is the full width at half maximum (FWHM) of the noise, in voxels along each axis.
    On a surface there are no ``regions`` and no axes, and it has one value per part of the domain.
    """

    def __init__(self, domain: Domain, noise_fwhm: Array, regions: Regions) -> None:
        self._domain, self._regions = domain, regions
        self._axes = list(range(len(noise_fwhm)))
        if isinstance(domain, VolumeDomain):
            self._axes = [axis for axis in self._axes if np.ptp(domain.indices[:, axis]) > 1]
        self._pairs = [pairs for axis, pairs in enumerate(domain.edges()) if axis in self._axes]
        fwhm = np.maximum(noise_fwhm[self._axes], 0.1)
        self._noise_roughness = 1 - np.exp(-2 * np.log(2) / fwhm**2)

    def __call__(self, values: Array) -> Features:
        z = robust_z(values)
        peak = np.abs(z).max()
        cut = min(CUT_Z, peak / 2)
        tails = z - np.clip(z, -cut, cut)
        if not tails.any():
            return {}
        energy = tails**2 / (tails @ tails)
        negative = energy[z < 0].sum()
        features = {"peak": peak, "two_sided": min(negative, 1 - negative)}
        features |= {name: energy @ weights for name, weights in self._regions.items()}
        if "rim" in features:
            share, chance = features["rim"], min(self._regions["rim"].mean(), MAX_RIM)
            features |= {"on_rim": share, "rim": (share - chance) / (1 - chance)}
        features |= self._shape_features(tails, energy)
        return {name: float(value) for name, value in features.items()}

    def _shape_features(self, tails: Array, energy: Array) -> Features:
        """Measure how thin and how flat a map is, from its roughness along each axis.

        The roughness is 1 minus the correlation between neighbouring voxels.
        """
        if not self._axes:
            return {}
        pairs = [(tails[here], tails[there]) for here, there in self._pairs]
        roughness = np.array([(a - b) @ (a - b) / max(a @ a + b @ b, 1e-20) for a, b in pairs])
        relative = roughness / self._noise_roughness
        if not isinstance(
            self._domain, VolumeDomain
        ):  # judge the part in which the map mostly lies
            return {"thin": relative[np.argmax([a @ a for a, _ in pairs])]}
        features = {"thin": relative.max()}
        if len(self._axes) == 3:
            steepness = roughness / self._domain.spacing**2
            features["flat_axis"] = axis = int(steepness.argmax())
            features["flat"] = steepness[axis] / max(steepness.sum(), 1e-20)
            features["planes"] = _count_planes(np.bincount(self._domain.indices[:, axis], energy))
        return features


def _count_planes(profile: Array) -> int:
    """Count the separate ranges of slices that hold a map's energy, given the energy per slice."""
    return int(ndimage.label(profile > 0.25 * profile.max())[1])


def temporal_features(course: Array, tr: float | None) -> Features:
    """Measure the spikes of a time course and, if ``tr`` allows it, its high-frequency power."""
    course = course - course.mean()
    if not course.any():
        return {}
    jumps = course - ndimage.median_filter(course, 3, mode="mirror")
    spikes = jumps[np.abs(jumps) > SPIKE_SD * robust_std(course)]
    features = {"spikes": min(spikes @ spikes / (course @ course), 1)}
    fast = np.fft.rfftfreq(len(course), tr)[1:] > FAST_HZ if tr else np.zeros(1, bool)
    if fast.mean() >= MIN_FAST_BAND:
        power = np.abs(np.fft.rfft(course)[1:]) ** 2
        features["fast"] = power[fast].mean() / power.mean()
    return {name: float(value) for name, value in features.items()}


def confound_features(
    mixing: Array, drift: Array, motion: Array | None, means: dict[str, Array]
) -> list[Features]:
    """Correlate each time course with head motion, and with the mean signals of tissues.

    The global signal is first regressed out of the tissues' ``means``. Correlations that chance
    could explain are left out.
    """
    r = {}
    if motion is not None:
        regressors = motion_regressors(motion)
        moves = (regressors - drift @ (drift.T @ regressors)).std(axis=0) > STILL_MM
        r["motion"] = _largest_r(mixing, regressors[:, moves], drift)
    if "global_signal" in means:
        shared = orthonormal_basis(np.column_stack([drift, means["global_signal"]]))
        for name in means.keys() - {"global_signal"}:
            r[name] = _largest_r(mixing, means[name][:, None], shared)
    # By chance, the best of 13 regressors correlates at about 3 / sqrt(n) with any time course.
    chance = 3.5 / np.sqrt(len(mixing))
    return [
        {name: float(values[index]) for name, values in r.items() if values[index] >= chance}
        for index in range(mixing.shape[1])
    ]


def _largest_r(mixing: Array, regressors: Array, nuisance: Array) -> Array:
    """Return each time course's largest |r| with any regressor, adjusted for ``nuisance``."""
    r = np.nan_to_num(filtered_correlation(mixing, regressors, nuisance))
    return np.abs(r).max(axis=1, initial=0)
