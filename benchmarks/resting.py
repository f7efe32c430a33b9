"""Scores of an output folder that has dual regressions of resting subjects, a run each."""

import nibabel as nib
import numpy as np
import pandas as pd

from fmrilica.algorithms.inference import permutation
from fmrilica.algorithms.inference.model import Model
from fmrilica.algorithms.settings import Options


def agreeing_names(ours, theirs):
    """The authors of the ABIDE maps write, for one, "(Anterior) Default Mode Network"."""
    spelt = {"somatomotor": "motor", "cerebellar": "cerebellum"}
    pairs = zip(ours.fillna("?"), theirs.fillna(""), strict=True)
    return sum(spelt.get(name, name) in authors.lower() for name, authors in pairs)


def _of_subjects(out, method, ending):
    return sorted(out.glob(f"sub-*/func/*_desc-{method}Dual_{ending}"))


def _links(courses):
    return np.arctanh(np.corrcoef(courses.T)[np.triu_indices(courses.shape[1], 1)])


def identified(out, method):
    """The share of subjects whose first half's connectivity is most like their own second's."""
    runs = [pd.read_table(path).to_numpy() for path in _of_subjects(out, method, "mixing.tsv")]
    first, second = zip(*(map(_links, np.array_split(run, 2)) for run in runs), strict=True)
    likeness = np.corrcoef(first, second)[: len(runs), len(runs) :]
    return np.mean(likeness.argmax(axis=1) == np.arange(len(runs)))


def false_findings(out, method, trials, permutations, n_maps=None):
    """By measure, and over all: the share of random halvings of the subjects with a finding."""
    runs = [pd.read_table(path).to_numpy() for path in _of_subjects(out, method, "mixing.tsv")]
    paths = _of_subjects(out, method, "components.nii.gz")
    volumes = np.array([nib.load(path).get_fdata(dtype="f4")[..., :n_maps] for path in paths])
    mask = volumes.any(axis=4).all(axis=0)
    maps = np.ascontiguousarray(np.moveaxis(volumes[:, mask], 2, 0))
    values = {"amplitude": np.std(runs, axis=1), "connectivity": np.array([*map(_links, runs)])}
    if (presence := next(out.glob(f"group/*{method}_presence.tsv"), None)) is not None:
        values["presence"] = pd.read_table(presence, index_col=0).to_numpy()
    rng, found = np.random.default_rng(0), []
    for trial in range(trials):
        labels = rng.permutation(np.arange(len(runs)) % 2)[:, None]
        model = Model(labels, labels[:, :0], np.ones((1, 1)))
        options = Options(permutations=permutations, random_seed=trial + 1)
        outcomes = {
            name: permutation.of_values(model, own, options) for name, own in values.items()
        }
        outcomes["map"] = permutation.of_maps(model, maps, mask, options)
        least = {name: outcome.p.min() for name, outcome in outcomes.items()}
        least["all"] = permutation.over_families([*outcomes.values()], min(least.values()))
        found.append(least)
    return (pd.DataFrame(found) <= 0.05).mean().to_dict()
