"""This module defines the keys of every JSON sidecar that fmrilica writes, with their types.

A key is left out of a file where it does not apply. Sidecars of earlier formats have these keys
too, once ``migrations`` has read them.
"""

from typing import Any, TypedDict

# This records, by name, the state of each input when a result was made. See ``provenance``.
MadeFrom = dict[str, Any]


class Sidecar(TypedDict, total=False):
    """Several kinds of result share these keys."""

    FormatVersion: int
    SoftwareVersions: dict[str, str]
    MadeFrom: MadeFrom
    Method: str
    Description: str
    Sources: list[str]  # BIDS URIs, with the BOLD file first
    Settings: dict[str, Any]
    Warnings: list[str]
    Selection: dict[str, list[Any]]  # at the group level: subjects, sessions, filters, exclusions
    Notes: list[str]  # what fmrilica inferred about the user's files, one sentence each
    NumberOfComponents: int
    NumberOfVoxels: int | None
    SidesKnown: bool  # False if left cannot be told from right
    NamedBy: str | None  # the atlas that gave the network names
    Maps: str  # the checksum of the maps of a dual regression
    Units: str  # of a dual regression: percent, input or noise
    DegreesOfFreedom: int


class ScanFacts(TypedDict, total=False):
    """These keys describe the run itself. A dual regression copies them from the decomposition."""

    Preprocessed: bool
    RepetitionTime: float
    StartTime: float
    NumberOfVolumes: int
    DummyScans: int
    LeftOutVolumes: dict[str, list[int]]  # by cause
    VolumePositions: list[int]  # of a censored run's volumes in the whole run
    VolumesUsed: int
    TemporalSNR: float | None  # None if the run has no baseline
    MotionCorrected: bool
    MeanDisplacement: float
    Registration: dict[str, Any]


class DecompositionSidecar(Sidecar, ScanFacts, total=False):
    """These are the keys of ``decomposition.json``."""

    Mask: str  # given, computed or nonzero
    MotionFit: str
    DroppedVoxels: dict[str, int]
    ConfoundColumns: list[str]
    Surface: dict[str, Any]  # only for surface data: its format, structures and meshes
    NoiseFWHM: list[float]  # in mm, along each axis or in each of the surface's Parts
    IndependentVoxels: int
    Rank: int
    Order: dict[str, Any]
    RandomSeed: int
    EarlierUserFiles: dict[str, str]  # in the MELODIC folder, from before this decomposition
    EarlierIdentities: list[str]  # of earlier decompositions that differ only by rounding
    ComponentsBeforeMerging: int
    PrincipalComponents: int
    Converged: bool
    Iterations: int
    Seconds: float
    ReconstructionError: float
    QuantisationError: float
    Threshold: dict[str, Any]
    LabelledWith: list[str]
    RulesNotApplied: list[str]  # for surface data without a volume
    Conditions: dict[str, dict[str, list[Any]]]
    GlmConditions: list[str]
    Alpha: float  # this and the next are from Lattice ICA
    Lattice: dict[str, bool]
    UnconvergedRuns: int  # this and the following are from bootstrap ICA
    Resamples: int  # how many were drawn; earlier releases have only Settings.bootstrap_runs
    NumberOfEstimates: int
    SampleSize: int
    BlockShape: list[int] | None
    ReliabilityCutoff: float
    Surrogates: dict[str, float | None]


class RunSidecar(DecompositionSidecar, total=False):
    """These are the keys of a decomposition, with the further ones of ``regression.json``."""

    Input: dict[str, Any] | None  # None if the run was not decomposed
    Denoised: bool
    NoiseLevel: float | None


class Denoising(TypedDict, total=False):
    """These keys say how a series was cleaned. Only the decomposed series has a ``Quality``."""

    Run: str
    Method: str
    Decomposition: str
    Mode: str
    Removed: list[str]
    DegreesOfFreedomLost: int
    UntouchedDummyScans: int
    ReplacedVolumes: list[int]
    Realigned: bool
    Spaces: list[str]
    Quality: dict[str, Any]


class CleanedSidecar(Sidecar, total=False):
    """These are the keys of ``bold.json``, beside the BIDS metadata copied from its source."""

    RepetitionTime: float
    Denoising: Denoising


class GroupSidecar(Sidecar, total=False):
    """These are the keys of ``matching.json`` and, from ``MapsFile`` on, ``networks.json``."""

    Alignment: str  # template, registration, assumed or time
    NumberOfSubjects: int
    NumberOfRuns: int
    Test: str
    Splits: int
    WeightedByReliability: bool
    PresenceErrorRate: float | None
    Fingerprints: dict[str, int]  # by run, the checksum of its mixing table
    MapsFile: str
    Separated: bool
    NumberOfDenoisedRuns: int
    Preparation: dict[str, Any] | None  # None if the runs were prepared differently
    Runs: list[str]


class ComparisonSidecar(Sidecar, total=False):
    """These are the keys of ``tests.json``, which also describes each column of its table."""

    PrimaryMethod: str | None
    Column: str  # the effect, as it was given to --compare
    Covariates: list[str]
    Family: str | None
    VariableSources: dict[str, str]
    Coding: dict[str, dict[str, Any]]  # how each variable of the design was read
    Contrasts: list[str]
    Groups: list[str]
    Subjects: dict[str, Any]
    Factors: list[dict[str, Any]]
    Observations: list[str]  # the subject of each observation
    Resampling: list[str]
    EffectiveDegreesOfFreedom: list[float]
    ClusterP: float
    ClusterT: float
    Motion: dict[str, Any] | None
    ScanChecks: dict[str, Any]
    NoiseLabels: dict[str, dict[str, list[int]]]
    FindingValues: list[list[float]]


class QualitySidecar(Sidecar, total=False):
    """These are the keys of ``quality.json``, which also describes each column of its table."""

    OutlierLimits: dict[str, list[float | None]]  # by measure, the lower and the upper limit
    Groupings: dict[str, list[str | None]]  # by variable, the group of each row; the main one first
