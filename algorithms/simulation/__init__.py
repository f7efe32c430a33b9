"""These modules simulate studies whose true sources are known. Start at ``study``.

Its networks lie at random places, which suits tests and benchmarks. ``volume_study`` and
``surface_study`` are the demo's studies, whose networks lie at ``network_coordinates``.
"""

from fmrilica.algorithms.simulation.anatomy import brain_mask
from fmrilica.algorithms.simulation.study import BRAIN_LIKE, Study, StudyRecipe, smooth_noise

__all__ = ["BRAIN_LIKE", "Study", "StudyRecipe", "brain_mask", "smooth_noise"]
