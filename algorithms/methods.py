"""Every method, declared once: its title, its code, its settings and what a paper should say of it.

The code is named and not imported, so that ``--help`` can list the methods without loading numpy.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any

Facts = dict[str, Any]  # a result's sidecar


@dataclass(frozen=True)
class Method:
    """``function`` takes a conditioned run and the options, and returns a ``Decomposition``.

    A method with a ``resample_solver`` can be bootstrapped: see ``solvers.Solver``.
    """

    title: str
    function: str
    describe: Callable[[Facts], str]
    reference: str
    settings: tuple[str, ...] = ()  # how the names of its own settings begin
    resample_solver: str | None = None
    threaded: bool = False  # if threads gain it little, it had better run beside other methods

    def decompose(self, run: Any, options: Any) -> Any:
        return _load(self.function)(run, options)

    def solver(self) -> Any:
        return _load(self.resample_solver)


def _load(name: str | None) -> Any:
    return resolve_name(f"fmrilica.algorithms.{name}")


_REFINEMENTS = {
    "endmembers": (
        "Each endmember was then moved, until it settled, to the mean of the voxels in which its "
        "standardised least-squares abundance was the largest, weighted by that abundance's excess "
        "over 2. The worst explained voxel replaced the weakest endmember if it led to a clearly "
        "stronger one. The endmembers, of length 1 in the whitened space, unmixed all voxels by "
        "ridge regression (λ = 0.5), with no constraint of independence or orthogonality."
    ),
    "robust": (
        "They were only the start of a symmetric fixed-point ICA with the one-sided contrast "
        "g(u) = max(u − 2, 0), whose maps are uncorrelated. This is not Graña's unmixing."
    ),
}


def _describe_lica(facts: Facts) -> str:
    count, alpha, mode = (
        facts["ComponentsBeforeMerging"],
        facts["Alpha"],
        facts["Settings"]["lica_mode"],
    )
    induced = (
        f"The EIHA of Lattice ICA (Graña et al., 2009) induced {count} endmembers at "
        f"α = {alpha:.3g}, with a lattice memory for each in place of the paper's joint one."
    )
    if mode == "published":
        return (
            f"{induced} As in the paper, voxels were not divided by their noise and were visited "
            "in storage order from a random one, and the endmembers' own series unmixed them by "
            "least squares."
        )
    return (
        f"{induced} It visited the voxels, projected on the leading principal components, from the "
        f"largest down. {_REFINEMENTS[mode]}"
    )


def _describe_bootica(facts: Facts) -> str:
    asked = facts["Settings"]
    solver = METHODS[asked["bootstrap_algorithm"]].title + {
        "fastica": f" ({asked['fastica_mode']}, {asked['fastica_contrast']})",
        "lica": f" (in {'robust' if asked.get('lica_mode') == 'robust' else 'endmembers'} mode)",
        "topoica": f" ({asked['topoica_neighbourhood']}, started from FastICA)",
    }.get(asked["bootstrap_algorithm"], "")
    automatic = not asked["n_components"] and asked["order_rule"] == "merged"
    rare = " or had fewer estimates than a tenth of the runs" if automatic else ""
    rule = "average linkage"
    if asked["bootstrap_clustering"] == "published":
        rule = f"the published rule, with paths of at most {asked['bootstrap_power']} links,"
    return (
        f"Bootstrap ICA (Ylipaavalniemi, 2005) ran {solver} {asked['bootstrap_runs']} times, each "
        f"on {_describe_sample(facts)}, whitened afresh to {facts['PrincipalComponents']} "
        f"dimensions. Estimates were grouped by {rule} at |r| > {asked['bootstrap_threshold']} "
        "between time courses. Maps were the means of the largest groups, passing over those that "
        f"repeated larger ones{rare}. {_describe_reliability(facts)}"
    )


def _describe_sample(facts: Facts) -> str:
    voxels, shape = f"{facts['SampleSize']:,} voxels", facts["BlockShape"]
    if not shape:
        return f"{voxels} drawn with replacement"
    blocks = f"blocks of {' × '.join(map(str, shape))}"
    if facts["Settings"]["bootstrap_resampling"] == "blocks":
        return f"{voxels} drawn with replacement in {blocks}"
    return f"{voxels} taken evenly from a resample of the whole mask in {blocks}"


def _describe_reliability(facts: Facts) -> str:
    recurred = (
        f"A component was called reliable if it recurred in at least "
        f"{facts['ReliabilityCutoff']:.0%} of the runs"
    )
    if not (noise := facts.get("Surrogates")):
        return f"{recurred}."
    share, count = noise["RunFractionCutoff"], noise["Count"]
    surrogates = "a Gaussian surrogate" if count == 1 else f"each of {count} Gaussian surrogates"
    return (
        f"{recurred}, and its map's negentropy times its effective number of voxels reached "
        f"{noise['NonGaussianityCutoff']:.0f}{f' or it recurred in {share:.0%}' if share else ''}. "
        f"That was set by {noise['Resamples']} such runs on {surrogates} "
        "with the data's spatial and temporal autocorrelation."
    )


def _sentence(text: str) -> Callable[[Facts], str]:
    """``text`` may name settings in braces."""
    return lambda facts: text.format_map(facts["Settings"])


METHODS = {
    "lica": Method(
        "Lattice ICA",
        "lattice.lica:decompose",
        _describe_lica,
        "Graña M, García-Sebastián M, Hernández C (2009). Lattice independent component analysis "
        "for fMRI analysis. ICANN 2009.",
        settings=("lica_",),
        resample_solver="lattice.lica:solve",
    ),
    "bootica": Method(
        "Bootstrap ICA",
        "bootstrap.bootica:decompose",
        _describe_bootica,
        "Ylipaavalniemi J (2005). Variability of independent components in functional magnetic "
        "resonance imaging. Master's thesis, Helsinki University of Technology.",
        settings=("bootstrap_", "fastica_", "topoica_"),
        threaded=True,
    ),
    "fastica": Method(
        "FastICA",
        "ica.fastica:decompose",
        _sentence(
            "Spatial FastICA (Hyvärinen, 1999) was run in {fastica_mode} mode with the "
            "{fastica_contrast} contrast, from a random start."
        ),
        "Hyvärinen A (1999). Fast and robust fixed-point algorithms for independent component "
        "analysis. IEEE Transactions on Neural Networks 10, 626–634.",
        settings=("fastica_",),
        resample_solver="ica.fastica:solve_quickly",
    ),
    "infomax": Method(
        "Infomax",
        "ica.infomax:decompose",
        _sentence(
            "Spatial Infomax (Bell and Sejnowski, 1995), with a tanh nonlinearity, was solved "
            "with Picard from a random start, and the least Gaussian sources were kept."
        ),
        "Bell AJ, Sejnowski TJ (1995). An information-maximization approach to blind separation "
        "and blind deconvolution. Neural Computation 7, 1129–1159.",
        resample_solver="ica.infomax:solve",
    ),
    "topoica": Method(
        "Topographic ICA",
        "ica.topoica:decompose",
        _sentence(
            "Topographic ICA (Hyvärinen, Hoyer and Inki, 2001) was run with a "
            "{topoica_neighbourhood} neighbourhood, in which neighbours weigh 0.25. It started "
            "from the solution of symmetric FastICA, laid out by correlated energy."
        ),
        "Hyvärinen A, Hoyer PO, Inki M (2001). Topographic independent component analysis. Neural "
        "Computation 13, 1527–1558.",
        settings=("topoica_",),
        resample_solver="ica.topoica:solve",
    ),
    "pca": Method(
        "PCA",
        "ica.pca:decompose",
        _sentence("The leading principal components were taken for comparison (Otto et al.)."),
        "Otto TD, Meyer-Bäse A, Hurdal M, Sumners D, Wismüller A, Auer D. Model-free functional "
        "MRI analysis using transformation-based methods.",
    ),
}
DEFAULT_METHODS = ("lica", "bootica")
