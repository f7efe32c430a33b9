"""What a job was asked to do, and on what. All of it is frozen and can be pickled."""

from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from fmrilica.formats import entities

METHOD_TITLES = {
    "lica": "Lattice ICA",
    "bootica": "Bootstrap ICA",
    "fastica": "FastICA",
    "infomax": "Infomax",
    "topoica": "Topographic ICA",
    "pca": "PCA",
}
DEFAULT_METHODS = ("lica", "bootica")
_PREPARATION = (
    *("n_components", "dummy_scans", "smoothing", "high_pass", "confounds"),
    *("motion_correction", "brain_masking", "registration", "threshold", "threshold_value"),
)


@dataclass(frozen=True)
class Settings:
    """The flags that bear on results, under their own names. ``None`` stands for ``auto``."""

    methods: tuple[str, ...] | None = None
    n_components: int | None = None
    dummy_scans: int | None = None
    smoothing: float = 6.0
    high_pass: float = 128.0
    confounds: tuple[str, ...] = ()
    motion_correction: bool = True
    brain_masking: bool = True
    registration: bool = True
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
    threshold: str = "auto"
    threshold_value: float | None = None
    export_melodic: bool = False
    match_on: str = "space"
    match_alpha: float = 0.05
    assume_aligned: bool = False

    def options(self, method: str) -> dict[str, Any]:
        """Only those that ``method`` reads, so that changing another does not redo it."""
        prefixes = [f"{method}_", "random_seed", "tol", "max_iter"]
        if method == "bootica":
            prefixes += ["bootstrap_", "fastica_", "topoica_"]
        return {k: v for k, v in asdict(self).items() if k.startswith(tuple(prefixes))}

    def recorded(self, method: str) -> dict[str, Any]:
        """What a sidecar says was asked for."""
        return {name: getattr(self, name) for name in _PREPARATION} | self.options(method)


@dataclass(frozen=True)
class Run:
    """One BOLD file and what goes with it. Volume i was taken at ``start_time + i * tr``."""

    bold: Path
    preprocessed: bool
    shape: tuple[int, ...]
    tr: float
    start_time: float
    events: Path | None = None
    confounds: Path | None = None
    mask: Path | None = None
    anatomy: Path | None = None
    sources: tuple[str, ...] = ()  # as BIDS URIs
    metadata: dict[str, Any] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """What every output's name begins with: the input's entities without ``desc``."""
        return entities.join(entities.without(entities.parse(self.bold.name), "desc"))

    @property
    def subject(self) -> str:
        return entities.parse(self.bold.name)["sub"]
