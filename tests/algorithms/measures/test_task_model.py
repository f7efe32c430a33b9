"""The fit to all conditions together, and the list of the components that follow a task."""

import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import compute_regressor
from scipy.signal import lfilter

from fmrilica.algorithms.measures.task_model import Task
from fmrilica.algorithms.preparation.conditioning import nuisance_basis

TIMES = 2.0 * np.arange(150)
NUISANCE = nuisance_basis(len(TIMES))
ONSETS = 12 + 32 * np.arange(9)
BLOCKS = {name: [[onset, 16] for onset in ONSETS[i::3]] for i, name in enumerate("abc")}


def response(events):
    return compute_regressor([*np.transpose(events), np.ones(len(events))], "spm", TIMES)[0][:, 0]


def measures(conditions, mixing):
    names = [f"lica_{index:02d}" for index in range(mixing.shape[1])]
    return pd.DataFrame(Task(conditions, TIMES, NUISANCE).metrics(mixing, names))


@pytest.fixture
def split_task():
    """A network for all blocks, one for 'b' alone, one that the task deactivates, and noise."""
    every = response([block for blocks in BLOCKS.values() for block in blocks])
    planted = np.column_stack([every, response(BLOCKS["b"]), -every, np.zeros((len(TIMES), 5))])
    return every, planted + 0.2 * np.random.default_rng(0).standard_normal(planted.shape)


def test_the_joint_fit_is_the_correlation_with_all_blocks(split_task):
    every, mixing = split_task
    table = measures(BLOCKS, mixing)
    expected = np.corrcoef(every, mixing.T)[0, 1:]
    np.testing.assert_allclose(table["all_conditions_r"], expected, atol=0.01)
    assert table["all_conditions_r"][0] > 0.9 > 0.55 > table["task_r"][0]


def test_every_piece_of_a_task_is_listed_and_no_noise(split_task):
    assert list(measures(BLOCKS, split_task[1])["follows_task"]) == [True] * 3 + [False] * 5


def test_one_condition_is_not_counted_as_two_tests(split_task):
    table = measures({"b": BLOCKS["b"]}, split_task[1])
    np.testing.assert_allclose(table["all_conditions_p"], table["task_p"])
    np.testing.assert_allclose(table["all_conditions_r"], table["task_r_b"])


def test_conditions_that_fill_the_run_have_no_joint_fit(split_task):
    starts = 32 * np.arange(-2, 10)
    halves = {"task": [[s + 12, 16] for s in starts], "rest": [[s + 28, 16] for s in starts]}
    table = measures(halves, split_task[1])
    assert table[["all_conditions_r", "all_conditions_p"]].isna().all(axis=None)
    assert table["follows_task"][0]


def test_noise_is_seldom_said_to_follow_the_task():
    """The noise is smoothed like a haemodynamic response and has heavy tails, so it is no AR(2)."""
    rng, kernel = np.random.default_rng(0), response([[0, 2]])[:16]

    def noise():
        courses = lfilter(kernel, 1, rng.standard_t(5, (len(TIMES) + 20, 10)), axis=0)[20:]
        return courses + 0.2 * rng.standard_normal(courses.shape)

    assert sum(measures(BLOCKS, noise())["follows_task"].any() for _ in range(40)) <= 4
