"""This module lists where five well-known networks lie, for simulations that look like a brain.

The coordinates are rounded positions of each network's main regions, in mm of MNI space. They are
good enough for a simulation, and are not an atlas.
"""

Point = tuple[int, int, int]

# The regions are given for the right hemisphere. Each has a mirror image in the left one.
_RIGHT_REGIONS: dict[str, dict[str, Point]] = {
    "visual": {
        "calcarine sulcus": (10, -80, 6),
        "lingual gyrus": (18, -66, -6),
        "cuneus": (14, -88, 28),
        "lateral occipital cortex": (34, -86, 4),
    },
    "default mode": {
        "posterior cingulate cortex": (6, -52, 28),
        "ventromedial prefrontal cortex": (6, 52, -2),
        "dorsomedial prefrontal cortex": (10, 52, 34),
        "angular gyrus": (48, -64, 32),
        "middle temporal gyrus": (60, -12, -18),
    },
    "frontoparietal": {
        "middle frontal gyrus": (44, 26, 30),
        "inferior frontal junction": (44, 8, 34),
        "lateral frontal pole": (38, 50, 4),
        "intraparietal sulcus": (42, -52, 46),
    },
    "somatomotor": {
        "hand area": (40, -22, 56),
        "trunk area": (22, -30, 66),
        "foot area": (6, -26, 62),
    },
    "auditory": {
        "Heschl's gyrus": (46, -20, 8),
        "planum temporale": (58, -28, 16),
    },
}
NETWORKS: dict[str, list[Point]] = {
    name: [(side * x, y, z) for x, y, z in regions.values() for side in (-1, 1)]
    for name, regions in _RIGHT_REGIONS.items()
}
EXTRA_REGION: Point = (-36, 18, 2)  # the left anterior insula, which is in none of the networks
