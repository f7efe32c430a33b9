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

    A method with a ``resample_solver`` can be bootstrapped: see ``decomposition.Solver``.
    """

    title: str
    function: str
    describe: Callable[[Facts], str]
    reference: str
    settings: tuple[str, ...] = ()  # how the names of its own settings begin
    resample_solver: str | None = None
    threshold: str = "mixture"  # the rule that `--threshold auto` stands for
    threaded: bool = False  # if threads gain it little, it had better run beside other methods

    def decompose(self, run: Any, options: Any) -> Any:
        return _load(self.function)(run, options)

    def solver(self) -> Any:
        return _load(self.resample_solver)


def _load(name: str | None) -> Any:
    return resolve_name(f"fmrilica.algorithms.{name}")


def _describe_lica(facts: Facts) -> str:
    count, alpha = facts["NumberOfComponents"], facts["Alpha"]
    if facts["Settings"]["lica_mode"] == "published":
        return (
            "Lattice ICA as published (Graña et al., 2009), without the noise normalisation but "
            f"with one lattice memory for each endmember, induced {count} endmembers at "
            f"α = {alpha:g}."
        )
    return (
        f"Lattice ICA (Graña et al., 2009) induced {count} endmembers (α = {alpha:.3g}) with one "
        "lattice memory for each, and refined each to the weighted mean of its extreme voxels."
    )


def _describe_bootica(facts: Facts) -> str:
    asked, shape = facts["Settings"], facts["BlockShape"]
    solver = METHODS[asked["bootstrap_algorithm"]].title
    if asked["bootstrap_algorithm"] == "fastica":
        solver += f" ({asked['fastica_mode']}, {asked['fastica_contrast']})"
    blocks = f" in blocks of {' × '.join(map(str, shape))}" if shape else ""
    rule = "average linkage"
    if asked["bootstrap_clustering"] == "published":
        rule = f"the published rule, with paths of at most {asked['bootstrap_power']} links,"
    return (
        f"Bootstrap ICA (Ylipaavalniemi, 2005) ran {solver} {asked['bootstrap_runs']} times, each "
        f"on {facts['SampleSize']:,} voxels drawn with replacement{blocks} and whitened to "
        f"{facts['PrincipalComponents']} dimensions. Estimates were grouped by {rule} at "
        f"|r| > {asked['bootstrap_threshold']}, and a component was called reliable if it recurred "
        f"in at least {facts['ReliabilityCutoff']:.0%} of the runs."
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
        threshold="percentile",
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
            "{fastica_contrast} contrast."
        ),
        "Hyvärinen A (1999). Fast and robust fixed-point algorithms for independent component "
        "analysis. IEEE Transactions on Neural Networks 10, 626–634.",
        settings=("fastica_",),
        resample_solver="ica.fastica:solve_quickly",
    ),
    "infomax": Method(
        "Infomax",
        "ica.infomax:decompose",
        _sentence("Spatial Infomax (Bell and Sejnowski, 1995) was solved with Picard."),
        "Bell AJ, Sejnowski TJ (1995). An information-maximization approach to blind separation "
        "and blind deconvolution. Neural Computation 7, 1129–1159.",
        resample_solver="ica.infomax:solve",
    ),
    "topoica": Method(
        "Topographic ICA",
        "ica.topoica:decompose",
        _sentence(
            "Topographic ICA (Hyvärinen, Hoyer and Inki, 2001) was run with a "
            "{topoica_neighbourhood} neighbourhood."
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
