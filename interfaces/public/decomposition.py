"""These interfaces decompose one NIfTI file, by the same steps as the command."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits

from fmrilica.algorithms.settings import Settings, names_in
from fmrilica.formats.bids import timing
from fmrilica.formats.bids.runs import require_series
from fmrilica.formats.derivatives.outputs import METHOD_OUTPUTS, RUN_OUTPUTS
from fmrilica.formats.io import files
from fmrilica.formats.io.images import Image
from fmrilica.interfaces.base import Record, Step
from fmrilica.interfaces.participant.decompose import Decompose
from fmrilica.interfaces.participant.describe import Describe
from fmrilica.interfaces.preparation.bad_volumes import DetectBadVolumes
from fmrilica.interfaces.preparation.mask import FindBrain
from fmrilica.interfaces.preparation.prepare import Prepare
from fmrilica.interfaces.preparation.regions import FindRegions
from fmrilica.interfaces.setting_traits import input_spec_with, setting_trait, settings_from

_COMMON = names_in("order", "methods")

log = logging.getLogger("nipype.interface")


class _RunInputs(TraitedSpec):
    in_file = File(exists=True, resolve=True, mandatory=True, desc="a preprocessed 4D run")
    mask_file = File(
        exists=True, resolve=True, desc="the voxels to analyse; without it, a mask is computed"
    )
    smoothing = setting_trait("smoothing", default=0.0, desc="FWHM in mm; 0 for none")
    high_pass = setting_trait("high_pass", default=0.0, desc="period in seconds; 0 for none")
    repetition_time = traits.Range(
        0.0,
        timing.MAX_TR,
        exclude_low=True,
        desc="in seconds, for the high-pass and labels (the header's)",
    )


class _Outputs(TraitedSpec):
    components = File(
        exists=True, resolve=True, desc="4D maps, a volume a component, 0 outside the mask"
    )
    thresholded = File(
        exists=True, resolve=True, desc="the same, 0 below the method's usual threshold"
    )
    mixing = File(
        exists=True, resolve=True, desc="TSV of time courses: a row a volume, a column a component"
    )
    metrics = File(exists=True, resolve=True, desc="TSV of measures: a row a component")
    mask = File(exists=True, resolve=True, desc="the voxels really used")


class _DecompositionInterface(SimpleInterface):
    """This base class runs the steps of one method in a temporary folder, and keeps the outputs."""

    _method: ClassVar[str]
    _settings_prefix: ClassVar[str]

    def _run_interface(self, runtime: Any) -> Any:
        with TemporaryDirectory(dir=runtime.cwd) as folder:
            self._folder, self._record = Path(folder), Record[Any]()
            self._analyse()
            for key in self._outputs().copyable_trait_names():
                name = (RUN_OUTPUTS | METHOD_OUTPUTS)[key].format(method=self._method)
                self._results[key] = str(Path(runtime.cwd, name))
                files.copy(self._record.files[key], self._results[key])
        for warning in self._record.warnings:
            log.warning("%s: %s", self.inputs.in_file, warning)
        return runtime

    def _analyse(self) -> None:
        """Find bad volumes and the brain, and then prepare, decompose and describe the run."""
        inputs, image = self.inputs, Image(self.inputs.in_file)
        require_series(image)
        settings = Settings(**settings_from(inputs, *_COMMON, self._settings_prefix))
        run = {"bold": inputs.in_file, "original": inputs.in_file}
        run |= self._step(DetectBadVolumes, bold=inputs.in_file, requested=0)
        brain = self._step(FindBrain, **run, given=inputs.mask_file, compute=True)
        prepared = self._step(
            Prepare,
            **run,
            mask=brain["mask"],
            tr=self._repetition_time(image),
            start_time=0,
            smoothing=inputs.smoothing,
            high_pass=inputs.high_pass,
            n_components=settings.n_components,
            order_rule=settings.order_rule,
        )["prepared"]
        shared = {"prepared": prepared, "method": self._method}
        shared |= self._step(FindRegions, prepared=prepared, mean=brain["mean"])
        shared["tr"] = inputs.repetition_time or max(image.header_tr, 0)
        decomposed = self._step(Decompose, **shared, options=settings.for_method(self._method))
        self._step(
            Describe,
            **shared,
            **decomposed,
            mean=brain["mean"],
            threshold=settings.threshold_rule(self._method),
        )

    def _repetition_time(self, image: Image) -> float:
        """Return the repetition time for filtering. Without a filter, any value will do."""
        if self.inputs.repetition_time or not self.inputs.high_pass:
            return self.inputs.repetition_time or 1.0
        return timing.from_header(image, "Set repetition_time, which the high-pass needs.")

    def _step(self, step: type[Step], **inputs: Any) -> dict[str, Any]:
        """Run one of the command's steps, record its files and warnings, and return its outputs."""
        common = {"source": self.inputs.in_file, "num_threads": self.inputs.num_threads}
        outputs = step(**common, **inputs).run_in(self._folder)
        self._record.add(outputs.pop("record"))
        return outputs


class _LatticeInputs(_RunInputs, input_spec_with(*_COMMON, "lica_")):  # type: ignore[misc]
    pass


class _LatticeOutputs(_Outputs):
    endmembers = File(
        exists=True, resolve=True, desc="TSV: the time course of a pure voxel of each component"
    )
    abundances = File(
        exists=True, resolve=True, desc="4D: how much of each endmember a voxel holds"
    )


class LatticeICA(_DecompositionInterface):
    """This nipype interface runs Lattice ICA on one NIfTI file.

    Lattice ICA finds extreme time series, called endmembers, with the Endmember Induction Heuristic
    Algorithm (EIHA), and explains every voxel as a mixture of them. The parameters are the
    interface's inputs. They are named like those of `fmrilica.LatticeICA`.

    Parameters
    ----------
    in_file : path
        A preprocessed BOLD run, as a 4D NIfTI file. This input is mandatory.
    mask_file : path, optional
        A 3D NIfTI mask of the voxels to analyse. Without it, a brain mask is computed.
    smoothing : float, default=0.0
        The full width at half maximum (FWHM) of the Gaussian smoothing kernel, in mm. With 0, the
        run is not smoothed.
    high_pass : float, default=0.0
        The cut-off period of the high-pass filter, in seconds. With 0, the run is not filtered.
    repetition_time : float, optional
        The repetition time in seconds, for the filter and for labelling components as signal or
        noise. By default it is read from the NIfTI header.
    n_components : int, "auto" or None, default=None
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    mode : {"endmembers", "robust", "published"}, default="endmembers"
        "endmembers" moves each endmember to the mean of the voxels that it dominates, and then
        unmixes all voxels by ridge regression, with no ICA step. "robust" uses the endmembers only
        as the start of a fixed-point ICA with a one-sided contrast function. "published" follows
        the paper: it unmixes by least squares on the chosen voxels' time series, does not divide
        voxels by their noise, and lets `alpha` decide the number of components.
    alpha : float, "auto" or None, default=None
        The noise margin of EIHA. A larger margin tends to give fewer endmembers. If it is given, it
        decides their number. Otherwise it is chosen to give `n_components` endmembers, except in
        "published" mode, which uses 20.
    order_rule : {"merged", "eigenvalues"}, default="merged"
        How the number of components is estimated. Both rules start from the number of eigenvalues
        above the noise level. "eigenvalues" fits at most 60 components. "merged" allows up to 100
        in long runs, and then merges the components that are pieces of one network.
    spare_dimensions : int, default=5
        How many principal components the method works on, in addition to the number of components.
    time_courses : {"regression", "focal"}, default="regression"
        How time courses are estimated. "regression" fits all spatial maps together by least
        squares. "focal" takes a weighted mean of each map's active voxels, which also contains any
        other source in those voxels.
    map_scaling : {"background", "whole"}, default="background"
        "background" turns each map into z scores by its median and robust standard deviation.
        "whole" gives it mean 0 and standard deviation 1 over the mask.
    tol : float, default=1e-4
        The tolerance at which the solver counts as converged.
    max_iter : int, default=200
        The maximum number of iterations of the solver.
    random_state : int, default=0
        The seed for the first voxel in "published" mode. The other modes are not random.
    num_threads : int, default=1
        The number of threads. Results do not depend on it.

    Notes
    -----
    The outputs are files in the working directory:

    ``components``
        The spatial maps, as a 4D NIfTI file with one volume per component, and 0 outside the mask.
    ``thresholded``
        The same maps, with 0 below the method's default threshold.
    ``mixing``
        A TSV table of the time courses, with one row per volume and one column per component.
    ``metrics``
        A TSV table of measures and labels, with one row per component.
    ``mask``
        A 3D NIfTI mask of the voxels that were analysed.
    ``endmembers``
        A TSV table of the time course of a pure voxel of each component.
    ``abundances``
        A 4D NIfTI file of how much of each endmember each voxel contains. A pure voxel has 1.

    References
    ----------
    Graña M, García-Sebastián M, Hernández C (2009). Lattice independent component analysis for fMRI
    analysis. ICANN 2009.

    Examples
    --------
    >>> import nibabel, pandas
    >>> from fmrilica.interfaces import LatticeICA
    >>> ica = LatticeICA(in_file="a.nii.gz", mask_file="mask.nii.gz", n_components=3)
    >>> outputs = ica.run().outputs
    >>> nibabel.load(outputs.components).shape
    (16, 18, 16, 3)
    >>> list(pandas.read_table(outputs.mixing))
    ['lica_00', 'lica_01', 'lica_02']
    """

    input_spec = _LatticeInputs
    output_spec = _LatticeOutputs
    _method, _settings_prefix = "lica", "lica_"


class _BootstrapInputs(_RunInputs, input_spec_with(*_COMMON, "bootstrap_")):  # type: ignore[misc]
    pass


class _BootstrapOutputs(_Outputs):
    variability = File(
        exists=True, resolve=True, desc="4D: each map's standard deviation over its estimates"
    )
    quantiles = File(exists=True, resolve=True, desc="TSV: five quantiles of each time course")


class BootstrapICA(_DecompositionInterface):
    """This nipype interface runs bootstrap ICA on one NIfTI file.

    Bootstrap ICA decomposes many resamples of the voxels, clusters the estimates, and says which
    components are reliable. The parameters are the interface's inputs. They are named like those of
    `fmrilica.BootstrapICA`.

    Parameters
    ----------
    in_file : path
        A preprocessed BOLD run, as a 4D NIfTI file. This input is mandatory.
    mask_file : path, optional
        A 3D NIfTI mask of the voxels to analyse. Without it, a brain mask is computed.
    smoothing : float, default=0.0
        The full width at half maximum (FWHM) of the Gaussian smoothing kernel, in mm. With 0, the
        run is not smoothed.
    high_pass : float, default=0.0
        The cut-off period of the high-pass filter, in seconds. With 0, the run is not filtered.
    repetition_time : float, optional
        The repetition time in seconds, for the filter and for labelling components as signal or
        noise. By default it is read from the NIfTI header.
    n_components : int, "auto" or None, default=None
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    n_pcs : int, "auto" or None, default=None
        The number of principal components in each resample. By default it is the number of
        components plus `spare_dimensions`, up to the rank of the data.
    n_runs : int, default=100
        The number of bootstrap resamples, at least 2.
    fraction : float, default=0.2
        The fraction of the voxels in each resample, above 0 and at most 1. A resample has at least
        5,000 voxels, or as many as the data if that has fewer.
    threshold : float, default=0.8
        The absolute correlation between time courses above which estimates are clustered together.
    algorithm : {"fastica", "infomax", "topoica", "lica"}, default="fastica"
        The method that decomposes each resample: FastICA, Infomax, topographic ICA or Lattice ICA.
    clustering : {"average", "published"}, default="average"
        How estimates are clustered: by average linkage, or by the rule of Ylipaavalniemi (2005).
    power : int, default=8
        For "published" clustering, the maximum number of links in a path that joins two estimates.
    resampling : {"thinned", "blocks", "voxels"}, default="thinned"
        How voxels are drawn, always with replacement. "thinned" draws enough blocks of voxels for
        the whole mask, and keeps an evenly spaced `fraction` of their voxels. "blocks" draws only
        enough blocks for that fraction. "voxels" draws single voxels, as Ylipaavalniemi (2005) did,
        which overstates reliability on smooth data.
    order_rule : {"merged", "eigenvalues"}, default="merged"
        How the number of components is estimated. Both rules start from the number of eigenvalues
        above the noise level. "eigenvalues" fits at most 60 components. "merged" allows up to 100
        in long runs, and then merges the components that are pieces of one network.
    spare_dimensions : int, default=5
        How many principal components the method works on, in addition to the number of components.
    time_courses : {"regression", "focal"}, default="regression"
        How time courses are estimated. "regression" fits all spatial maps together by least
        squares. "focal" takes a weighted mean of each map's active voxels, which also contains any
        other source in those voxels.
    map_scaling : {"background", "whole"}, default="background"
        "background" turns each map into z scores by its median and robust standard deviation.
        "whole" gives it mean 0 and standard deviation 1 over the mask.
    tol : float, default=1e-4
        The tolerance at which the solver counts as converged.
    max_iter : int, default=200
        The maximum number of iterations of the solver.
    random_state : int, default=0
        The seed of the resamples, the random starts and the simulated noise.
    num_threads : int, default=1
        The number of threads. Results do not depend on it.

    Notes
    -----
    The outputs are files in the working directory:

    ``components``
        The spatial maps, as a 4D NIfTI file with one volume per component, and 0 outside the mask.
    ``thresholded``
        The same maps, with 0 below the method's default threshold.
    ``mixing``
        A TSV table of the time courses, with one row per volume and one column per component.
    ``metrics``
        A TSV table of measures and labels, with one row per component.
    ``mask``
        A 3D NIfTI mask of the voxels that were analysed.
    ``variability``
        A 4D NIfTI file of the standard deviation of each map over its bootstrap estimates.
    ``quantiles``
        A TSV table of five quantiles of each time course over its bootstrap estimates.

    References
    ----------
    Ylipaavalniemi J (2005). Variability of independent components in functional magnetic resonance
    imaging. Master's thesis, Helsinki University of Technology.

    Examples
    --------
    >>> import pandas
    >>> from fmrilica.interfaces import BootstrapICA
    >>> ica = BootstrapICA(in_file="a.nii.gz", mask_file="mask.nii.gz", n_components=3, n_runs=20)
    >>> pandas.read_table(ica.run().outputs.metrics)["reliable"].tolist()
    [True, True, True]
    """

    input_spec = _BootstrapInputs
    output_spec = _BootstrapOutputs
    _method, _settings_prefix = "bootica", "bootstrap_"
