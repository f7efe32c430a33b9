"""Every setting that affects a result is declared here once, with its type, default and help.

The command line, the estimators' checks and the inputs of the public nipype interfaces are all
built from these declarations. This module imports no large library, so that ``--help`` is quick.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, Literal

from fmrilica.algorithms.methods import DEFAULT_METHODS, METHODS

# These limits are far above what a study needs. They turn a typing error into a quick refusal,
# where the program would otherwise run for weeks or run out of memory.
MAX_PERMUTATIONS = MAX_ITERATIONS = 1_000_000
MAX_RESAMPLES = MAX_DIMENSIONS = 10_000
MAX_STARTS = MAX_LINKS = 1_000
MAX_THREADS = 4_096
MAX_SMOOTHING = 100  # mm
AUTO_RESAMPLES = 100  # the most that the bootstrap draws if it chooses the number itself
_LARGEST = 10**308  # a larger number does not fit into a float

Progress = Callable[[int, int], None]  # called with the number of steps done, and their total
Stage = Literal[
    "raw_data", "preparation", "order", "methods", "threshold", "cohort", "matching", "comparison"
]


@dataclass(frozen=True)
class Number:
    """A setting of this kind must be a finite number of type ``kind`` that passes ``in_range``.

    If ``auto`` is true, the setting may also be None, which users write as "auto".
    """

    kind: type
    description: str
    in_range: Callable[[Any], bool]
    auto: bool = False

    def accepts(self, value: Any) -> bool:
        if value is None:
            return self.auto
        right_kind = isinstance(value, Integral if self.kind is int else Real)
        return right_kind and -_LARGEST < value < _LARGEST and self.in_range(value)

    def __str__(self) -> str:
        return f"'auto' or {self.description}" if self.auto else self.description


def integer(minimum: int, maximum: float = math.inf, auto: bool = False) -> Number:
    """Return the range of the integers from ``minimum`` to ``maximum``, both included."""
    limits = f"from {minimum} to {maximum:,}" if maximum < math.inf else f"of at least {minimum}"
    return Number(int, f"a whole number {limits}", lambda n: minimum <= n <= maximum, auto)


def positive(auto: bool = False) -> Number:
    """Return the range of all numbers above 0."""
    return Number(float, "a number above 0", lambda value: value > 0, auto)


NON_NEGATIVE = Number(float, "a number of at least 0", lambda value: value >= 0)
FRACTION = Number(float, "a number above 0 and at most 1", lambda value: 0 < value <= 1)
_FWHM = Number(float, f"a number from 0 to {MAX_SMOOTHING}", lambda mm: 0 <= mm <= MAX_SMOOTHING)


@dataclass(frozen=True)
class Setting:
    """This describes one setting: its allowed values, how users give it, and where it is read.

    Attributes
    ----------
    section, help, metavar : str
        The heading under which ``--help-all`` lists the setting, its text, and the name of its
        value. The text leaves out the default, which the parser adds to its first sentence.
    default_text : str or None
        The default in words, where the value itself would not tell a user enough.
    values : Number, tuple of str or None
        The numeric range or the choices. It is None for a switch and for free text.
    flag : str
        The command-line flag. Every entry of ``SETTINGS`` has one. A flag that begins with
        ``--no-`` sets its setting to False.
    parameter : str or None
        The name in the Python API, if that differs from the name of the setting.
    many : bool
        If true, the flag takes several values.
    bare : str or None
        The value that the flag stands for when it is given without one, if that is allowed.
    stages : tuple of str
        The stages of the analysis that ask for this setting with ``names_in`` or
        ``Settings.for_stage``. It is empty for a setting that is only read by its name or prefix.
    may_differ : bool
        If true, the runs of a group may have different values without a warning.
    """

    section: str
    help: str
    values: Number | tuple[str, ...] | None = None
    metavar: str | None = None
    default_text: str | None = None
    flag: str = ""
    parameter: str | None = None
    many: bool = False
    bare: str | None = None
    stages: tuple[Stage, ...] = ()
    may_differ: bool = False

    def named(self, name: str) -> "Setting":
        """Return a copy whose flag follows from ``name``, unless another flag was declared."""
        return replace(self, flag=self.flag or f"--{name.replace('_', '-')}")

    def check(self, name: str, value: Any) -> None:
        """Raise a ValueError that mentions ``name`` if ``value`` is not allowed."""
        if isinstance(self.values, Number) and not self.values.accepts(value):
            raise ValueError(f"{name} must be {self.values}, not {value!r}")
        if isinstance(self.values, tuple) and value not in self.values:
            raise ValueError(f"{name} must be one of {self.values}, not {value!r}")


def _declare(section: str, default: Any, *args: Any, **kwargs: Any) -> Any:
    """Return a field of ``Settings``. The arguments other than ``default`` go to ``Setting``."""
    return field(default=default, metadata={"setting": Setting(section, *args, **kwargs)})


_preparation = partial(_declare, "preparing the data", stages=("preparation",))
_raw_data = partial(_preparation, stages=("raw_data",))
_decomposition = partial(_declare, "decomposition")
_every_method = partial(_decomposition, stages=("methods",))
_bootstrap = partial(_declare, "bootstrap ICA")
_cleaning = partial(_declare, "labelling and denoising")
_group = partial(_declare, "matching across subjects", stages=("matching",))
_networks = partial(_declare, "dual regression")
_design = partial(_declare, "statistics")
_comparison = partial(_design, stages=("comparison",))
_output = partial(_declare, "outputs and resources")

# For each thresholding rule: its default value, and the limit that a value must stay below.
THRESHOLD_RULES = {
    "mixture": (0.5, 1),
    "percentile": (99.0, 100),
    "volume-percentile": (99.0, 100),
    "z": (2.0, math.inf),
    "correlation": (0.47, 1),
}
DEFAULT_MEASURES = ("map", "amplitude", "connectivity")
MEASURES = (*DEFAULT_MEASURES, "partial", "presence")
# Properties of a run that can bias a comparison. They can be covariates without a table column.
SCAN_PROPERTIES = (
    *("framewise_displacement", "noise_level", "n_volumes", "repetition_time", "n_runs"),
    "n_components_removed",
)


# fmt: off
@dataclass(frozen=True)
class Settings:
    """This holds the value of every setting. None stands for "auto", or for "not given".

    Every method receives all settings, and reads those that concern it.
    """

    dummy_scans: int | None = _preparation(
        None, "Number of volumes to drop at the start of each run. auto drops those that fMRIPrep "
        "marked as not in a steady state, or detects them in raw data.",
        integer(0, auto=True), "auto|N", may_differ=True)
    smoothing: float | None = _preparation(
        None, "Full width at half maximum (FWHM) of the spatial smoothing, in millimetres. Give 0 "
        "for no smoothing.", _FWHM, "MM", default_text="6, or two voxels for a small animal")
    high_pass: float = _preparation(
        128.0, "Cutoff period of the temporal high-pass filter, in seconds. Give 0 for no filter.",
        NON_NEGATIVE, "SECONDS")
    confounds: tuple[str, ...] = _preparation(
        (), "Confounds for nuisance regression before the decomposition. Give columns of the "
        "confounds or motion table, patterns such as 'motion_outlier*', or the sets motion6, "
        "motion24, acompcor and scrub.", metavar="COLUMN", many=True)
    motion_correction: bool = _raw_data(
        True, "Skip the motion correction of raw data.", default_text="raw data is realigned",
        flag="--no-motion-correction")
    brain_masking: bool = _raw_data(
        True, "Use every voxel that has data, instead of computing a brain mask.",
        default_text="a run without a mask gets one", flag="--no-brain-mask")
    registration: bool = _raw_data(
        True, "Skip the registration of raw data to the MNI template.",
        default_text="raw data is registered", flag="--no-registration")

    methods: tuple[str, ...] | None = _decomposition(
        None, "Decomposition methods to use. They are lica (Lattice ICA), bootica (bootstrap "
        "ICA), fastica, infomax, topoica (topographic ICA) and pca (principal component analysis).",
        tuple(METHODS), "METHOD", many=True,
        default_text=f"{' '.join(DEFAULT_METHODS)}; at the group level, all that have results")
    n_components: int | None = _decomposition(
        None, "Number of components, also called the dimensionality or model order. auto "
        "estimates it for each run.", integer(1, MAX_DIMENSIONS, auto=True), "auto|N",
        stages=("order",), may_differ=True)
    order_rule: str = _every_method(
        "merged", "How the dimensionality is estimated if it is not given. eigenvalues: count the "
        "eigenvalues above the noise level, up to 60. merged: count them, up to 100 in long runs, "
        "and then merge the components that split one network.", ("merged", "eigenvalues"))
    spare_dimensions: int = _every_method(
        5, "Number of principal components that a method is given in addition to its number of "
        "components.", integer(0, MAX_DIMENSIONS), "N")
    time_courses: str = _every_method(
        "regression", "How the time courses (the mixing matrix) are estimated. regression: fit all "
        "spatial maps to the data by least squares. focal: average the active voxels of each map, "
        "which does not separate overlapping components.", ("regression", "focal"))
    map_scaling: str = _every_method(
        "background", "How the spatial maps are scaled. background: as z scores against the "
        "map's background. whole: to a mean of 0 and a standard deviation of 1 over the whole map.",
        ("background", "whole"))
    random_seed: int = _decomposition(
        0, "Seed of the random number generator. The same data and seed give the same result.",
        integer(0), "N", parameter="random_state", stages=("methods", "matching", "comparison"),
        may_differ=True)
    tol: float = _every_method(
        1e-4, "Tolerance at which an iterative method counts as converged.", FRACTION, "TOL")
    max_iter: int = _every_method(
        200, f"Largest number of iterations of a method, up to {MAX_ITERATIONS:,}.",
        integer(1, MAX_ITERATIONS), "N")
    fastica_mode: str = _decomposition(
        "symmetric", "How FastICA estimates the components. symmetric: all at once. deflation: one "
        "after another.", ("symmetric", "deflation"), parameter="mode")
    fastica_contrast: str = _decomposition(
        "tanh", "Nonlinearity (contrast function) of FastICA.", ("tanh", "cube", "gauss"),
        parameter="contrast")
    topoica_neighbourhood: str = _decomposition(
        "ring", "Layout on which topographic ICA arranges its components.", ("ring", "grid"),
        parameter="neighbourhood")
    lica_mode: str = _decomposition(
        "endmembers", "Variant of Lattice ICA. endmembers: find extreme voxel time series with the "
        "Endmember Induction Heuristic Algorithm (EIHA), refine them, and regress the data on "
        "them. robust: run a fixed-point ICA with a one-sided contrast, started from EIHA. "
        "published: stay as close as possible to Graña and others (2009).",
        ("endmembers", "robust", "published"), parameter="mode")
    lica_alpha: float | None = _decomposition(
        None, "Noise margin (alpha) with which Lattice ICA chooses its endmembers. auto finds the "
        "margin that gives the number of components, and is 20 in the published mode.",
        positive(auto=True), "A", parameter="alpha")
    threshold: str = _decomposition(
        "auto", "Rule for the thresholded spatial maps. mixture: a voxel's probability of being "
        "active, in a Gaussian and gamma mixture model. percentile: a percentile of the mask. "
        "volume-percentile: a percentile of the whole image. z: the absolute z score. correlation: "
        "a voxel's correlation with the time course. auto is mixture, except that the published "
        "mode of Lattice ICA uses volume-percentile.",
        ("auto", *THRESHOLD_RULES), stages=("threshold",), may_differ=True)
    threshold_value: float | None = _decomposition(
        None, "Value at which the rule of --threshold is applied.", positive(), "VALUE",
        default_text=", ".join(f"{v:g} for {rule}" for rule, (v, _) in THRESHOLD_RULES.items()),
        stages=("threshold",), may_differ=True)

    bootstrap_algorithm: str = _bootstrap(
        "fastica", "Method that decomposes each bootstrap resample.",
        tuple(name for name, method in METHODS.items() if method.resample_solver),
        parameter="algorithm")
    bootstrap_runs: int | None = _bootstrap(
        None, f"Number of bootstrap resamples, up to {MAX_RESAMPLES:,}. auto stops when the result "
        f"has settled, and after {AUTO_RESAMPLES} at the latest. Ylipaavalniemi (2005) used 100.",
        integer(2, MAX_RESAMPLES, auto=True), "auto|N", parameter="n_runs")
    bootstrap_fraction: float = _bootstrap(
        0.2, "Fraction of the voxels in each resample. A resample has at least 5,000 voxels, or "
        "all of them if the mask is smaller.", FRACTION, "SHARE", parameter="fraction")
    bootstrap_pcs: int | None = _bootstrap(
        None, "Number of principal components in each resample. auto is the number of components "
        "plus the spare dimensions.",
        integer(1, MAX_DIMENSIONS, auto=True), "auto|N", parameter="n_pcs")
    bootstrap_threshold: float = _bootstrap(
        0.8, "Correlation of the time courses above which estimates from different resamples are "
        "grouped as one component.", FRACTION, "R", parameter="threshold")
    bootstrap_power: int = _bootstrap(
        8, "Longest chain of links that joins two estimates. Only the published clustering uses "
        "it.", integer(1, MAX_LINKS), "N", parameter="power")
    bootstrap_resampling: str = _bootstrap(
        "thinned", "How the voxels are resampled. thinned: draw blocks of neighbouring voxels for "
        "the whole mask, and keep a fraction of their voxels. blocks: draw whole blocks for only "
        "that fraction of the mask. voxels: draw single voxels, as in Ylipaavalniemi (2005), which "
        "makes noise recur too often.", ("thinned", "blocks", "voxels"), parameter="resampling")
    bootstrap_clustering: str = _bootstrap(
        "average", "How the estimates of all resamples are grouped. average: by average linkage. "
        "published: by the rule of Ylipaavalniemi (2005).", ("average", "published"),
        parameter="clustering")

    denoise: str | None = _cleaning(
        None, "Write a copy of each run without the components that are labelled noise. "
        "nonaggressive, which the flag alone means, keeps the variance that they share with the "
        "signal components. aggressive removes that too.", ("nonaggressive", "aggressive"),
        default_text="no denoising", bare="nonaggressive")
    denoise_method: str | None = _cleaning(
        None, "Method whose noise components are removed. This flag implies --denoise.",
        tuple(METHODS), "METHOD", default_text="bootica if it is used, or else the first method")
    denoise_spaces: tuple[str, ...] = _cleaning(
        (), "Other spaces in which each run is denoised too, such as T1w, fsLR, fsaverage5 or "
        "MNI152NLin6Asym:res-2. This flag implies --denoise.", metavar="LABEL", many=True)

    match_on: str = _group(
        "space", "What is compared to match components across subjects. space: their spatial "
        "maps. time: their time courses, for subjects who had the same stimulus at the same times.",
        ("space", "time"), stages=("cohort",))
    match_alpha: float = _group(
        0.05, "False discovery rate (FDR) at which group components are accepted.", FRACTION, "P",
        parameter="alpha")
    unreliable_weight: float = _group(
        0.5, "Weight of the components that bootstrap ICA did not find reliable, when the group "
        "maps are averaged. Reliable components have a weight of 1.", FRACTION, "WEIGHT")
    assume_aligned: bool = _group(
        False, "Match maps in native space without registration. Use this only if you know that "
        "all subjects are aligned.", stages=("cohort",))

    dual_regression: bool = _networks(
        False, "Estimate each run's own spatial map and time course of every group component, and "
        "their functional connectivity. This is done at the group level.")
    dual_units: str = _networks(
        "percent", "Units of the results of dual regression. percent: percent signal change. "
        "noise: each voxel's noise standard deviation, as in release 0.2, which makes amplitudes "
        "and maps depend on the noise level and the length of a run.", ("percent", "noise"))
    dual_maps: str = _networks(
        "separated", "Version of the group maps that dual regression uses. separated: each map "
        "without the part of its neighbours that it contains. matched: the mean maps as they are, "
        "as in release 0.2, which lowers the connectivity of neighbouring networks.",
        ("separated", "matched"))
    compare: str | None = _design(
        None, "Effect to test at the group level. Give a column of participants.tsv, sessions.tsv "
        "or a table in phenotype/, or session, or task, or an interaction such as group:session. "
        "The table of tests gives p values that are corrected for the family-wise error (FWE) "
        "rate and for the false discovery rate (FDR). This flag implies --dual-regression.",
        metavar="EFFECT", default_text="no test")
    covariates: tuple[str, ...] = _design(
        (), "Variables that the test adjusts for, such as age and sex. These need no column in "
        f"your tables: {', '.join(SCAN_PROPERTIES)}.", metavar="COLUMN", many=True)
    family: str | None = _design(
        None, "Column that says which subjects are related, such as twins or siblings. Subjects "
        "with the same value are not treated as independent.", metavar="COLUMN",
        default_text="all subjects are independent")
    group_order: str = _design(
        "names", "Which group is subtracted if the groups are numeric codes that the table's JSON "
        "file names under Levels. names: the group whose name says that it is the control group. "
        "codes: the group with the lowest code, as in release 0.2.", ("names", "codes"))
    measures: tuple[str, ...] = _comparison(
        DEFAULT_MEASURES, "Measures to compare. map: the spatial maps. amplitude: the standard "
        "deviation of the time courses. connectivity: their full correlation. partial: their "
        "partial correlation. presence: whether a subject's own decomposition found the component.",
        MEASURES, "MEASURE", many=True)
    variance: str = _comparison(
        "robust", "How the test estimates the variance. robust: it may differ between subjects, "
        "and the sessions of a subject may be dependent. pooled: all subjects have the same "
        "variance, as in release 0.2.", ("robust", "pooled"))
    permutations: int = _comparison(
        5000, "Number of permutations for the group comparison. The robust test also draws that "
        f"many wild bootstrap resamples. The limit is {MAX_PERMUTATIONS:,}.",
        integer(19, MAX_PERMUTATIONS), "N")
    inference: str = _comparison(
        "cluster", "How spatial maps are tested. cluster: by cluster mass. voxel: voxel by voxel. "
        "Both control the family-wise error (FWE) rate.", ("cluster", "voxel"))

    order_sweep: tuple[int, ...] = _output(
        (), "Numbers of components at which the methods are also fitted, for a table that "
        "compares them. Without --methods, all six methods are compared.",
        integer(1, MAX_DIMENSIONS), "N", many=True)
    sweep_starts: int = _output(
        4, "Number of random starts for each number of components in --order-sweep, up to "
        f"{MAX_STARTS:,}.", integer(2, MAX_STARTS), "N")
    map_precision: str = _output(
        "compact", "How a run's spatial maps are stored. compact: rounded to steps of about 0.01 "
        "in z. full: not rounded, which doubles the size of the files. int16: rounded, as scaled "
        "integers, whose zeros are lost if nibabel saves them again.", ("compact", "full", "int16"))
    export_melodic: bool = _output(
        False, "Also write each decomposition as a MELODIC folder, which FSLeyes and other FSL "
        "tools can open.")

    @property
    def most_resamples(self) -> int:
        """Return the largest number of resamples that the bootstrap may draw."""
        return self.bootstrap_runs or AUTO_RESAMPLES

    def for_stage(self, *stages: Stage) -> dict[str, Any]:
        """Return the values of the settings that any of ``stages`` reads, by name."""
        return {name: getattr(self, name) for name in names_in(*stages)}

    def for_method(self, method: str) -> dict[str, Any]:
        """Return only the settings that ``method`` reads, so that no other makes it run again."""
        prefixes = (*names_in("methods"), *METHODS[method].settings)
        if "bootstrap_" in prefixes:
            prefixes += METHODS[self.bootstrap_algorithm].settings
        return {name: value for name, value in asdict(self).items() if name.startswith(prefixes)}

    def is_published_lica(self, method: str) -> bool:
        """Return True if ``method`` is Lattice ICA in the mode that follows its paper.

        This is the only case in which voxels are not divided by their noise, and in which maps
        are by default thresholded as in that paper.
        """
        return (method, self.lica_mode) == ("lica", "published")

    def threshold_rule(self, method: str) -> str:
        """Return the name of the thresholding rule for ``method``, with "auto" resolved."""
        if self.threshold != "auto":
            return self.threshold
        return "volume-percentile" if self.is_published_lica(method) else "mixture"

    def method_to_denoise(self, available: Sequence[str]) -> str:
        """Return the method whose noise components are removed from the run."""
        return self.denoise_method or ("bootica" if "bootica" in available else available[0])

    def for_sweep(self) -> dict[str, Any]:
        """Return the settings that the order sweep reads, which include those of every method."""
        sweep = {name: getattr(self, name) for name in ("methods", "order_sweep", "sweep_starts")}
        return sweep | {k: v for method in METHODS for k, v in self.for_method(method).items()}

    def recorded(self, method: str) -> dict[str, Any]:
        """Return the settings that are written to the sidecar of a result of ``method``."""
        shared = self.for_stage("raw_data", "preparation", "order", "threshold")
        return shared | self.for_method(method)
# fmt: on


SETTINGS: dict[str, Setting] = {
    entry.name: entry.metadata["setting"].named(entry.name) for entry in fields(Settings)
}


def names_in(*stages: Stage) -> tuple[str, ...]:
    """Return the names of the settings that any of ``stages`` reads, in the order of declaration.

    These are the stages:

    - "raw_data": realignment, brain masking and registration.
    - "preparation": dropping dummy scans, smoothing, filtering and nuisance regression.
    - "order": the choice of the number of components.
    - "methods": every decomposition method. ``Settings.for_method`` adds those of one method.
    - "threshold": thresholding the spatial maps.
    - "cohort": deciding which runs can be matched, and in which space.
    - "matching": matching components across subjects.
    - "comparison": the statistical tests of ``--compare``.
    """
    return tuple(name for name, setting in SETTINGS.items() if set(stages) & set(setting.stages))


def parameters(*prefixes: str) -> dict[str, str]:
    """Map Python API names to setting names, for the settings that begin with ``prefixes``."""
    return {
        setting.parameter or name: name
        for name, setting in SETTINGS.items()
        if name.startswith(prefixes)
    }


def seed_from(random_state: Any) -> int:
    """Return an integer seed for the ``random_state`` argument of a public function or estimator.

    An integer is its own seed. From a generator, a seed is drawn. As in scikit-learn, None stands
    for numpy's global generator.
    """
    import numpy as np  # imported late, so that --help is quick

    source: Any = np.random if random_state is None else random_state
    if isinstance(source, np.random.Generator):
        return int(source.integers(2**32))
    if source is np.random or isinstance(source, np.random.RandomState):
        return int(source.randint(2**31 - 1))
    SETTINGS["random_seed"].check("random_state", source)
    return int(source)


def threads_from(n_jobs: Any) -> int:
    """Return the number of threads for the ``n_jobs`` argument of a public function or estimator.

    As in scikit-learn, None means 1, -1 means one per processor, and -2 means one fewer.
    """
    from joblib import effective_n_jobs  # imported late, so that --help is quick

    is_count = isinstance(n_jobs, Integral) and 0 < abs(int(n_jobs)) <= MAX_THREADS
    if n_jobs is not None and not is_count:
        raise ValueError(
            f"n_jobs must be a whole number from 1 to {MAX_THREADS:,}, or -1 for one thread per "
            f"processor, not {n_jobs!r}"
        )
    return int(effective_n_jobs(n_jobs))


def largest_order(rank: int, rule: str = Settings.order_rule) -> int:
    """Return the largest dimensionality that is chosen automatically for data of this rank.

    More than 60 components are allowed only in long runs, at 8 volumes per component. The limit
    is 100, because the bootstrap's memory grows with the square of the number of components.
    """
    limit = min(max(rank // 8, 60), 100) if rule == "merged" else 60
    return min(limit, max(rank // 2, 1))


def _ignore_progress(done: int, total: int) -> None:
    """Do nothing. This is the default for ``Options.progress``."""


@dataclass(frozen=True)
class Options(Settings):
    """This holds the settings, and the other things that a method is given.

    ``n_jobs`` and ``progress`` do not change any result. ``is_noise`` takes spatial maps and
    their mixing matrix. It says which maps are artefacts, so that these are not merged with a
    network.
    """

    n_jobs: int = 1
    progress: Progress = _ignore_progress
    is_noise: Callable[[Any, Any], list[bool]] | None = None
