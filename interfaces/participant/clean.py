"""This module removes the noise components from a run, in each space that was asked for."""

from collections import deque
from collections.abc import Iterator
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.cleaning.quality import Quality, summarise_cleaning
from fmrilica.algorithms.cleaning.regression import NoiseRegression, replace_bad_volumes
from fmrilica.algorithms.domains.grayordinates import HEMISPHERES
from fmrilica.algorithms.preparation.conditioning import nuisance_basis
from fmrilica.formats.bids import timing
from fmrilica.formats.bids.source_files import fingerprints
from fmrilica.formats.derivatives.cleaned import Cleaning, Version, hemisphere_files
from fmrilica.formats.derivatives.left_out import left_out_volumes
from fmrilica.formats.derivatives.provenance import made_from, publishing, withdraw
from fmrilica.formats.derivatives.results import RunResult
from fmrilica.formats.derivatives.sidecars import Denoising
from fmrilica.formats.io import files, images
from fmrilica.formats.io.image_names import is_surface
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import AnyImage, open_image, write_maps
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.formats.io.tables import write_table
from fmrilica.interfaces.base import Step, StepInputs
from fmrilica.interfaces.preparation.realign import realigned_as_recorded
from fmrilica.reports.drawing import pictures


class _Inputs(StepInputs):
    cleaning = traits.Instance(Cleaning, mandatory=True, nohash=True)


class Clean(Step):
    """This node writes the cleaned series, and measures their quality before and after cleaning.

    It works from the derivatives, so a review needs no new decomposition. Its files are as large as
    the input, so each is written directly to the output folder, before its sidecar.
    """

    input_spec = _Inputs
    _always_run = True

    def work(self) -> None:
        cleaning: Cleaning = self.inputs.cleaning
        self._result = result = RunResult(cleaning.result)
        self._facts = result.sidecar
        n_dummy, aggressive = self._facts["DummyScans"], cleaning.mode == "aggressive"
        is_noise = result.table("metrics")["label"].to_numpy() == "noise"
        self._regression = NoiseRegression(result.mixing, is_noise, n_dummy, aggressive)
        self._bad = left_out_volumes(self._facts)
        self._first_good = next(n for n in count(n_dummy) if n not in self._bad)
        decomposed, *others = cleaning.versions
        image = open_image(decomposed.path)
        if decomposed.cleaned_files(result.files) != result.files.cleaned:
            others.insert(0, decomposed)  # each hemisphere of a GIFTI pair has its own sidecar
        result.require_source(image)
        denoising, tr = self._describe_cleaning(cleaning), self._facts["RepetitionTime"]
        inputs = made_from([result.files], "components", "noise")
        inputs["sources"] = fingerprints((v.source, v.path) for v in cleaning.versions)
        for pair in (hemisphere_files(result.files, side) for side in HEMISPHERES):
            # An earlier analysis of this run's GIFTI version may have left them.
            if (
                pair.is_whole
                and files.read_json(pair["sidecar"])["Denoising"]["Run"] == result.name
            ):
                withdraw(pair)
        for version in others:
            withdraw(version.cleaned_files(result.files))
        with publishing(result.files.cleaned, decomposed.sidecar(tr, denoising), inputs):
            quality = self._clean_decomposed(decomposed, image)
            for version in others:
                target = version.cleaned_files(result.files)
                with publishing(target, version.sidecar(tr, denoising), inputs):
                    self._clean_other(version, target.plain(version.output_key))
            denoising["Quality"] = quality  # only the outer sidecar, written last, gets this

    def _describe_cleaning(self, cleaning: Cleaning) -> Denoising:
        result = self._result
        return {
            "Run": result.name,
            "Method": result.method,
            "Decomposition": result.identity,
            "Mode": cleaning.mode,
            "Removed": result.noise,
            "DegreesOfFreedomLost": self._regression.rank,
            "UntouchedDummyScans": self._facts["DummyScans"],
            "ReplacedVolumes": sorted(self._bad),
            "Realigned": bool(self._facts.get("MotionCorrected")),
            "Spaces": list(cleaning.spaces),
        }

    def _clean_decomposed(self, version: Version, image: AnyImage) -> dict[str, Any]:
        """Clean the series that was decomposed, and write and return its quality measures."""
        result, target, facts = self._result, self._result.files, self._facts
        domain = result.image("mask").as_domain()
        n_dummy = facts["DummyScans"]
        tr, high_pass = facts["RepetitionTime"], facts["Settings"]["high_pass"]
        drift = nuisance_basis(result.positions, tr, high_pass)
        voxels = np.sort(domain.storage_index)  # slice by slice, as in the carpet plots
        before, after = Quality(drift, len(voxels)), Quality(drift, len(voxels))

        def measured(pairs: Iterator[tuple[Array, Array]]) -> Iterator[Array]:
            for index, (volume, cleaned) in enumerate(pairs):
                if index >= n_dummy:
                    before.add(volume[voxels])
                    after.add(cleaned[voxels])
                yield cleaned

        source = image
        if facts.get("MotionCorrected") and isinstance(image, Image):
            source = realigned_as_recorded(image, result, self.folder, self.inputs.num_threads)
        volumes = measured(self._before_and_after(source))
        if version.output_key == "gifti":  # the pair is measured here, and written file by file
            deque(volumes, maxlen=0)
        else:
            self._write(target.plain(version.output_key), image, volumes)
        dvars = pd.DataFrame({"dvars_before": before.dvars, "dvars_after": after.dvars})
        write_table(target["dvars"], dvars.reindex(range(-n_dummy, image.n_volumes - n_dummy)))
        maps = np.empty((2, len(voxels)), np.float32)
        maps[:, np.argsort(domain.storage_index)] = before.temporal_snr, after.temporal_snr
        write_maps(target["tsnr"], domain, maps, ["tSNR before", "tSNR after"])
        with files.replacing(target["carpets"]) as partial:
            pictures.carpets(before.carpet, after.carpet).save(partial, "PNG")
        return summarise_cleaning(before, after)

    def _clean_other(self, version: Version, path: Path) -> None:
        """Clean another version of the run, which may be in another space or on a surface."""
        source = version.path
        image = SurfaceImage(source, paired=False) if is_surface(source) else Image(source)
        self._result.require_volumes(source, image.n_volumes)
        self._write(path, image, (cleaned for _, cleaned in self._before_and_after(image)))

    def _before_and_after(self, image: AnyImage) -> Iterator[tuple[Array, Array]]:
        """Yield each flattened volume before and after cleaning.

        The file is read twice, so that the whole series is never in memory.
        """
        first = image.volume(self._first_good).ravel("F")

        def read() -> Iterator[Array]:
            return replace_bad_volumes(
                (volume.ravel("F") for volume in image.volumes()), self._bad, first
            )

        removed = self._regression.removed(self._regression.weights(read()))
        pairs = ((volume, volume - noise) for volume, noise in zip(read(), removed, strict=True))
        for done, pair in enumerate(replace_bad_volumes(pairs, self._bad, (first, first)), 1):
            yield pair
            self.report_progress(done, image.n_volumes)

    def _write(self, path: Path, like: AnyImage, volumes: Iterator[Array]) -> None:
        tr = self._facts["RepetitionTime"]
        new_tr = None if timing.header_agrees(like, tr) else tr
        if isinstance(like, SurfaceImage):
            like.write_like(path, volumes, new_tr)
        else:
            images.write_like(path, like, volumes, new_tr)
