"""How the estimates of a component differ, in time and in space, and towards which other one."""

import numpy as np

from fmrilica.algorithms.arrays import Array, svd, unit_length
from fmrilica.algorithms.decomposition import Variability
from fmrilica.algorithms.parallel import for_each_chunk
from fmrilica.algorithms.preparation.conditioning import Conditioned

QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95)
# Of a component's variance over its estimates, or twice what a direction has by chance.
LINK_SHARE = 0.15
MIN_ESTIMATES = 10  # with fewer, one stray estimate makes a link


def bands(estimates: Array, course: Array) -> Array:
    """(quantiles, volumes) of the estimated time courses, with their mean scaled to ``course``.

    Hazen's quantiles leave the stated share inside a band, however few the estimates.
    """
    scale = np.linalg.norm(course) / np.linalg.norm(estimates.mean(axis=0))
    return scale * np.quantile(estimates, QUANTILES, axis=0, method="hazen")


def links(run: Conditioned, filters: list[Array], n_dims: int) -> dict[str, Array]:
    """Each component's partner, or -1: the one whose map is the pattern of its variability, and
    the other way round (the thesis's figure 7.5). ``link_share`` is the lesser share."""
    to_maps = run.subspace.dewhitener()
    means = unit_length(np.array([rows.mean(axis=0) for rows in filters]) @ to_maps)
    shares = np.zeros((len(filters), len(filters)))
    for share, rows, mean in zip(shares, filters, means, strict=True):
        if len(rows) >= MIN_ESTIMATES:
            deviations = rows @ to_maps - np.outer(rows @ to_maps @ mean, mean)
            share[:] = np.square(deviations @ means.T).sum(axis=0) / max(
                np.square(deviations).sum(), 1e-12
            )
    mutual = np.minimum(shares, shares.T)
    linked = mutual.max(axis=1) >= max(LINK_SHARE, 2 / n_dims)
    return {
        "linked_to": np.where(linked, mutual.argmax(axis=1), -1),
        "link_share": np.where(linked, mutual.max(axis=1), np.nan),
    }


def spatial_variability(run: Conditioned, variability: Variability, n_jobs: int = 1) -> Array:
    """(components, voxels): the standard deviation over each group's z maps."""
    directions = []
    for filters in variability.filters:
        _, singular, axes = svd(filters - filters.mean(axis=0))
        spanned = singular >= 1e-6 * singular[0]
        directions.append(singular[spanned, None] * axes[spanned] / np.sqrt(len(filters)))
    directions = [rows.astype(np.float32) for rows in directions]
    std = np.empty((len(directions), run.data.shape[1]), np.float32)

    def measure(chunk: slice) -> None:
        for row, rows in zip(std, directions, strict=True):
            deviations = rows @ run.data[:, chunk]
            row[chunk] = np.sqrt(np.einsum("ev,ev->v", deviations, deviations))

    for_each_chunk(measure, run.data.shape[1], n_jobs)
    return std
