"""This module embeds volumes in a page: each is cropped, reduced to bytes and compressed."""

import base64
import zlib
from typing import Any

import numpy as np

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.volumes.regridding import bounding_box, coarsen, crop

# The levels are coarse near zero, where most voxels lie unseen. That halves the size of a page.
_UPPER = np.concatenate([[0.5, 1, 1.25], np.arange(1.5, 6, 0.1), 6 * 1.04 ** np.arange(78)])
NEAR_ZERO = 2.0
Z_LEVELS = np.concatenate([-_UPPER[::-1], [0], _UPPER]).round(2)


def packed(codes: Array) -> str:
    """Return byte values as compressed base64 text, with the first axis running fastest."""
    compressor = zlib.compressobj(strategy=zlib.Z_RLE)  # as small as the default here, and quicker
    compressed = compressor.compress(codes.astype(np.uint8).tobytes("F")) + compressor.flush()
    return base64.b64encode(compressed).decode()


def packed_levels(values: Array, levels: Array) -> str:
    """Return the index of the nearest of ``levels`` for each value, as compressed text."""
    middles = ((levels[1:] + levels[:-1]) / 2).astype(np.float32)
    # Most values lie in a few levels near 0. Comparing them with those is faster than searching.
    below = int(np.searchsorted(middles, -NEAR_ZERO))
    near = middles[below:][np.abs(middles[below:]) <= NEAR_ZERO]
    codes = np.full(values.shape, below, np.uint8)
    for middle in near:
        codes += values > middle
    far = np.abs(values) > NEAR_ZERO
    codes[far] = np.searchsorted(middles, values[far])
    return packed(codes)


def embed_bytes(volume: Array, affine: Array) -> dict[str, Any]:
    """Return a volume of byte values in the form that the page's viewer reads."""
    return {"shape": volume.shape, "affine": affine.tolist(), "bytes": packed(volume)}


class Embedder:
    """This packs the voxels of a domain, downsampled to cubes with sides of ``stride`` voxels."""

    def __init__(self, domain: VolumeDomain, stride: int = 1) -> None:
        self._box = bounding_box(domain.mask, margin=2)
        self._affine, self._stride = domain.affine, np.full(3, stride)
        share, self.affine = self.pooled(domain.mask)
        self._mask = share > 0

    @classmethod
    def within(cls, budget: float, domain: VolumeDomain, sample: Array, count: int) -> "Embedder":
        """Return the finest embedder that fits ``count`` maps like ``sample`` into the ``budget``.

        The budget is a number of characters.
        """
        for stride in range(1, 5):
            embedder = cls(domain, stride)
            if count * len(embedder.pack(sample, Z_LEVELS)) <= budget:
                break
        return embedder

    @property
    def is_pooled(self) -> bool:
        return bool(self._stride[0] > 1)

    def pooled(self, volume: Array) -> tuple[Array, Array]:
        """Return the cropped and downsampled volume, and its affine."""
        cropped = crop(volume, self._affine, self._box)
        return coarsen(*cropped, self._stride) if self.is_pooled else cropped

    def space(self) -> dict[str, Any]:
        """Return the mask, which tells the viewer where the packed values belong."""
        return embed_bytes(self._mask, self.affine)

    def pack(self, volume: Array, levels: Array) -> str:
        """Encode each voxel of the mask as the nearest of ``levels``, first axis fastest."""
        return packed_levels(self.pooled(volume)[0].T[self._mask.T], levels)
