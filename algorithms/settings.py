"""What can be set about a decomposition."""

from dataclasses import dataclass

from fmrilica.algorithms.parallel import Progress


def _silent(done: int, total: int) -> None:
    """The default for ``Options.progress``."""


@dataclass(frozen=True)
class Options:
    """Every method takes the same options and reads the ones that concern it."""

    random_seed: int = 0
    tol: float = 1e-4
    max_iter: int = 200
    fastica_mode: str = "symmetric"
    fastica_contrast: str = "tanh"
    topoica_neighbourhood: str = "ring"
    lica_mode: str = "robust"
    lica_alpha: float | None = None
    bootstrap_algorithm: str = "fastica"
    bootstrap_runs: int = 100
    bootstrap_fraction: float = 0.2
    bootstrap_pcs: int | None = None
    bootstrap_threshold: float = 0.8
    bootstrap_power: int = 8
    bootstrap_resampling: str = "blocks"
    bootstrap_clustering: str = "average"
    n_jobs: int = 1
    progress: Progress = _silent
