"""This module offers the decomposition methods as scikit-learn estimators."""

import warnings
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.validation import check_is_fitted, validate_data

from fmrilica.algorithms.arrays import Array, is_smooth
from fmrilica.algorithms.decomposition import Decomposition, time_courses
from fmrilica.algorithms.domains.base import Domain
from fmrilica.algorithms.domains.surface import SurfaceDomain
from fmrilica.algorithms.domains.user_masks import KINDS_OF_MASK, domain_of, knows_space
from fmrilica.algorithms.methods import METHODS
from fmrilica.algorithms.parallel import blas_threads, serial_blas
from fmrilica.algorithms.preparation.conditioning import condition
from fmrilica.algorithms.settings import (
    SETTINGS,
    Options,
    Settings,
    parameters,
    seed_from,
    threads_from,
)

Count = int | str | None

_ALGORITHMS = tuple(name for name in METHODS if name not in ("lica", "bootica"))  # of SpatialICA


class _BaseDecomposition(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):
    """This base class checks the parameters, conditions the data and provides ``transform``."""

    _prefixes: ClassVar[tuple[str, ...]]  # of the names of the settings that only this class has
    n_components: Count
    normalize_noise: bool
    tol: float
    max_iter: int
    random_state: Any

    def _fit(
        self, X: Array, method: str, domain: Domain | None = None, n_jobs: int = 0
    ) -> Decomposition:
        """Run ``method`` and set the common attributes. ``n_jobs=0`` uses BLAS's thread count."""
        settings = self._checked_settings()
        data = validate_data(
            self, X, dtype=(np.float32, np.float64), ensure_min_samples=3, ensure_min_features=2
        )
        if domain is not None and domain.n_points != data.shape[1]:
            points = "vertices" if isinstance(domain, SurfaceDomain) else "voxels"
            raise ValueError(
                f"mask has {domain.n_points} {points}, but X has {data.shape[1]} columns"
            )
        seed, n_jobs = seed_from(self.random_state), n_jobs or blas_threads()
        options = Options(**settings, map_scaling="whole", random_seed=seed, n_jobs=n_jobs)
        is_published = options.is_published_lica(method)
        self._focal = options.time_courses == "focal" and not is_published
        self.mean_ = data.mean(axis=0)
        with serial_blas():
            normalise = self.normalize_noise and not is_published
            run = condition(
                self._centred(data),
                options.n_components,
                None,
                domain,
                normalise,
                options.n_jobs,
                options.order_rule,
            )
            result = METHODS[method].decompose(run, options)
        self.noise_, self.components_, self.mixing_ = run.noise, result.maps, result.mixing
        self.n_components_, self.metrics_ = len(result.maps), result.metrics
        self.n_iter_ = result.details.get("Iterations", 1)
        self.converged_ = result.details["Converged"]
        return result

    def transform(self, X: Array) -> Array:
        """Estimate the time courses of the fitted spatial maps in a run.

        The run is centred and scaled with the `mean_` and `noise_` of the fitted run, and the mean
        of each volume is removed.

        Parameters
        ----------
        X : array-like of shape (n_volumes, n_voxels)
            A run with the same voxels as the fitted one. It may have any number of volumes.

        Returns
        -------
        ndarray of shape (n_volumes, n_components)
            One time course per column.

        Examples
        --------
        >>> import numpy as np
        >>> from fmrilica import SpatialICA
        >>> X = np.random.default_rng(0).exponential(size=(30, 500)) ** 2
        >>> SpatialICA(2, algorithm="pca").fit(X[:20]).transform(X[20:]).shape
        (10, 2)
        """
        check_is_fitted(self)
        data = self._centred(validate_data(self, X, dtype=(np.float32, np.float64), reset=False))
        data /= self.noise_
        data -= data.mean(axis=1, keepdims=True)
        return time_courses(data, self.components_, self._focal)

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def _centred(self, data: Array) -> Array:
        return np.subtract(data, self.mean_, out=np.empty(data.shape, np.float32))

    def _checked_settings(self) -> dict[str, Any]:
        """Check the parameters that are declared settings, and return them by setting name."""
        names, settings = parameters(*self._prefixes), {}
        for parameter, value in self.get_params().items():
            if (name := names.get(parameter, parameter)) in SETTINGS:
                settings[name] = None if isinstance(value, str) and value == "auto" else value
                # Only the estimator allows a single resample.
                if (parameter, value) != ("n_runs", 1):
                    SETTINGS[name].check(parameter, settings[name])
        return settings

    def _warn_unless_converged(self) -> None:
        if not self.converged_:
            advice = (
                "Raise max_iter, or ask for fewer components: components that contain only noise "
                "do not converge."
            )
            warnings.warn(
                f"The solver did not converge. {advice}", ConvergenceWarning, stacklevel=3
            )


@dataclass(eq=False, repr=False)
class LatticeICA(_BaseDecomposition):
    """Decompose a run by lattice independent component analysis (Lattice ICA).

    Lattice ICA explains every voxel as a mixture of a few extreme time series, called endmembers.
    They are found among the voxels by the Endmember Induction Heuristic Algorithm (EIHA), and then
    refined. The amount of an endmember in a voxel is called its abundance, and the abundances make
    up the spatial maps.

    The data must be of shape (n_volumes, n_voxels), as nilearn's maskers return it. On a surface,
    vertices take the place of voxels. The data is not smoothed or filtered here, so do that first.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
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
    normalize_noise : bool, default=True
        If True, each voxel is divided by the standard deviation of its noise. "published" mode
        ignores this.
    tol : float, default=1e-4
        The tolerance at which the solver counts as converged.
    max_iter : int, default=200
        The maximum number of iterations of the solver, at most 1,000,000.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None, default=0
        The seed for the first voxel in "published" mode. The other modes are not random. With None,
        the seed is drawn from numpy's global generator.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_voxels)
        The spatial maps. Each has mean 0 and standard deviation 1 over all voxels.
    mixing_ : ndarray of shape (n_volumes, n_components)
        The mixing matrix, with one time course per column.
    n_components_ : int
        The number of components that were found, after any merging. This is the number that
        ``n_components`` stands for in the shapes of the other attributes.
    metrics_ : dict of str to ndarray of shape (n_components,)
        Measures of each component, such as "variance_explained". The keys are named like the
        columns of the metrics table that the ``fmrilica`` command writes.
    mean_ : ndarray of shape (n_voxels,)
        The mean of each voxel over time.
    noise_ : ndarray of shape (n_voxels,)
        The number that each voxel was divided by: the standard deviation of its noise, or 1 if
        voxels were not normalised.
    n_features_in_ : int
        The number of voxels seen by `fit`.
    n_iter_ : int
        The number of iterations that the refinement took. It is 1 in "published" mode.
    converged_ : bool
        True if the solver converged within `max_iter` iterations. Otherwise `fit` warns.
    endmembers_ : ndarray of shape (n_components, n_volumes)
        The time courses, scaled to those of a pure voxel, which contains only one component.
    abundances_ : ndarray of shape (n_components, n_voxels)
        The spatial maps, scaled so that a pure voxel has an abundance of 1.
    alpha_ : float
        The margin that EIHA used.
    seed_voxels_ : ndarray of shape (n_components,)
        The column of the data from which each endmember started.
    lattice_ : dict of str to bool
        The algebraic properties of the endmembers, as Graña et al. (2009) define them. The keys
        are "Independent", "MaxDominant", "MinDominant", "StronglyIndependent" and
        "AffinelyIndependent".

    References
    ----------
    Graña M, García-Sebastián M, Hernández C (2009). Lattice independent component analysis for fMRI
    analysis. ICANN 2009.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import LatticeICA
    >>> rng = np.random.default_rng(0)
    >>> maps = 3.0 * (rng.random((3, 1000)) < 0.1)  # three sparse networks
    >>> X = rng.standard_normal((60, 3)) @ maps + rng.standard_normal((60, 1000))
    >>> ica = LatticeICA(n_components=3).fit(X)
    >>> ica.endmembers_.shape, ica.abundances_.shape
    ((3, 60), (3, 1000))
    >>> np.corrcoef(maps, ica.components_)[:3, 3:].max(axis=1) > 0.9
    array([ True,  True,  True])
    """

    _prefixes = ("lica_",)

    n_components: Count = "auto"
    _: KW_ONLY
    mode: str = Settings.lica_mode
    alpha: float | None = None
    order_rule: str = Settings.order_rule
    spare_dimensions: int = Settings.spare_dimensions
    time_courses: str = Settings.time_courses
    normalize_noise: bool = True
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    random_state: Any = Settings.random_seed

    def fit(self, X: Array, y: None = None) -> Self:
        """Find the endmembers of a run, and their spatial maps.

        Parameters
        ----------
        X : array-like of shape (n_volumes, n_voxels)
            One BOLD run. It must be finite, and have at least 3 volumes and 2 voxels.
        y : None, default=None
            Ignored. It is accepted for compatibility with scikit-learn's pipelines.

        Returns
        -------
        LatticeICA
            The fitted estimator itself.

        Examples
        --------
        >>> import numpy as np
        >>> from fmrilica import LatticeICA
        >>> X = np.random.default_rng(0).exponential(size=(20, 500)) ** 2
        >>> LatticeICA(n_components=2).fit(X).components_.shape
        (2, 500)
        """
        result = self._fit(X, "lica")
        self.alpha_, self.seed_voxels_ = result.details["Alpha"], result.metrics["seed_voxel"]
        self.endmembers_, self.abundances_ = result.in_endmember_units()
        self.lattice_ = result.details["Lattice"]
        self._warn_unless_converged()
        return self


@dataclass(eq=False, repr=False)
class SpatialICA(_BaseDecomposition):
    """Decompose a run once, by FastICA, Infomax, topographic ICA or PCA.

    Independent component analysis (ICA) looks for spatial maps that are statistically independent.
    Principal component analysis (PCA) is offered for comparison. A single decomposition cannot say
    which components are reliable: use `BootstrapICA` for that.

    The data must be of shape (n_volumes, n_voxels), as nilearn's maskers return it. On a surface,
    vertices take the place of voxels. The data is not smoothed or filtered here, so do that first.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    algorithm : {"fastica", "infomax", "topoica", "pca"}, default="fastica"
        The method. "topoica" is topographic ICA, in which neighbouring components may have
        correlated energies.
    mode : {"symmetric", "deflation"}, default="symmetric"
        FastICA estimates all components at once ("symmetric"), or one by one ("deflation").
    contrast : {"tanh", "cube", "gauss"}, default="tanh"
        The nonlinearity of FastICA.
    neighbourhood : {"ring", "grid"}, default="ring"
        The layout of the components in topographic ICA.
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
    normalize_noise : bool, default=True
        If True, each voxel is divided by the standard deviation of its noise.
    tol : float, default=1e-4
        The tolerance at which the solver counts as converged.
    max_iter : int, default=200
        The maximum number of iterations of the solver, at most 1,000,000.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None, default=0
        The seed of the solver's random start. With None, the seed is drawn from numpy's global
        generator.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_voxels)
        The spatial maps. Each has mean 0 and standard deviation 1 over all voxels.
    mixing_ : ndarray of shape (n_volumes, n_components)
        The mixing matrix, with one time course per column.
    n_components_ : int
        The number of components that were found, after any merging. This is the number that
        ``n_components`` stands for in the shapes of the other attributes.
    metrics_ : dict of str to ndarray of shape (n_components,)
        Measures of each component, such as "variance_explained". The keys are named like the
        columns of the metrics table that the ``fmrilica`` command writes.
    mean_ : ndarray of shape (n_voxels,)
        The mean of each voxel over time.
    noise_ : ndarray of shape (n_voxels,)
        The number that each voxel was divided by: the standard deviation of its noise, or 1 if
        voxels were not normalised.
    n_features_in_ : int
        The number of voxels seen by `fit`.
    n_iter_ : int
        The number of iterations that the solver took.
    converged_ : bool
        True if the solver converged within `max_iter` iterations. Otherwise `fit` warns.

    References
    ----------
    Hyvärinen A (1999). Fast and robust fixed-point algorithms for independent component analysis.
    IEEE Transactions on Neural Networks 10, 626-634.

    Bell AJ, Sejnowski TJ (1995). An information-maximization approach to blind separation and blind
    deconvolution. Neural Computation 7, 1129-1159.

    Hyvärinen A, Hoyer PO, Inki M (2001). Topographic independent component analysis. Neural
    Computation 13, 1527-1558.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import SpatialICA
    >>> rng = np.random.default_rng(0)
    >>> maps = 3.0 * (rng.random((3, 1000)) < 0.1)  # three sparse networks
    >>> X = rng.standard_normal((60, 3)) @ maps + rng.standard_normal((60, 1000))
    >>> ica = SpatialICA(n_components=3).fit(X)
    >>> ica.mixing_.shape
    (60, 3)
    >>> np.corrcoef(maps, ica.components_)[:3, 3:].max(axis=1) > 0.9
    array([ True,  True,  True])
    """

    _prefixes = ("fastica_", "topoica_")

    n_components: Count = "auto"
    _: KW_ONLY
    algorithm: str = "fastica"
    mode: str = Settings.fastica_mode
    contrast: str = Settings.fastica_contrast
    neighbourhood: str = Settings.topoica_neighbourhood
    order_rule: str = Settings.order_rule
    spare_dimensions: int = Settings.spare_dimensions
    time_courses: str = Settings.time_courses
    normalize_noise: bool = True
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    random_state: Any = Settings.random_seed

    def fit(self, X: Array, y: None = None) -> Self:
        """Find the spatial maps and time courses of a run.

        Parameters
        ----------
        X : array-like of shape (n_volumes, n_voxels)
            One BOLD run. It must be finite, and have at least 3 volumes and 2 voxels.
        y : None, default=None
            Ignored. It is accepted for compatibility with scikit-learn's pipelines.

        Returns
        -------
        SpatialICA
            The fitted estimator itself.

        Examples
        --------
        >>> import numpy as np
        >>> from fmrilica import SpatialICA
        >>> X = np.random.default_rng(0).exponential(size=(20, 500)) ** 2
        >>> SpatialICA(n_components=2, algorithm="pca").fit(X).components_.shape
        (2, 500)
        """
        if self.algorithm not in _ALGORITHMS:
            raise ValueError(f"algorithm must be one of {_ALGORITHMS}, not {self.algorithm!r}")
        self._fit(X, self.algorithm)
        self._warn_unless_converged()
        return self


@dataclass(eq=False, repr=False)
class BootstrapICA(_BaseDecomposition):
    """Decompose a run by bootstrap ICA, and find out which components are reliable.

    Bootstrap ICA runs independent component analysis (ICA) on many resamples of the voxels, and
    clusters the estimates by the correlation of their time courses. Each component is the mean of
    one cluster. A component is reliable if it recurs across the resamples, and stands out from the
    components that are found in simulated noise.

    The data must be of shape (n_volumes, n_voxels), as nilearn's maskers return it. On a surface,
    vertices take the place of voxels. The data is not smoothed or filtered here, so do that first.

    Parameters
    ----------
    n_components : int, "auto" or None, default="auto"
        The number of components to find (the dimensionality). With "auto" or None, it is estimated
        from the data by `order_rule`.
    n_pcs : int, "auto" or None, default=None
        The number of principal components in each resample. By default it is the number of
        components plus `spare_dimensions`, up to the rank of the data.
    n_runs : int, "auto" or None, default=100
        The number of bootstrap resamples, at most 10,000. With "auto" or None, resampling stops
        once the result is stable, or after 100 resamples. The ``fmrilica`` command uses "auto" by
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
    lica_mode : {"endmembers", "robust", "published"}, default="endmembers"
        The `mode` of `LatticeICA`, if `algorithm` is "lica". Here "published" acts as "endmembers".
    resampling : {"thinned", "blocks", "voxels"}, default="thinned"
        How voxels are drawn, always with replacement. "thinned" draws enough blocks of voxels for
        the whole mask, and keeps an evenly spaced `fraction` of their voxels. "blocks" draws only
        enough blocks for that fraction. "voxels" draws single voxels, as Ylipaavalniemi (2005) did,
        which overstates reliability on smooth data.
    mask : 3D array-like of bool, nibabel image, nilearn SurfaceImage or None, default=None
        The volume whose true voxels, in C order, are the columns of the data. For a surface, the
        columns are its true vertices, left before right, as nilearn's ``SurfaceMasker`` gives them.
        The mask is needed to resample blocks and to simulate noise of the same smoothness. Without
        it, single voxels are resampled, which overstates reliability on smooth data.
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
    normalize_noise : bool, default=True
        If True, each voxel is divided by the standard deviation of its noise.
    tol : float, default=1e-4
        The tolerance at which the solver counts as converged.
    max_iter : int, default=200
        The maximum number of iterations of the solver, at most 1,000,000.
    n_jobs : int or None, default=1
        The number of threads, where -1 means one per processor. Results do not depend on it.
    random_state : int, numpy.random.Generator, numpy.random.RandomState or None, default=0
        The seed of the resamples, the random starts and the simulated noise. With None, the seed is
        drawn from numpy's global generator.

    Attributes
    ----------
    components_ : ndarray of shape (n_components, n_voxels)
        The spatial maps. Each has mean 0 and standard deviation 1 over all voxels.
    mixing_ : ndarray of shape (n_volumes, n_components)
        The mixing matrix, with one time course per column.
    n_components_ : int
        The number of components that were found, after any merging. This is the number that
        ``n_components`` stands for in the shapes of the other attributes.
    metrics_ : dict of str to ndarray of shape (n_components,)
        Measures of each component, such as "variance_explained". The keys are named like the
        columns of the metrics table that the ``fmrilica`` command writes.
    mean_ : ndarray of shape (n_voxels,)
        The mean of each voxel over time.
    noise_ : ndarray of shape (n_voxels,)
        The number that each voxel was divided by: the standard deviation of its noise, or 1 if
        voxels were not normalised.
    n_features_in_ : int
        The number of voxels seen by `fit`.
    n_iter_ : int
        The median number of iterations over the resamples.
    converged_ : bool
        True if the solver converged in every resample.
    n_runs_ : int
        The number of resamples that were drawn.
    n_unconverged_ : int
        The number of resamples in which the solver did not converge.
    reliable_ : ndarray of bool of shape (n_components,)
        True for the reliable components, which come first. An artefact can be reliable too.
    borderline_ : ndarray of bool of shape (n_components,)
        True for the components that are so close to a threshold that another `random_state` could
        change their value in `reliable_`, in either direction.
    stability_ : ndarray of shape (n_components,)
        The mean absolute correlation among a component's estimates, minus that with all other
        estimates. A value near 1 means a tight, isolated cluster.
    run_fraction_ : ndarray of shape (n_components,)
        The fraction of the resamples in which each component was found.

    References
    ----------
    Ylipaavalniemi J (2005). Variability of independent components in functional magnetic resonance
    imaging. Master's thesis, Helsinki University of Technology.

    Examples
    --------
    >>> import numpy as np
    >>> from fmrilica import BootstrapICA
    >>> rng = np.random.default_rng(0)
    >>> maps = 3.0 * (rng.random((3, 1000)) < 0.1)  # three sparse networks
    >>> X = rng.standard_normal((60, 3)) @ maps + rng.standard_normal((60, 1000))
    >>> mask = np.ones((10, 10, 10), bool)
    >>> BootstrapICA(n_components=3, n_runs=10, mask=mask).fit(X).reliable_
    array([ True,  True,  True])
    """

    _prefixes = ("bootstrap_",)

    n_components: Count = "auto"
    _: KW_ONLY
    n_pcs: int | None = None
    n_runs: Count = 100
    fraction: float = Settings.bootstrap_fraction
    threshold: float = Settings.bootstrap_threshold
    algorithm: str = Settings.bootstrap_algorithm
    clustering: str = Settings.bootstrap_clustering
    power: int = Settings.bootstrap_power
    lica_mode: str = Settings.lica_mode
    resampling: str = Settings.bootstrap_resampling
    mask: Any = None
    order_rule: str = Settings.order_rule
    spare_dimensions: int = Settings.spare_dimensions
    time_courses: str = Settings.time_courses
    normalize_noise: bool = True
    tol: float = Settings.tol
    max_iter: int = Settings.max_iter
    n_jobs: int | None = 1
    random_state: Any = Settings.random_seed

    def fit(self, X: Array, y: None = None) -> Self:
        """Find the components of a run, and measure how reliable each one is.

        Parameters
        ----------
        X : array-like of shape (n_volumes, n_voxels)
            One BOLD run. It must be finite, and have at least 3 volumes and 2 voxels.
        y : None, default=None
            Ignored. It is accepted for compatibility with scikit-learn's pipelines.

        Returns
        -------
        BootstrapICA
            The fitted estimator itself.

        Examples
        --------
        >>> import numpy as np
        >>> from fmrilica import BootstrapICA
        >>> X = np.random.default_rng(0).exponential(size=(20, 500)) ** 2
        >>> BootstrapICA(n_components=2, n_runs=5).fit(X).stability_.shape
        (2,)
        """
        domain = None if self.mask is None else domain_of(self.mask)
        result = self._fit(X, "bootica", domain, threads_from(self.n_jobs))
        if not knows_space(domain) and is_smooth(self.components_):
            advice = (
                "Without a mask, components of smooth noise can be classed as reliable. Pass a "
                "mask with mask=."
            )
            warnings.warn(f"{advice} {KINDS_OF_MASK}", stacklevel=2)
        self.reliable_, self.stability_ = result.metrics["reliable"], result.metrics["stability"]
        self.run_fraction_ = result.metrics["run_fraction"]
        self.borderline_, self.n_runs_ = result.metrics["borderline"], result.details["Resamples"]
        self.n_unconverged_ = result.details["UnconvergedRuns"]
        return self
