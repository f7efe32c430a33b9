"""This module offers ``match_components``, which takes arrays or fitted estimators."""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array, is_smooth
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.user_masks import KINDS_OF_MASK, domain_of, knows_space
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.inflation import with_spheres
from fmrilica.algorithms.group.matching import Matching, match
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import SETTINGS, Options, Settings, seed_from, threads_from
from fmrilica.algorithms.wording import counted


def match_components(
    components: Sequence[Array],
    *,
    subjects: Sequence[Hashable] | None = None,
    mask: Any = None,
    affine: Array | None = None,
    reliable: Sequence[Array | None] | None = None,
    match_on: str = Settings.match_on,
    alpha: float = Settings.match_alpha,
    unreliable_weight: float = Settings.unreliable_weight,
    n_jobs: int | None = 1,
    random_state: Any = Settings.random_seed,
) -> Matching:
    """Find the components that recur across subjects, whatever their sign and order.

    Each run's components are paired one to one with group templates, by their absolute correlation.
    To test the templates, the subjects are split into halves. The templates of one half must match
    the other half better than shifted copies of them do, or on a surface, rotated copies.

    Parameters
    ----------
    components : sequence of array-like of shape (n_components, n_voxels), or of estimators
        The spatial maps of at least two runs, or one fitted estimator per run. The number of
        components may differ between runs. A voxel without data must be 0 or NaN. The sequence may
        load its items on demand, as they are read one at a time. If `match_on` is "time", each
        array is of shape (n_components, n_volumes).
    subjects : sequence of hashable of length n_runs or None, default=None
        The subject of each run. By default, every run is from a different subject.
    mask : 3D array-like of bool, nibabel image, nilearn SurfaceImage or None, default=None
        The volume whose true voxels, in C order, are the columns of the maps. For a surface, the
        columns are its true vertices, left before right, as nilearn's ``SurfaceMasker`` gives them.
        Its mesh must be closed: pial, white, inflated or a sphere, but not flat. Without a mask,
        the test cannot adjust for the anatomy that all subjects share, so p values on smooth maps
        are too low. Leave it out when you match time courses.
    affine : array-like of shape (4, 4) or None, default=None
        The affine of `mask`, which tells which axis goes from left to right. By default it is that
        of the mask image. For a mask that is an array, the first axis is assumed. A surface has
        no affine.
    reliable : sequence of array-like of bool of shape (n_components,) or None, default=None
        For each run, which of its components are reliable, or None if that is not known. By
        default, an estimator's ``reliable_`` is used. If nothing is known, all count as reliable.
    match_on : {"space", "time"}, default="space"
        What to compare: spatial maps, or time courses if all subjects had the same stimulus.
    alpha : float, default=0.05
        The false discovery rate (FDR) at which group components are kept, above 0 and at most 1.
    unreliable_weight : float, default=0.5
        The weight of an unreliable component when maps are averaged, above 0 and at most 1. A
        reliable component has a weight of 1.
    n_jobs : int or None, default=1
        The number of threads, where -1 means one per processor. Results do not depend on it.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None, default=0
        The seed of the splits and of the shifted copies. With None, the seed is drawn from numpy's
        global generator.

    Returns
    -------
    Matching
        The group components, with their mean maps, their p values and their members in each run.
        There may be none.

    References
    ----------
    Ylipaavalniemi J (2005). Variability of independent components in functional magnetic resonance
    imaging. Master's thesis, Helsinki University of Technology.

    Wang R, Ramdas A (2022). False discovery rate control with e-values. Journal of the Royal
    Statistical Society B 84, 822-852.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import match_components
    >>> rng = np.random.default_rng(0)
    >>> maps = rng.exponential(size=(2, 500)) ** 2
    >>> runs = [rng.permutation(maps) + rng.standard_normal((2, 500)) for _ in range(6)]
    >>> group = match_components(runs)
    >>> group.maps.shape
    (2, 500)
    >>> group.presence.sum(axis=0)
    array([6, 6])
    """
    labels = list(range(len(components)) if subjects is None else subjects)
    if len(components) < 2 or len(labels) != len(components):
        raise ValueError("matching needs at least two runs, and one subject label for each")
    if reliable is not None and len(reliable) != len(components):
        raise ValueError(
            "reliable must have one entry per run, but it has "
            f"{counted(len(reliable), 'entry', 'entries')} for {len(components)} runs"
        )
    SETTINGS["match_on"].check("match_on", match_on)
    SETTINGS["match_alpha"].check("alpha", alpha)
    SETTINGS["unreliable_weight"].check("unreliable_weight", unreliable_weight)
    first = _as_matrix(components[0], match_on)
    given_mask = np.ones(first.shape[-1], bool) if mask is None else mask
    domain = domain_of(given_mask, _checked_affine(affine, mask))
    if not knows_space(domain) and match_on == "space" and is_smooth(first):
        advice = (
            "Without a mask, the test cannot adjust for the anatomy that all subjects share, so "
            "its p values are too low. Pass a mask with mask=."
        )
        warnings.warn(f"{advice} {KINDS_OF_MASK}", stacklevel=2)
    if isinstance(domain, SurfaceDomain):
        domain = with_spheres(domain)

    def load(run: int) -> tuple[Array, Array | None]:
        given = components[run]
        maps = _as_matrix(given, match_on)
        if maps.ndim != 2 or maps.shape[1] != domain.n_points:
            raise ValueError(
                f"run {run} has shape {maps.shape}, but it must have shape (n_components, "
                f"{domain.n_points})"
            )
        if not len(maps):
            return np.zeros((1, maps.shape[1]), np.float32), None  # matches nothing
        is_reliable = getattr(given, "reliable_", None) if reliable is None else reliable[run]
        if is_reliable is not None and np.shape(is_reliable) != (len(maps),):
            raise ValueError(
                f"reliable[{run}] must have one value per component, and that run has "
                f"{counted(len(maps), 'component')}"
            )
        return maps, is_reliable

    downsampler = Downsampler(domain, match_on == "time")
    options = Options(
        match_alpha=alpha,
        unreliable_weight=unreliable_weight,
        random_seed=seed_from(random_state),
        n_jobs=threads_from(n_jobs),
    )
    with serial_blas():
        return match(load, labels, downsampler, options)


def _as_matrix(run: Any, match_on: str) -> Array:
    """Return a run's maps or time courses as rows, with 0 for values that are not finite."""
    if hasattr(run, "components_"):
        run = run.components_ if match_on == "space" else run.mixing_.T
    return np.nan_to_num(np.asarray(run, np.float32), posinf=0, neginf=0)


def _checked_affine(given: Array | None, mask: Any) -> Array | None:
    """Return the given affine, or else that of the mask if it is an image, or else None."""
    affine = getattr(mask, "affine", None) if given is None else given
    if affine is not None and np.shape(affine) != (4, 4):
        raise ValueError(f"affine must be a 4 x 4 matrix, but its shape is {np.shape(affine)}")
    return None if affine is None else np.asarray(affine, float)
