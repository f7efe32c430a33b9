"""These modules simulate studies whose true sources are known. Start at ``study``.

``surface_study`` does the same on the cortex, with networks at ``network_coordinates``.
"""

from fmrilica.algorithms.simulation.anatomy import brain_mask
from fmrilica.algorithms.simulation.study import BRAIN_LIKE, Study, StudyRecipe, smooth_noise

__all__ = ["BRAIN_LIKE", "Study", "StudyRecipe", "brain_mask", "smooth_noise"]
