"""Conditioning prepares a run's data in the same way for every decomposition method.

It regresses out nuisance signals, estimates the *order* (the dimensionality, or number of sources),
and divides each voxel by the standard deviation (SD) of its noise.
"""

from dataclasses import dataclass, replace

import numpy as np

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.smoothness import measure_fwhm
from fmrilica.algorithms.parallel import for_each_chunk
from fmrilica.algorithms.preparation.filtered import filtered_eigenvalues
from fmrilica.algorithms.preparation.order import (
    OrderEstimate,
    estimate_order,
    whitened_eigenvalues,
)
from fmrilica.algorithms.preparation.subspace import Subspace, orthonormal_basis
from fmrilica.algorithms.settings import Settings, largest_order
from fmrilica.algorithms.wording import counted

SPARE_COMPONENTS = 5  # this many beyond the order also count as signal when noise is measured
# This many components are added: too few lose weak networks, while extra ones only cost time.
AUTO_MARGIN = 2
# The noise of a filtered run is measured with some of its sources in it, which hides weak ones.
FILTERED_FACTOR = 1.5
MIN_ORDER = 4
FALLBACK_ORDER = 20
NOISE_FLOOR = 0.05  # as a share of a voxel's standard deviation


@dataclass(frozen=True)
class Conditioned:
    """A conditioned run is ready to be decomposed.

    ``data`` (volumes, voxels) is the run after nuisance regression, divided by each voxel's
    ``noise`` SD, minus the mean over voxels, which is ``mean_course``. ``subspace`` holds its
    principal components. ``n_independent`` is its effective number of independent voxels, and
    ``fwhm`` is the smoothness of its noise, as a full width at half maximum.
    """

    data: Array
    noise: Array
    mean_course: Array
    subspace: Subspace
    n_components: int
    order: OrderEstimate
    n_independent: float
    domain: Domain | None  # None if the positions of the voxels are unknown
    fwhm: Array  # in steps, along each direction of the domain
    merges: bool  # if True, ``n_components`` is an upper limit, and pieces of a network are merged


def nuisance_basis(
    volumes: int | Array, tr: float = 1.0, high_pass: float = 0.0, confounds: Array | None = None
) -> Array:
    """Return orthonormal columns that span the mean, the slow drifts and the ``confounds``.

    The drifts are the cosines whose period is longer than ``high_pass`` seconds. ``volumes`` is the
    number of volumes or, for a run with gaps, their positions.
    """
    steps = volumes - volumes.min() if isinstance(volumes, np.ndarray) else np.arange(volumes)
    span = steps[-1] + 1
    n_cosines = min(int(2 * span * tr / high_pass) + 1, len(steps)) if high_pass else 1
    columns = np.cos(np.pi * np.outer(steps + 0.5, np.arange(n_cosines)) / span)
    if confounds is not None:
        columns = np.hstack([columns, confounds])
    return orthonormal_basis(columns)


def condition(
    data: Array,
    n_components: int | None,
    nuisance: Array | None = None,
    domain: Domain | None = None,
    normalise_noise: bool = True,
    n_jobs: int = 1,
    order_rule: str = Settings.order_rule,
) -> Conditioned:
    """Remove the nuisance from float32 ``data``, normalise its noise and centre it, in place.

    With ``n_components=None`` the order is estimated. It is adjusted for the smoothness of the
    noise only if there is a ``domain``.
    """
    nuisance = nuisance_basis(len(data)) if nuisance is None else nuisance
    std = _regress_and_standardise(data, nuisance, n_jobs)
    standard = Subspace.from_data(data, n_jobs)
    _check_rank(standard, n_components, data.shape)
    order, n_independent, fwhm = _order_and_smoothness(data, standard, domain)
    if normalise_noise:
        guess = n_components or _automatic_count(order, n_independent, order_rule)
        residual = _residual_std(data, standard, guess, n_jobs)
    else:
        residual = 1 / std
    mean_course = _rescale_and_centre(data, 1 / residual, n_jobs)
    subspace = Subspace.from_data(data, n_jobs)
    _check_rank(subspace, n_components, data.shape)
    if normalise_noise:  # estimate again, because unit variance had scaled strong sources down
        eigenvalues, is_filtered = _eigenvalues(data, subspace, domain)
        unevenness = domain.unevenness(fwhm) if domain else 1.0
        order = estimate_order(eigenvalues, n_independent, unevenness)
        order = replace(order, is_filtered=is_filtered)
    merges = n_components is None and order_rule == "merged"
    if not n_components:
        n_components = min(_automatic_count(order, n_independent, order_rule), subspace.rank)
    noise = std * residual
    return Conditioned(
        data, noise, mean_course, subspace, n_components, order, n_independent, domain, fwhm, merges
    )


def without_noise_normalisation(run: Conditioned, n_jobs: int = 1) -> Conditioned:
    """Return the same conditioned run, but in the units of its input."""
    data = run.data + run.mean_course[:, None]
    data *= run.noise
    return condition(data, run.n_components, None, run.domain, False, n_jobs)


def _eigenvalues(data: Array, subspace: Subspace, domain: Domain | None) -> tuple[Array, bool]:
    """Return the eigenvalues relative to the noise, and whether the run was low-pass filtered."""
    filtered = filtered_eigenvalues(data, subspace, domain) if domain else None
    return (whitened_eigenvalues(subspace), False) if filtered is None else (filtered, True)


def _order_and_smoothness(
    data: Array, standard: Subspace, domain: Domain | None
) -> tuple[OrderEstimate, float, Array]:
    """Estimate the order, the effective number of voxels and the smoothness of the noise.

    They are estimated in turns, because each needs the other. The order depends on the smoothness,
    and the noise is what remains after that many components are removed.
    """
    eigenvalues, _ = _eigenvalues(data, standard, domain)
    if domain is None:
        return estimate_order(eigenvalues, data.shape[1]), data.shape[1], np.empty(0)
    n_signals = min(SPARE_COMPONENTS, standard.rank // 4)  # one widespread source looks very smooth
    for _ in range(2):
        fwhm = measure_fwhm(data, _leading_courses(standard, n_signals), domain)
        n_independent = domain.effective_size(fwhm)
        order = estimate_order(eigenvalues, n_independent, domain.unevenness(fwhm))
        n_signals = order.order
    return order, n_independent, fwhm


def _leading_courses(standard: Subspace, count: int) -> Array:
    """Return a basis of the first ``count`` principal time courses and the global signal.

    Principal components miss the global signal if it is equally strong in all voxels.
    """
    courses = np.column_stack([standard.axes[:, :count], standard.mean])
    return orthonormal_basis(courses).astype(np.float32)


def _automatic_count(estimate: OrderEstimate, n_independent: float, rule: str) -> int:
    """Choose the number of components to extract, from the estimated order.

    If there are no more independent voxels than volumes, noise has eigenvalues as large as those of
    sources that a decomposition can still find. The count then tends towards FALLBACK_ORDER.
    """
    rank = len(estimate.eigenvalues)
    order = round(FILTERED_FACTOR * estimate.order) if estimate.is_filtered else estimate.order
    count = max(order + AUTO_MARGIN, round(FALLBACK_ORDER * min(rank / n_independent, 1)))
    return min(max(count, MIN_ORDER), largest_order(rank, rule))


def _check_rank(subspace: Subspace, n_components: int | None, shape: tuple[int, ...]) -> None:
    """Refuse data in which nothing varies, or whose rank is below ``n_components``."""
    size = f"{shape[0]} volumes of {shape[1]} voxels"
    if subspace.rank == 0:
        raise UnsuitableData(
            f"no variance is left in the {size} after smoothing, filtering and nuisance "
            "regression. Check that the high-pass cut-off is a period in seconds, not a frequency "
            "in Hz, and that the smoothing kernel is smaller than the image"
        )
    if n_components is not None and n_components > subspace.rank:
        raise UnsuitableData(
            f"{n_components} components were requested, but after filtering and nuisance "
            f"regression, the {size} have rank {subspace.rank}. Ask for at most "
            f"{counted(subspace.rank, 'component')}"
        )


def _regress_and_standardise(data: Array, nuisance: Array, n_jobs: int) -> Array:
    """Remove the nuisance from each voxel, scale it to unit variance, and return its old scale."""
    basis = nuisance.astype(np.float32)
    std = np.empty(data.shape[1], np.float32)

    def clean(chunk: slice) -> None:
        part = data[:, chunk] - data[0, chunk]  # a large baseline would cost float32 its precision
        before = np.einsum("tv,tv->v", part, part)
        part -= basis @ (basis.T @ part)
        after = np.einsum("tv,tv->v", part, part)
        varies = after > 1e-10 * before  # otherwise only rounding error is left: do not amplify it
        std[chunk] = np.where(varies, np.sqrt(after / len(part)), 1)
        np.multiply(part, varies / std[chunk], out=data[:, chunk])

    for_each_chunk(clean, data.shape[1], n_jobs)
    return std


def _residual_std(data: Array, standard: Subspace, n_components: int, n_jobs: int) -> Array:
    """Return the SD that each unit-variance voxel has left without the leading time courses."""
    # In a short run the residual must keep enough dimensions to say anything about the noise.
    n_leading = min(n_components + SPARE_COMPONENTS, standard.rank // 3)
    leading = np.ascontiguousarray(_leading_courses(standard, n_leading).T)
    explained = np.empty(data.shape[1], np.float32)

    def measure(chunk: slice) -> None:
        scores = leading @ data[:, chunk]
        explained[chunk] = np.einsum("kv,kv->v", scores, scores) / len(data)

    for_each_chunk(measure, data.shape[1], n_jobs)
    return np.sqrt(np.maximum(1 - explained, NOISE_FLOOR**2))


def _rescale_and_centre(data: Array, gain: Array, n_jobs: int) -> Array:
    """Multiply each voxel by its ``gain``, subtract the mean over voxels, and return that mean."""
    mean_course = data @ gain / np.float32(len(gain))

    def rescale(chunk: slice) -> None:
        part = data[:, chunk]
        part *= gain[chunk]
        part -= mean_course[:, None]

    for_each_chunk(rescale, data.shape[1], n_jobs)
    return mean_course
