"""This module labels the components of one prepared run as signal or noise, by fixed rules."""

from contextlib import suppress

import numpy as np

from fmrilica.algorithms.arrays import Array, robust_z
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.labelling import features, rules
from fmrilica.algorithms.measures import artefacts
from fmrilica.algorithms.preparation.conditioning import SPARE_COMPONENTS
from fmrilica.algorithms.preparation.subspace import apply_filters
from fmrilica.formats.bids.confounds import Confounds
from fmrilica.formats.io.errors import BadData
from fmrilica.interfaces.preparation.prepare import Prepared
from fmrilica.interfaces.preparation.regions import RunAnatomy


class Labeller:
    """This computes the features of components, and applies the labelling rules to them.

    ``motion`` holds the six motion parameters of the analysed volumes, scaled to an adult's head,
    or None if they are unknown. Without a repetition time ``tr``, the spectrum of a time course is
    not used.

    A run on the surface is judged by its volume, if it has one: the components' time courses are
    regressed on the volume, and the rules look at the resulting maps.
    """

    def __init__(
        self, prepared: Prepared, anatomy: RunAnatomy, confounds: str | None, tr: float | None
    ) -> None:
        self._drift, self._tr = prepared.drift, tr
        self._volume = Prepared.load(anatomy.volume) if anatomy.volume else None
        judged = self._volume or prepared
        self._domain = judged.domain
        self._spatial = features.SpatialFeatures(judged.domain, judged.run.fwhm, anatomy.regions)
        self.motion: Array | None = None
        self._tissues: dict[str, Array] = {}
        if confounds:
            self._read_confounds(Confounds(confounds, len(prepared.times)), prepared)

    def _read_confounds(self, table: Confounds, prepared: Prepared) -> None:
        start, scale = prepared.n_dummy, np.repeat([prepared.domain.grid.head_scale, 1], 3)
        with suppress(BadData):  # the motion node has already warned about a bad table
            if (motion := table.motion()) is not None:
                self.motion = motion[start:] / scale
        self._tissues = {name: mean[start:] for name, mean in table.tissue_means().items()}

    def judged_maps(self, maps: Array, mixing: Array) -> Array:
        """Return the maps that the rules look at: the components' own, or those in the volume.

        The regression is done after whitening the volume, as ICA of the volume would do it. Plain
        regression would let in the artefacts outside the cortex, which have no component here.
        """
        if self._volume is None:
            return maps
        run = self._volume.run
        whitener = run.subspace.whitener(run.n_components + SPARE_COMPONENTS)
        filters = (whitener @ mixing).T @ whitener
        return np.array([robust_z(row) for row in apply_filters(filters, run.data)])

    def edge_fraction(self, judged: Array) -> Array:
        """Return the share of each judged map on the rim of the brain, or NaN without a volume."""
        if isinstance(self._domain, VolumeDomain):
            return artefacts.edge_fraction(judged, self._domain)
        return np.full(len(judged), np.nan)

    def verdicts(self, judged: Array, mixing: Array) -> list[rules.Verdict]:
        """Return the verdict of the rules on each component, from its ``judged_maps``."""
        from_table = features.confound_features(mixing, self._drift, self.motion, self._tissues)
        return [
            rules.judge(self._spatial(values) | features.temporal_features(course, self._tr) | rest)
            for values, course, rest in zip(judged, mixing.T, from_table, strict=True)
        ]

    def is_noise(self, maps: Array, mixing: Array) -> list[bool]:
        verdicts = self.verdicts(self.judged_maps(maps, mixing), mixing)
        return [verdict.kind is not None for verdict in verdicts]
