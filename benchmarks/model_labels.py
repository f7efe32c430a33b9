"""Model-labelled components of the real runs.

A language model looked at each run's bootstrap components (slices over the mean image, time course
and spectrum) and labelled those that it found unambiguous. No person has checked them. A row of
model_labels.tsv knows its component by a dozen of its strongest voxels, as flat indices in C order
that are negative where the map is, so that it finds the same component in another decomposition.
"""

from pathlib import Path

import numpy as np
import pandas as pd

LABELS = pd.read_table(Path(__file__).with_suffix(".tsv"))
STRONG_SHARE = 0.004  # of the mask, and at least a dozen voxels
SAME = 0.8


def strongest(values):
    return np.argsort(-np.abs(values))[: max(int(STRONG_SHARE * len(values)), 12)]


def kinds_of(run, mask, maps):
    """For each map: "signal", a kind of noise, or None if no labelled component is like it."""
    position = np.cumsum(mask.ravel()) - 1
    strength = np.array([np.abs(row[strongest(row)]).mean() for row in maps])
    kinds = [None] * len(maps)
    for row in LABELS[LABELS["run"] == run].itertuples():
        voxels = np.array(row.voxels.split(), int)
        alike = np.abs(maps[:, position[np.abs(voxels)]] @ np.sign(voxels)) / len(voxels) / strength
        if alike.max() >= SAME:
            kinds[alike.argmax()] = row.kind
    return kinds
