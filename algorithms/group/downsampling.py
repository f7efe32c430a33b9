"""This module downsamples spatial maps, so that those of a whole study fit in memory."""

from collections.abc import Sequence
from itertools import count

import numpy as np
from scipy import sparse

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.nulls import surrogates
from fmrilica.algorithms.domains.nulls.surrogates import Surrogate
from fmrilica.algorithms.domains.surface import SurfaceCells
from fmrilica.algorithms.domains.volume import VolumeDomain

MAX_FEATURES = 5000


class Downsampler:
    """A downsampler averages the points of a domain within cells.

    It uses the smallest cells of which there are at most MAX_FEATURES. If ``in_time`` is True, the
    points are the volumes of a run.
    """

    def __init__(self, domain: Domain, in_time: bool = False) -> None:
        self.in_time, self.n_features = in_time, domain.n_points
        for width in count(1):
            self._cells, cell_of_point = domain.pooled(width)
            if self._cells.n_points <= MAX_FEATURES:
                break
        # With these weights, dot products of pooled rows are those of the cell-averaged maps.
        weights = (1 / np.sqrt(np.bincount(cell_of_point)[cell_of_point])).astype(np.float32)
        self._pool = sparse.csr_array((weights, (cell_of_point, np.arange(domain.n_points))))

    @classmethod
    def for_time_courses(cls, n_volumes: int) -> "Downsampler":
        return cls(VolumeDomain.from_mask(np.ones(n_volumes, bool)), in_time=True)

    def __call__(self, maps: Array) -> Array:
        """Downsample ``maps`` to rows of mean 0 and length 1.

        Voxels that are 0 in all maps count as missing.
        """
        seen = maps.any(axis=0)
        centred = (maps - maps.sum(axis=1, keepdims=True) / max(seen.sum(), 1)) * seen
        pooled = (self._pool @ centred.T).T
        return np.ascontiguousarray(unit_length(pooled), np.float32)

    def surrogates(self, runs: list[Array], seed: int) -> Sequence[Surrogate]:
        """Return the kinds of surrogate that suit a study with these downsampled runs."""
        if self.in_time:
            return [surrogates.circular_shift, surrogates.time_warp, surrogates.randomise_dct_signs]
        if isinstance(self._cells, SurfaceCells):
            return self._cells.displacements(self._cells.spins.tissue_profile(runs), seed)
        shifts = self._cells.displacements(surrogates.tissue_profile(runs), seed)
        return shifts or [surrogates.circular_shift]  # a tiny mask has no room for shifts
