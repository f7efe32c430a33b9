"""This module names maps after the networks of a user's atlas, or of nilearn's coordinates."""

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.domains.volume import Grid
from fmrilica.algorithms.networks.naming import Reference
from fmrilica.algorithms.volumes.regridding import regrid
from fmrilica.formats.external import template
from fmrilica.formats.external.map_files import MapFile

BUILT_IN = "Seitzman et al. (2020)"
# The cortical spheres of Seitzman and others (2020) are named by network, the others by structure.
_CORTEX = {
    "Visual": "visual",
    "SomatomotorDorsal": "somatomotor",
    "SomatomotorLateral": "somatomotor",
    "Auditory": "auditory",
    "DefaultMode": "default mode",
    "ParietoMedial": "default mode",
    "FrontoParietal": "frontoparietal",
    "DorsalAttention": "dorsal attention",
    "VentralAttention": "language",  # what others call "ventral attention" is salience
    "Salience": "salience",
    "CinguloOpercular": "salience",
}
_STRUCTURES = {
    "medial temporal": ["hippocampus", "amygdala"],
    "basal ganglia": ["basalGanglia"],
    "thalamic": ["thalamus"],
    "cerebellar": ["cerebellum"],
}


def mni_brain(grid: Grid) -> Array:
    """Return the mask of the MNI template's brain on ``grid``."""
    tissues = template.tissues()
    return regrid(tissues.brain, tissues.affine, grid.shape, grid.affine) > 0.5


def with_names(metrics: pd.DataFrame, maps: Array, by: Reference | None) -> pd.DataFrame:
    """Add the columns that name each of ``maps`` after a network of the reference ``by``."""
    found = [by.name(row) if by else (None, np.nan) for row in maps]
    names = pd.Series([name for name, _ in found], metrics.index, object)
    scores = [score for _, score in found]
    return with_network(metrics.assign(network=names, network_score=scores, best_network=names))


def with_network(metrics: pd.DataFrame) -> pd.DataFrame:
    """Set ``network`` to the best network, except for noise, which is never given one."""
    if not {"best_network", "label"} <= set(metrics):
        return metrics
    return metrics.assign(network=metrics["best_network"].where(metrics["label"] != "noise"))


def reference(atlas: MapFile | None, domain: AnyDomain) -> Reference:
    """Return the networks that name maps. ``domain`` must be in their space, by default MNI."""
    if atlas:
        return Reference.from_maps(atlas.names(), atlas.on(domain))
    centres, network, structure = template.seitzman_spheres()
    cortical = np.char.startswith(structure, "cortex")
    spheres = {name: cortical & (network == name) for name in _CORTEX}
    members = [(_CORTEX[name], spheres[name]) for name in _CORTEX]
    members += [(name, np.isin(structure, labels)) for name, labels in _STRUCTURES.items()]
    # Decompositions often split these networks by hemisphere, or into a front and a back part.
    left, front = centres[:, 0] < 0, centres[:, 1] > 0
    members += [("frontoparietal", spheres["FrontoParietal"] & side) for side in (left, ~left)]
    members += [("default mode", spheres["DefaultMode"] & part) for part in (front, ~front)]
    members += [("language", spheres["VentralAttention"] & left)]
    return Reference.from_spheres(centres, members, domain)
