import numpy as np
from scipy import stats

from fmrilica.algorithms.group import significance


def test_the_adjustment_is_benjamini_and_hochbergs():
    maxima = np.random.default_rng(0).gumbel(1, 0.1, 60)
    observed = np.array([1.6, 2.4, 1.0, 1.62, 1.9, 1.5, 1.55])
    std = maxima.std(ddof=1)
    scale = std / stats.gumbel_r.std()
    null = stats.gumbel_r(maxima.mean() + 1.5 * std - stats.gumbel_r.mean() * scale, scale)
    by_chance = -null.logcdf(observed)  # how many templates are expected to reach each value
    expected = stats.false_discovery_control(np.minimum(by_chance / len(observed), 1))
    expected = np.maximum(expected, 10 * by_chance.min())
    np.testing.assert_allclose(significance._false_discovery_rates(observed, maxima), expected)
