"""Partial connectivity agrees with scikit-learn's Ledoit-Wolf estimate, also at its limits."""

import numpy as np
import pytest
from sklearn.covariance import ledoit_wolf

from fmrilica.algorithms.networks.dual import DualRegression


@pytest.mark.parametrize(
    ("n_volumes", "n_networks", "shared"),
    [(50, 1, 0), (30, 2, 0), (20, 15, 0), (40, 39, 1), (500, 8, 3)],
)
def test_partial_connectivity(n_volumes, n_networks, shared):
    rng = np.random.default_rng(n_networks)
    courses = rng.standard_t(4, (n_volumes, n_networks)) + shared * rng.normal(size=(n_volumes, 1))
    precision = np.linalg.inv(ledoit_wolf(courses / courses.std(axis=0))[0])
    expected = -precision / np.sqrt(np.outer(np.diag(precision), np.diag(precision)))
    np.fill_diagonal(expected, 1)
    found = DualRegression(courses, np.empty(0)).partial_connectivity
    np.testing.assert_allclose(found, expected, atol=1e-10)
