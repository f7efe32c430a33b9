"""The maps of a large study are tested in pieces, with the same result and few copies."""

import tracemalloc
from unittest.mock import patch

import numpy as np
from scipy import sparse

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.inference import permutation, resampling
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.settings import Options

COUNT, SHAPE = 300, (20, 20, 20)


def test_pieces_give_the_same_result_in_little_memory():
    group = np.arange(COUNT)[:, None] % 2.0
    rows, blocks = sparse.csr_array(np.eye(COUNT)), resampling.Blocks(np.ones(COUNT, int))
    model = Model(group, np.ones((COUNT, 1)), np.eye(1), rows, blocks)
    maps = np.random.default_rng(0).standard_normal((2, COUNT, np.prod(SHAPE)), np.float32)
    maps[0, :, :60] += group
    domain = VolumeDomain.from_mask(np.ones(SHAPE, bool))
    options = Options(permutations=19, n_jobs=2)
    whole = permutation.permutation_test_maps(model, maps, domain, options)
    with (
        patch.object(resampling, "PIECE_VALUES", COUNT * 333),
        patch.object(permutation, "MAP_VALUES", maps[0].size),
    ):
        tracemalloc.start()
        pieces = permutation.permutation_test_maps(model, maps, domain, options)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
    assert peak < 2.9 * maps[0].nbytes
    assert whole.p_corrected[0, 0, 0] == 0.05
    for name in ("effect", "t", "statistic", "null", "p_corrected"):
        np.testing.assert_allclose(getattr(pieces, name), getattr(whole, name), 1e-4, 1e-5)
