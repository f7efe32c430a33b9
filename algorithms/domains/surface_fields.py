"""This module draws Gaussian noise on the parts of a surface domain, and measures smoothness."""

from collections.abc import Callable, Sequence

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface_parts import Cortex, Subcortex

Draw = Callable[[np.random.Generator], Array]


def noise_like(parts: Sequence[Cortex | Subcortex], data: Array, fwhm: Array) -> Draw:
    """Return a function that draws noise with the smoothness of ``data`` in each part."""
    smoothers = [p.smoother(max(w, 0.5) * p.spacing) for p, w in zip(parts, fwhm, strict=True)]

    def draw(rng: np.random.Generator) -> Array:
        values: Array = rng.standard_normal(data.shape[1:], np.float32)
        for part, smooth in zip(parts, smoothers, strict=True):
            values[part.points] = smooth(values[part.points])
        return values

    return draw


def effective_size_of(edges: Array, values: Array) -> float:
    """Return n / sum(r³) for a map whose autocorrelation r is Gaussian."""
    r = np.clip(np.corrcoef(values[edges])[0, 1], 0.01, 0.999)
    return len(values) / max(1.2 / -np.log(r), 1)
