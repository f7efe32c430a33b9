"""This module estimates how easily chance could change a verdict on reliability.

A component's *margin* is its distance from the cutoffs that decide its verdict, in standard errors.
It is positive on the reliable side. The margins say when more resamples would change little, and
which verdicts another random seed could change.
"""

import numpy as np
from scipy.special import ndtr

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.bootstrap import null
from fmrilica.algorithms.bootstrap.null import NoiseLevel
from fmrilica.algorithms.bootstrap.reliability import (
    MIN_RESAMPLE_FRACTION,
    RECURRENCE_MARGIN,
    Cutoffs,
    Evidence,
)
from fmrilica.algorithms.settings import AUTO_RESAMPLES

# Resampling may stop at these numbers. From the first one on, a mean map is nearer to that of 100
# resamples than another seed's is, because the variances are as 1/40 - 1/100 to 2/100.
CHECKS = (40, 50, 60, 80, AUTO_RESAMPLES)
SETTLED_CHANGES = 0.1  # This many verdicts may still be expected to change, per reliable component.
BORDERLINE_MARGIN = 1.5
# The grouping varies too, so in real runs a share has this multiple of the binomial standard error.
OVERDISPERSION = 1.5
# These are standard errors of the logarithm of the non-Gaussianity. The first is that of a
# component alone, and the second that of its ratio to the cutoff, which varies with the surrogates.
MAP_ERROR, MAP_AND_CUTOFF_ERROR = 0.05, 0.1


def has_settled(evidence: Evidence, noise: NoiseLevel) -> bool:
    """Return True if few verdicts are expected to change by drawing all AUTO_RESAMPLES.

    The allowance is a share of the *reliable* components. So a component of pure noise that passes
    a cutoff narrowly cannot end the resampling, however many others fail clearly.
    """
    reliable = Cutoffs.above(noise, evidence.n_resamples).reliable(evidence)
    remaining = 1 / evidence.n_resamples - 1 / AUTO_RESAMPLES
    share_variance = _share_variance(evidence) * remaining
    final = Cutoffs.above(noise, AUTO_RESAMPLES)
    margins = _margins(evidence, final, share_variance, 0.0, MAP_ERROR)
    n_changes = ndtr(np.where(reliable, -margins, margins)).sum()
    return bool(n_changes <= SETTLED_CHANGES * max(reliable.sum(), 1))


def borderline(evidence: Evidence, noise: NoiseLevel) -> Array:
    """Say for each component whether another random seed could well change its verdict.

    Another seed draws other resamples and other surrogates, so the cutoffs vary too.
    """
    cutoffs = Cutoffs.above(noise, evidence.n_resamples)
    share_variance = _share_variance(evidence) / evidence.n_resamples
    noise_variance = _bernoulli_variance(noise.run_fraction, null.RESAMPLES) / null.RESAMPLES
    cutoff_variance = (1 - RECURRENCE_MARGIN) ** 2 * noise_variance
    margins = _margins(evidence, cutoffs, share_variance, cutoff_variance, MAP_AND_CUTOFF_ERROR)
    return np.abs(margins) < BORDERLINE_MARGIN


def _margins(
    evidence: Evidence,
    cutoffs: Cutoffs,
    share_variance: Array,
    cutoff_variance: Array | float,
    map_error: float,
) -> Array:
    """Return each component's margin, by the same rule as ``Cutoffs.reliable``.

    Of two conditions that must both hold, the smaller margin counts. Of two alternatives, the
    larger one counts.
    """
    share = evidence.share + 0.5 / AUTO_RESAMPLES  # A share that equals a cutoff passes it.
    recurs = (share - MIN_RESAMPLE_FRACTION) / np.sqrt(share_variance)
    by_share = (share - cutoffs.run_fraction) / np.sqrt(share_variance + cutoff_variance)
    by_map = np.log(np.maximum(evidence.nongaussianity / cutoffs.nongaussianity, 1e-12)) / map_error
    return np.where(evidence.eligible, np.minimum(recurs, np.maximum(by_share, by_map)), -np.inf)


def _share_variance(evidence: Evidence) -> Array:
    """Return the variance of each component's share, times the number of resamples."""
    return OVERDISPERSION**2 * _bernoulli_variance(evidence.share, evidence.n_resamples)


def _bernoulli_variance(share: Array | float, n_trials: int) -> Array:
    """Return the variance of one trial. One success and one failure are added, so it is never 0."""
    chance = (np.asarray(share) * n_trials + 1) / (n_trials + 2)
    return chance * (1 - chance)
