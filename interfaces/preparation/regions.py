"""This module finds the regions of a run where artefacts lie, from the best available anatomy."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.labelling import regions
from fmrilica.algorithms.labelling.regions import Regions, Tissues
from fmrilica.algorithms.volumes.regridding import coarsen
from fmrilica.formats.external import template
from fmrilica.formats.external.placement import Placement, VolumePlacement
from fmrilica.formats.io.errors import BadData, UserError
from fmrilica.formats.io.images import Image
from fmrilica.interfaces.base import RunStep, StepOutputs
from fmrilica.interfaces.preparation.prepare import Prepared, PreparedInputs

MIN_BASELINE = 10  # the mean image shows anatomy only if it is this many times the noise


@dataclass(frozen=True)
class RunAnatomy:
    """This holds the regions and the placement of a run, for labelling and naming components.

    For a run on the surface, the regions are those of the same scan as a ``volume``. That is the
    path of the prepared volume, or None if there is none.
    """

    regions: Regions
    place: Placement
    volume: str | None = None


class _Inputs(PreparedInputs):
    mean = File(exists=True, mandatory=True)
    tissues = traits.List(File(exists=True), desc="the probabilities of grey and white matter")
    space = traits.Str()
    registration = traits.Dict(desc="the record of the Register node, for a raw run")


class RegionsOutputs(StepOutputs):
    regions = File(exists=True)


class FindRegions(RunStep):
    """This node finds the regions from the run, the template and the subject's tissue maps.

    If several of these sources give the same region, the later one is used.
    """

    input_spec = _Inputs
    output_spec = RegionsOutputs

    def work(self) -> dict[str, Any]:
        prepared, mean = Prepared.load(self.inputs.prepared), Image(self.inputs.mean).volume()
        domain, run = prepared.domain, prepared.run
        assert isinstance(domain, VolumeDomain)
        shows_anatomy = np.median(mean[domain.mask]) > MIN_BASELINE * np.median(run.noise)
        registration = self.inputs.registration["facts"] if self.inputs.registration else {}
        place = VolumePlacement(domain, self.inputs.space or None, registration.get("Registration"))
        by_source = {
            "run": regions.regions_from_run(domain, mean if shows_anatomy else None),
            "template": _template_regions(place),
            "tissue maps": self._subject_regions(domain),
        }
        self.record.facts["LabelledWith"] = [source for source, masks in by_source.items() if masks]
        merged = {name: weights for masks in by_source.values() for name, weights in masks.items()}
        return {"regions": self.save_pickle("regions", RunAnatomy(merged, place))}

    def _subject_regions(self, domain: VolumeDomain) -> Regions:
        """Return the regions from the subject's tissue maps.

        These maps only refine the labels, so a faulty one gives a warning and not an error.
        """
        if not self.inputs.tissues:
            return {}
        try:
            grey, white = map(Image, self.inputs.tissues)
            self.record.warnings += grey.size_warnings + white.size_warnings
            tissues = _read_tissues(grey, white)
            if not tissues.fits(domain):
                raise BadData(f"{self.inputs.tissues[0]} is not aligned with the run.")
        except UserError as error:
            self.record.warnings.append(
                f"The components were labelled without the tissue maps: {error}"
            )
            return {}
        return regions.regions_from_tissues(tissues, domain)


def _template_regions(place: VolumePlacement) -> Regions:
    if place.in_mni is None:
        return {}
    return regions.regions_from_template(template.tissues(), place.in_mni)


def _read_tissues(grey: Image, white: Image) -> Tissues:
    """Read the probability maps of grey and white matter, and downsample them."""
    if not grey.grid.matches(white.grid):
        raise BadData(f"{grey.path} and {white.path} are on different grids.")
    size = grey.grid.voxel_size
    block = np.minimum(np.rint(template.VOXEL_MM / size), np.divide(grey.grid.shape, 40))
    in_grey, affine = coarsen(np.nan_to_num(grey.volume()), grey.grid.affine, block)
    in_white, _ = coarsen(np.nan_to_num(white.volume()), white.grid.affine, block)
    return Tissues(in_grey, in_white, affine)
