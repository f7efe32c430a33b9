"""This module turns a run on disk into the conditioned matrix from which every method starts."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, traits

from fmrilica.algorithms.arrays import Array, UnsuitableData
from fmrilica.algorithms.domains.surface import AnyDomain
from fmrilica.algorithms.preparation import extraction
from fmrilica.algorithms.preparation.conditioning import Conditioned, condition, nuisance_basis
from fmrilica.algorithms.preparation.snr import SignalSample
from fmrilica.algorithms.volumes.outliers import spikes
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids.confounds import Confounds
from fmrilica.formats.bids.runs import MIN_VOXELS
from fmrilica.formats.derivatives.left_out import indices_by_reason, left_out_warnings
from fmrilica.formats.io.maps import AnyImage, open_image, write_frame
from fmrilica.interfaces.base import RunStep, StepInputs, StepOutputs, load_pickle
from fmrilica.interfaces.preparation.bad_volumes import SeriesInputs


@dataclass(frozen=True)
class Prepared:
    """This holds a run that is ready to be decomposed.

    ``times`` gives the time of every input volume, including the dummy scans. The columns of
    ``drift`` span what the high-pass filter and the censoring of bad volumes removed. Those of
    ``nuisance`` also span the confounds. ``baseline`` is each voxel's mean over time, after
    smoothing.
    """

    run: Conditioned
    domain: AnyDomain
    times: Array
    n_dummy: int
    drift: Array
    nuisance: Array
    baseline: Array

    @property
    def n_volumes_used(self) -> int:
        """Count the volumes that are not censored, that is, removed by a regressor of their own."""
        return int(np.count_nonzero(np.square(self.nuisance).sum(axis=1) < 1 - 1e-6))

    def by_volume(self, series: Array, names: list[str]) -> pd.DataFrame:
        """Return time courses as a table with one row per input volume. Dummy scans get zeros."""
        return pd.DataFrame(np.pad(series, ((self.n_dummy, 0), (0, 0))), columns=names)

    @classmethod
    def load(cls, path: str) -> "Prepared":
        """Load a prepared run. Its data is memory-mapped, so that parallel methods share it."""
        prepared = load_pickle(path)
        data = np.asarray(np.load(path.removesuffix(".pickle") + ".npy", mmap_mode="r"))
        return replace(prepared, run=replace(prepared.run, data=data))


class PreparedInputs(StepInputs):
    """These are the inputs of a node that works on a prepared run."""

    prepared = File(exists=True, mandatory=True, desc="the file that Prepare wrote")


class _Inputs(SeriesInputs):
    original = File(exists=True, mandatory=True, desc="the run before any realignment")
    mask = File(exists=True, mandatory=True)
    confounds = File(exists=True)
    confounds_sidecar = File(exists=True, desc="the table's JSON file, so that a change is noticed")
    confound_names = traits.List(traits.Str())
    recorded_confounds = traits.Union(
        None, traits.List(traits.Str()), usedefault=True, desc="what the names came to before"
    )
    positions = traits.List(traits.Int(), desc="the index of each volume before censoring")
    tr = traits.Float(mandatory=True)
    start_time = traits.Float(mandatory=True)
    smoothing = traits.Float(mandatory=True)
    high_pass = traits.Float(mandatory=True)
    n_components = traits.Union(None, traits.Int(), usedefault=True)
    order_rule = traits.Str(mandatory=True)


class _Outputs(StepOutputs):
    prepared = File(exists=True)


class Prepare(RunStep):
    """This node masks, smooths and filters a run, regresses out confounds, and estimates its order.

    The order is the number of components to look for.
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def work(self) -> dict[str, Any]:
        inputs, image = self.inputs, open_image(self.inputs.bold)
        positions = np.array(inputs.positions or range(image.n_volumes))
        confounds = self._confounds(image)
        domain = open_image(inputs.mask).as_domain()
        sample = SignalSample(domain)
        data, first, domain = self._read(image, domain, sample)
        censoring = self._censor_bad_volumes(data)
        drift, nuisance = self._nuisance(positions[inputs.n_dummy :], censoring, confounds)
        baseline = first + data.mean(axis=0)
        options = {"n_jobs": inputs.num_threads, "order_rule": inputs.order_rule}
        run = condition(data, inputs.n_components, nuisance, domain, **options)
        self._record_facts(run, domain)
        write_frame(self.stage("mask"), domain.grid, domain.mask, "mask")
        with (self.folder / "prepared.npy").open("wb") as file:
            header = np.lib.format.header_data_from_array_1_0(data)
            np.lib.format.write_array_header_1_0(file, header)
            file.write(data.data)  # unlike numpy.save, this reports a full disk as such
        times = inputs.start_time + inputs.tr * positions
        without_data = replace(run, data=np.empty(0))
        prepared = Prepared(without_data, domain, times, inputs.n_dummy, drift, nuisance, baseline)
        self.record.facts["VolumesUsed"] = prepared.n_volumes_used
        self.record.facts["TemporalSNR"] = sample.temporal_snr(drift, censoring.sum(axis=1) > 0)
        return {"prepared": self.save_pickle("prepared", prepared)}

    def _censor_bad_volumes(self, data: Array) -> Array:
        """Return one regressor per bad volume, which removes it and keeps the others' times.

        Spikes are detected here. Each bad row of ``data`` is overwritten with a good one, because
        its values would otherwise leave rounding errors behind.
        """
        start, known = self.inputs.n_dummy, self.inputs.left_out
        good = ~np.isin(start + np.arange(len(data)), list(known))
        found = {start + row: "spike" for row in spikes(data, good)}
        self.record.warnings += left_out_warnings(found)
        self.record.facts["LeftOutVolumes"] = indices_by_reason(known | found)
        rows = np.array(sorted(known | found), int) - start
        data[rows] = data[np.setdiff1d(np.arange(len(data)), rows)[0]]
        return np.equal.outer(np.arange(len(data)), rows).astype(float)

    def _nuisance(self, positions: Array, bad: Array, confounds: Array) -> tuple[Array, Array]:
        """Return the ``drift`` and ``nuisance`` bases that ``Prepared`` describes."""
        tr, high_pass = self.inputs.tr, self.inputs.high_pass
        drift = nuisance_basis(positions, tr, high_pass, bad)
        nuisance = nuisance_basis(positions, tr, high_pass, np.hstack([bad, confounds]))
        n_volumes = len(positions)
        if drift.shape[1] < n_volumes - 1 <= nuisance.shape[1]:
            raise UnsuitableData(
                f"regressing out {counted(confounds.shape[1], 'confound')} and the high-pass "
                f"filter leaves no degrees of freedom in {n_volumes} volumes. Name fewer confounds "
                "in --confounds"
            )
        return drift, nuisance

    def _confounds(self, image: AnyImage) -> Array:
        """Return the confounds that were asked for, with one row per analysed volume."""
        if not self.inputs.confound_names:
            return np.empty((image.n_volumes - self.inputs.n_dummy, 0))
        if not self.inputs.confounds:
            raise UnsuitableData(
                "the run has no confounds table or motion table. Leave out --confounds"
            )
        table = Confounds(self.inputs.confounds, image.n_volumes)
        asked, recorded = self.inputs.confound_names, self.inputs.recorded_confounds
        found = table.regressors(asked) if recorded is None else table.as_recorded(recorded)
        self.record.facts["ConfoundColumns"] = list(found.columns)
        return found.matrix(image.n_volumes)[self.inputs.n_dummy :]

    def _read(
        self, image: AnyImage, domain: AnyDomain, sample: SignalSample
    ) -> tuple[Array, Array, AnyDomain]:
        """Return the changes from the first volume, that volume, and the voxels that are usable."""
        inputs, start = self.inputs, self.inputs.n_dummy
        options = self.options(smoothing=inputs.smoothing)
        frames = sample.taken_from(image.volumes(start))
        data, first, finite, varies = extraction.extract(
            frames, range(start, image.n_volumes), inputs.left_out, domain, options
        )
        if inputs.original != inputs.bold:  # realignment makes a constant voxel vary
            originals = open_image(inputs.original).volumes_without(start, inputs.left_out)
            varies &= domain.values_in(extraction.varying(originals))
        good = finite & varies
        n_good, n_broken = int(good.sum()), int((~finite).sum())
        n_constant = len(good) - n_good - n_broken
        self.record.facts["DroppedVoxels"] = {"NotFinite": n_broken, "Constant": n_constant}
        if n_good < MIN_VOXELS:
            raise UnsuitableData(
                f"the mask has only {counted(n_good, 'voxel')} with finite values that vary over "
                f"time, but at least {MIN_VOXELS} are needed. Check the run and its mask"
            )
        if good.all():
            return data, first, domain
        self.record.warnings.append(
            f"{counted(len(good) - n_good, 'voxel was', 'voxels were')} removed from the mask: "
            f"{n_broken} NaN or infinite, {n_constant} constant."
        )
        return extraction.keep_columns(data, good), first[good], domain.subset(good)

    def _record_facts(self, run: Conditioned, domain: AnyDomain) -> None:
        self.record.facts |= {
            "NumberOfVoxels": run.data.shape[1],
            "NoiseFWHM": (run.fwhm * domain.spacing).round(2).tolist(),
            "IndependentVoxels": round(run.n_independent),
            "Rank": run.subspace.rank,
            "Order": {
                "Used": run.n_components,
                "AboveNoise": run.order.order,
                "Eigenvalues": [float(f"{value:.5g}") for value in run.order.eigenvalues],
                "NoiseEdge": [float(f"{value:.5g}") for value in run.order.noise_edge],
            },
        }
        if run.order.is_filtered:
            self.record.notes.append(
                "The run seems to have been low-pass filtered already. Its dimensionality was "
                f"estimated from the {len(run.order.eigenvalues)} dimensions that remain after "
                "that filter."
            )
        if run.order.order == 0:
            self.record.warnings.append(
                "No principal component of this run is above the noise level, so the run may "
                "contain only noise. Check the run and its mask."
            )
