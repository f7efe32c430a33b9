"""These interfaces decompose one run, by the same steps as the command."""

import logging
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, ClassVar

from nipype.interfaces.base import File, SimpleInterface, TraitedSpec, traits

from fmrilica.algorithms.labelling.rules import VOLUME_RULES
from fmrilica.algorithms.settings import Settings, names_in
from fmrilica.formats.bids import entities, timing
from fmrilica.formats.bids.runs import require_series
from fmrilica.formats.derivatives.outputs import METHOD_OUTPUTS, RUN_OUTPUTS
from fmrilica.formats.io.maps import AnyImage, copy_output, open_image
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.interfaces.base import Record, Step
from fmrilica.interfaces.participant.decompose import Decompose
from fmrilica.interfaces.participant.describe import Describe
from fmrilica.interfaces.preparation.bad_volumes import DetectBadVolumes
from fmrilica.interfaces.preparation.mask import FindBrain
from fmrilica.interfaces.preparation.prepare import Prepare
from fmrilica.interfaces.preparation.regions import FindRegions
from fmrilica.interfaces.preparation.surface_mask import FindGrayordinates
from fmrilica.interfaces.preparation.volume_twin import NO_VOLUME, PrepareVolumeTwin
from fmrilica.interfaces.public import surface_files
from fmrilica.interfaces.public.surface_files import SurfaceInputs, image_input, image_output
from fmrilica.interfaces.setting_traits import input_spec_with, setting_trait, settings_from

_COMMON = names_in("order", "methods")
_NAMING_ENTITIES = ("sub", "ses", "task", "run", "space", "den")
_ON_SURFACE = (
    "The labelling rules that need volumetric data could not be applied: "
    f"{', '.join(VOLUME_RULES.values())}. Most artefacts will be labelled signal."
)

log = logging.getLogger("nipype.interface")


class _RunInputs(SurfaceInputs):
    in_file = File(
        exists=True,
        resolve=True,
        mandatory=True,
        desc="a preprocessed BOLD run, as a NIfTI, CIFTI or GIFTI file",
    )
    mask_file = image_input(
        desc="a mask of the voxels or vertices to analyse (default: computed from the run)"
    )
    smoothing = setting_trait(
        "smoothing",
        default=0.0,
        desc=(
            "the full width at half maximum (FWHM) of the smoothing kernel in mm, or 0 for no "
            "smoothing"
        ),
    )
    high_pass = setting_trait(
        "high_pass",
        default=0.0,
        desc="the cut-off period of the high-pass filter in seconds, or 0 for no filter",
    )
    repetition_time = traits.Range(
        0.0,
        timing.MAX_TR,
        exclude_low=True,
        desc=(
            "the repetition time in seconds, for filtering and labelling (default: from the header)"
        ),
    )


class _Outputs(TraitedSpec):
    components = image_output("the spatial maps, one per component, with 0 outside the mask")
    thresholded = image_output("the spatial maps, with 0 below the method's default threshold")
    mixing = File(
        exists=True,
        resolve=True,
        desc=(
            "a TSV table of the time courses, with one row per volume and one column per component"
        ),
    )
    metrics = File(
        exists=True,
        resolve=True,
        desc="a TSV table of measures and labels, with one row per component",
    )
    mask = image_output("a mask of the voxels or vertices that were analysed")


class _DecompositionInterface(SimpleInterface):
    """This base class runs the steps of one method in a temporary folder, and keeps the outputs."""

    _method: ClassVar[str]
    _settings_prefix: ClassVar[str]

    def _run_interface(self, runtime: Any) -> Any:
        with TemporaryDirectory(dir=runtime.cwd) as folder, surface_files.naming_meshes_dir():
            self._folder, self._record = Path(folder), Record[Any]()
            self._analyse()
            for key in self._outputs().copyable_trait_names():
                self._keep(key, runtime.cwd)
        for warning in self._record.warnings:
            log.warning(
                "%s: %s", self.inputs.in_file, _ON_SURFACE if warning == NO_VOLUME else warning
            )
        return runtime

    def _keep(self, key: str, folder: str) -> None:
        """Copy the output called ``key`` to ``folder``, and list it among the results."""
        prefix = surface_files.name_prefix(self.inputs.in_file, *_NAMING_ENTITIES)
        path = Path(
            folder, prefix + (RUN_OUTPUTS | METHOD_OUTPUTS)[key].format(method=self._method)
        )
        copy_output(Path(self._record.files[key]), path)
        self._results[key] = surface_files.output_files(path)

    def _analyse(self) -> None:
        """Find bad volumes and the brain, and then prepare, decompose and describe the run."""
        inputs, image = self.inputs, open_image(self.inputs.in_file)
        require_series(image)
        settings = Settings(**settings_from(inputs, *_COMMON, self._settings_prefix))
        run = {"bold": inputs.in_file}
        run |= self._step(DetectBadVolumes, bold=inputs.in_file, requested=0)
        brain = self._find_mask(image, run)
        prepared = self._step(
            Prepare,
            **run,
            original=inputs.in_file,
            mask=brain["mask"],
            tr=self._repetition_time(image),
            start_time=0,
            smoothing=inputs.smoothing,
            high_pass=inputs.high_pass,
            n_components=settings.n_components,
            order_rule=settings.order_rule,
        )["prepared"]
        shared = {"prepared": prepared, "method": self._method}
        shared |= self._find_regions(image, prepared, brain["mean"])
        shared["tr"] = inputs.repetition_time or max(image.header_tr, 0)
        decomposed = self._step(Decompose, **shared, options=settings.for_method(self._method))
        self._step(
            Describe,
            **shared,
            **decomposed,
            mean=brain["mean"],
            threshold=settings.threshold_rule(self._method),
        )

    def _find_mask(self, image: AnyImage, run: dict[str, Any]) -> dict[str, Any]:
        """Return the files of the mask and the mean image."""
        given = surface_files.one_path(self.inputs.mask_file)
        surface_files.require_one_kind(image.path, given)
        if isinstance(image, SurfaceImage):
            meshes = surface_files.meshes_for(image.path, image.grid, self.inputs.meshes_dir)
            return self._step(FindGrayordinates, **run, given=given, meshes=meshes)
        return self._step(FindBrain, **run, original=run["bold"], given=given, compute=True)

    def _find_regions(self, image: AnyImage, prepared: str, mean: str) -> dict[str, Any]:
        """Return the file with the anatomy that labelling and naming need."""
        if isinstance(image, SurfaceImage):
            space = entities.parse(Path(image.path).name).get("space", "")
            return self._step(PrepareVolumeTwin, prepared=prepared, space=space)
        return self._step(FindRegions, prepared=prepared, mean=mean)

    def _repetition_time(self, image: AnyImage) -> float:
        """Return the repetition time for filtering. Without a filter, any value will do."""
        if self.inputs.repetition_time or not self.inputs.high_pass:
            return self.inputs.repetition_time or 1.0
        return timing.from_header(image, "Set repetition_time, which the high-pass filter needs.")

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
        exists=True,
        resolve=True,
        desc="a TSV table of the time course of a pure voxel of each component",
    )
    abundances = image_output("maps of how much of each endmember each voxel contains")


class LatticeICA(_DecompositionInterface):
    """Run Lattice ICA on one BOLD run, as a nipype interface.

    Lattice ICA finds extreme time series, called endmembers, with the Endmember Induction Heuristic
    Algorithm (EIHA), and explains every voxel as a mixture of them. The parameters are the
    interface's inputs. They are named like those of `fmrilica.LatticeICA`.

    Parameters
    ----------
    in_file : path
        A preprocessed BOLD run, as a 4D NIfTI, a CIFTI or a GIFTI file. For GIFTI, give the file of
        either hemisphere, and both are read. This input is mandatory.
    mask_file : path, optional
        A mask of the voxels or vertices to analyse. Without it, a brain mask is computed for a
        volume. On a surface, all points that have data are used, apart from the medial wall.
    meshes_dir : path, optional
        A folder with the meshes of surface data, as for the command's ``--meshes``. fsaverage5 and
        fsLR 32k need none. The space is read from the file's name, such as ``space-fsaverage5``.
    smoothing : float, default=0.0
        The full width at half maximum (FWHM) of the Gaussian smoothing kernel, in mm. With 0, the
        run is not smoothed.
    high_pass : float, default=0.0
        The cut-off period of the high-pass filter, in seconds. With 0, the run is not filtered.
    repetition_time : float, optional
        The repetition time in seconds, for the filter and for labelling components as signal or
        noise. By default it is read from the file's header.
    n_components : int, "auto" or None, default=None
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    mode : {"endmembers", "robust", "published"}, default="endmembers"
        "endmembers" moves each endmember to the mean of the voxels that it dominates, and then
        unmixes all voxels by ridge regression, with no ICA step. "robust" uses the endmembers only
        to initialise a fixed-point ICA with a one-sided contrast function. "published" follows
        Graña et al. (2009): it unmixes by least squares on the chosen voxels' time series, does not
        divide voxels by their noise, and lets `alpha` determine the number of components.
    alpha : float, "auto" or None, default=None
        The noise margin of EIHA. A larger margin tends to give fewer endmembers. If it is given, it
        determines their number. Otherwise it is chosen to give `n_components` endmembers, except in
        "published" mode, which uses 20.
    order_rule : {"merged", "eigenvalues"}, default="merged"
        How the number of components is estimated. Both rules start from the number of eigenvalues
        above the noise level. "eigenvalues" fits at most 60 components. "merged" allows up to 100
        in long runs, and then merges the components that are pieces of one network.
    spare_dimensions : int, default=5
        The number of extra principal components that the method uses, beyond `n_components`.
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
    The outputs are files in the working directory. Images have the same format and layout as
    `in_file`. For a GIFTI pair, each image output is a list of the left and the right file.

    ``components``
        The spatial maps, one per component, with 0 outside the mask.
    ``thresholded``
        The same maps, with 0 below the method's default threshold.
    ``mixing``
        A TSV table of the time courses, with one row per volume and one column per component.
    ``metrics``
        A TSV table of measures and labels, with one row per component.
    ``mask``
        A mask of the voxels or vertices that were analysed.
    ``endmembers``
        A TSV table of the time course of a pure voxel of each component.
    ``abundances``
        Maps of how much of each endmember each voxel contains. A pure voxel has 1.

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
    n_runs = setting_trait(
        "bootstrap_runs", default=100, desc='the number of bootstrap resamples, or "auto"'
    )


class _BootstrapOutputs(_Outputs):
    variability = image_output("the standard deviation of each map over its bootstrap estimates")
    quantiles = File(
        exists=True,
        resolve=True,
        desc="a TSV table of five quantiles of each time course over its bootstrap estimates",
    )


class BootstrapICA(_DecompositionInterface):
    """Run bootstrap ICA on one BOLD run, as a nipype interface.

    Bootstrap ICA decomposes many resamples of the voxels, clusters the estimates, and says which
    components are reliable. The parameters are the interface's inputs. They are named like those of
    `fmrilica.BootstrapICA`.

    Parameters
    ----------
    in_file : path
        A preprocessed BOLD run, as a 4D NIfTI, a CIFTI or a GIFTI file. For GIFTI, give the file of
        either hemisphere, and both are read. This input is mandatory.
    mask_file : path, optional
        A mask of the voxels or vertices to analyse. Without it, a brain mask is computed for a
        volume. On a surface, all points that have data are used, apart from the medial wall.
    meshes_dir : path, optional
        A folder with the meshes of surface data, as for the command's ``--meshes``. fsaverage5 and
        fsLR 32k need none. The space is read from the file's name, such as ``space-fsaverage5``.
    smoothing : float, default=0.0
        The full width at half maximum (FWHM) of the Gaussian smoothing kernel, in mm. With 0, the
        run is not smoothed.
    high_pass : float, default=0.0
        The cut-off period of the high-pass filter, in seconds. With 0, the run is not filtered.
    repetition_time : float, optional
        The repetition time in seconds, for the filter and for labelling components as signal or
        noise. By default it is read from the file's header.
    n_components : int, "auto" or None, default=None
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    n_pcs : int, "auto" or None, default=None
        The number of principal components in each resample. By default it is the number of
        components plus `spare_dimensions`, up to the rank of the data.
    n_runs : int, "auto" or None, default=100
        The number of bootstrap resamples, at least 2. With "auto" or None, resampling stops once
        the result is stable, or after 100 resamples. The ``fmrilica`` command uses "auto" by
        default.
    fraction : float, default=0.2
        The fraction of the voxels in each resample, above 0 and at most 1. A resample has at least
        5,000 voxels, or as many as the data has if that is fewer.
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
        The number of extra principal components that the method uses, beyond `n_components`.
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
    The outputs are files in the working directory. Images have the same format and layout as
    `in_file`. For a GIFTI pair, each image output is a list of the left and the right file.

    ``components``
        The spatial maps, one per component, with 0 outside the mask.
    ``thresholded``
        The same maps, with 0 below the method's default threshold.
    ``mixing``
        A TSV table of the time courses, with one row per volume and one column per component.
    ``metrics``
        A TSV table of measures and labels, with one row per component.
    ``mask``
        A mask of the voxels or vertices that were analysed.
    ``variability``
        The standard deviation of each map over its bootstrap estimates.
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
