"""This module simulates the six motion parameters of a run, as realignment would estimate them."""

import numpy as np
from scipy import signal

from fmrilica.algorithms.arrays import Array, unit_length
from fmrilica.algorithms.volumes.displacement import HEAD_RADIUS_MM

# Directions have three translations and three rotations, all in mm on the surface of the head.
NOD = np.array([0, 0.3, 0.8, 0.5, 0, 0])
SWAY = np.array([1.0, 0, 0, 0, 0, 0])
DRIFT_MM, TREMOR_MM = 0.004, 0.008  # per volume and parameter
RETURN = 0.5  # this share of a movement is still there one volume later
VOLUMES_PER_MOVEMENT, VOLUMES_PER_RESTLESS_MOVEMENT = 15, 3
MOVEMENT_MM, RESTLESS_MOVEMENT_MM = 0.4, 1.0
TASK_LOCKED_MM = 0.06  # the standard deviation of a movement that follows the task


def head_motion(
    n_volumes: int, rng: np.random.Generator, is_restless: bool = False, task: Array | None = None
) -> Array:
    """Return motion parameters (volumes, 6): three translations in mm, then rotations in radians.

    Every head drifts slowly, trembles, and nods a few times. A restless one moves more often,
    further, and in more directions. If the time course of a ``task`` is given, with a standard
    deviation of 1, the head also sways from side to side with it.
    """
    millimetres = rng.normal(0, DRIFT_MM, (n_volumes, 6)).cumsum(axis=0)
    millimetres += rng.normal(0, TREMOR_MM, (n_volumes, 6))
    millimetres += _sudden_movements(n_volumes, is_restless, rng)
    if task is not None:
        millimetres += TASK_LOCKED_MM * np.outer(task, SWAY)
    return (millimetres - millimetres[0]) / np.repeat([1, HEAD_RADIUS_MM], 3)


def _sudden_movements(n_volumes: int, is_restless: bool, rng: np.random.Generator) -> Array:
    """Return movements (volumes, 6) in mm, after each of which the head sinks back."""
    count = n_volumes // (VOLUMES_PER_RESTLESS_MOVEMENT if is_restless else VOLUMES_PER_MOVEMENT)
    size = (RESTLESS_MOVEMENT_MM if is_restless else MOVEMENT_MM) * rng.uniform(0.8, 1.3)
    habit = NOD + rng.normal(0, 0.1, 6) * (NOD > 0)
    directions = unit_length(habit + rng.normal(0, 0.3 * is_restless, (count, 6)))
    onsets = np.zeros((n_volumes, 6))
    volumes = rng.choice(np.arange(1, n_volumes), count, replace=False)
    onsets[volumes] = size * rng.uniform(0.4, 1.6, (count, 1)) * directions
    return signal.lfilter([1], [1, -RETURN], onsets, axis=0)
