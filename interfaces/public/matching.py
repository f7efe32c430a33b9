"""This interface matches the components in a list of NIfTI files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, InputMultiObject, SimpleInterface, TraitedSpec, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.matching import match
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options, names_in
from fmrilica.formats.bids.runs import MIN_VOXELS
from fmrilica.formats.derivatives.outputs import GROUP_OUTPUTS, component_names
from fmrilica.formats.io.errors import BadData, BadUsage
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import write_maps
from fmrilica.formats.io.tables import read_output_table, write_table
from fmrilica.interfaces.base import naming_file_in_errors
from fmrilica.interfaces.group.tables import MatchedRun, group_tables
from fmrilica.interfaces.setting_traits import input_spec_with, settings_from


class _Inputs(input_spec_with(*names_in("matching"))):  # type: ignore[misc]
    in_files = InputMultiObject(
        File(exists=True, resolve=True),
        mandatory=True,
        desc="4D maps in one space, a file a run, from any ICA",
    )
    mask_file = File(
        exists=True,
        resolve=True,
        desc="the voxels to compare, and the outputs' grid (those of half the runs)",
    )
    subjects = traits.List(traits.Str(), desc="each run's subject (every run is one)")
    metrics_files = InputMultiObject(
        File(exists=True, resolve=True),
        desc="each run's metrics, for its components' names, stability and reliability",
    )


class _Outputs(TraitedSpec):
    components = File(desc="4D mean maps, a volume a group component; undefined if there is none")
    t_maps = File(desc="4D: the members' one-sample t, which is only descriptive")
    presence = File(exists=True, desc="TSV: 0 or 1 for each subject and group component")
    probability = File(exists=True, desc="TSV: the probability behind each entry of presence")
    matches = File(exists=True, desc="TSV: which component of which run belongs to which")
    metrics = File(exists=True, desc="TSV of measures: a row a group component")
    subjects = File(exists=True, desc="TSV: how typical each subject is")


class MatchComponents(SimpleInterface):
    """This nipype interface finds the components that recur across subjects.

    It does for NIfTI files of spatial maps what `fmrilica.match_components` does for arrays. The
    parameters are the interface's inputs.

    Parameters
    ----------
    in_files : list of path
        The spatial maps of at least two runs, from any ICA, as one 4D NIfTI file per run. They must
        be in the same space, but may have different grids. This input is mandatory.
    mask_file : path, optional
        A 3D NIfTI mask of the voxels to compare, which also sets the grid of the outputs. By
        default, these are the voxels that at least half of the runs cover, on the first file's
        grid.
    subjects : list of str, optional
        The subject of each run. By default, every run is from a different subject.
    metrics_files : list of path, optional
        The metrics table of each run, in the order of `in_files`. It gives the components' names,
        and their stability and reliability if it has them.
    alpha : float, default=0.05
        The false discovery rate (FDR) at which group components are kept, above 0 and at most 1.
    unreliable_weight : float, default=0.5
        The weight of an unreliable component when maps are averaged, above 0 and at most 1. A
        reliable component has a weight of 1.
    random_state : int, default=0
        The seed of the random splits of the subjects, and of the chance matches.
    num_threads : int, default=1
        The number of threads. Results do not depend on it.

    Notes
    -----
    The outputs are files in the working directory:

    ``components``
        The mean maps, as a 4D NIfTI file with one volume per group component. This output is
        undefined if no component recurs.
    ``t_maps``
        The one-sample t statistic of the matched components, in the same form. It is only
        descriptive, and not a test.
    ``presence``
        A TSV table with 1 where a group component was found in a subject, and 0 elsewhere.
    ``probability``
        A TSV table of the probability behind each entry of ``presence``.
    ``matches``
        A TSV table that says which component of which run belongs to which group component.
    ``metrics``
        A TSV table of measures, with one row per group component.
    ``subjects``
        A TSV table that says how typical each subject is of the group.

    References
    ----------
    Ylipaavalniemi J (2005). Variability of independent components in functional magnetic resonance
    imaging. Master's thesis, Helsinki University of Technology.

    Wang R, Ramdas A (2022). False discovery rate control with e-values. Journal of the Royal
    Statistical Society B 84, 822-852.

    Examples
    --------
    >>> import tempfile, pandas
    >>> from fmrilica.interfaces import LatticeICA, MatchComponents
    >>> runs = [LatticeICA(in_file=f"{name}.nii.gz", n_components=3) for name in "abcd"]
    >>> maps = [run.run(cwd=tempfile.mkdtemp()).outputs.components for run in runs]
    >>> outputs = MatchComponents(in_files=maps, mask_file="mask.nii.gz").run().outputs
    >>> pandas.read_table(outputs.metrics)["n_subjects"].tolist()
    [4, 4, 4]
    """

    input_spec = _Inputs
    output_spec = _Outputs

    def _run_interface(self, runtime: Any) -> Any:
        images = [Image(path) for path in self.inputs.in_files]
        runs, domain = self._runs(images), self._domain(images)
        settings = settings_from(self.inputs, *names_in("matching"))
        options = Options(**settings, n_jobs=self.inputs.num_threads)
        with naming_file_in_errors(self.inputs.in_files[0]), serial_blas():
            matching = match(
                lambda run: (_read_maps(images[run], domain), runs[run].reliable),
                [run.participant for run in runs],
                Downsampler(domain),
                options,
            )
        for key, table in group_tables(matching, runs).items():
            write_table(self._register_output(key, runtime.cwd), table)
        if len(matching.maps):  # NIfTI has no image of zero volumes
            for key, maps in (("components", matching.maps), ("t_maps", matching.t_maps)):
                write_maps(self._register_output(key, runtime.cwd), domain, maps, ())
        return runtime

    def _register_output(self, key: str, folder: str) -> str:
        """Return the path of the output called ``key``, and list it among the results."""
        self._results[key] = str(Path(folder, GROUP_OUTPUTS[key].format(method="group")))
        return self._results[key]

    def _runs(self, images: list[Image]) -> list[MatchedRun]:
        """Return each input file with its subject and its metrics."""
        count = len(images)
        subjects = self.inputs.subjects or [f"sub-{index + 1:02d}" for index in range(count)]
        tables = self.inputs.metrics_files or [None] * count
        if count < 2 or {len(subjects), len(tables)} != {count}:
            raise BadUsage(
                f"in_files has {count} file(s). Give at least two, and as many subjects and "
                "metrics_files, if any."
            )
        return [
            MatchedRun(str(image.path), subject, _read_metrics(path, image))
            for image, subject, path in zip(images, subjects, tables, strict=True)
        ]

    def _domain(self, images: list[Image]) -> VolumeDomain:
        """Return the voxels to compare: the mask, or else those that half of the runs cover."""
        if self.inputs.mask_file:
            image = Image(self.inputs.mask_file)
            grid, mask = image.grid, np.nan_to_num(image.volume()) > 0
        else:
            grid = images[0].grid
            everywhere = VolumeDomain(grid, np.ones(grid.shape, bool))
            coverage = sum(_read_maps(image, everywhere).any(axis=0) for image in images)
            mask = np.reshape(2 * coverage >= len(images), grid.shape)
        if mask.sum() < MIN_VOXELS:
            raise BadData(
                f"{self.inputs.mask_file or images[0].path} leaves {mask.sum()} voxels to compare. "
                f"Give maps in one space, and a mask of at least {MIN_VOXELS} voxels."
            )
        return VolumeDomain(grid, mask)


def _read_maps(image: Image, domain: VolumeDomain) -> Array:
    """Return the maps resampled to ``domain``, with 0 for values that are not finite."""
    maps = np.nan_to_num(image.resampled(domain, image.grid.affine), posinf=0, neginf=0)
    if not maps.any():
        raise BadData(f"{image.path} has no values in the mask. Give maps in one space.")
    return maps


def _read_metrics(path: str | None, image: Image) -> pd.DataFrame:
    """Return a run's checked metrics table. Without a file, it has only component names."""
    if path is None:
        return pd.DataFrame({"component": component_names("component", image.n_volumes)})
    table = read_output_table(path, ("component",))
    if "component" not in table or len(table) != image.n_volumes:
        raise BadData(
            f"{path} has no 'component' column with a row for each of the {image.n_volumes} maps "
            f"of {image.path}. Give metrics_files in the order of in_files."
        )
    if "reliable" in table and table["reliable"].dtype != bool:
        raise BadData(f"{path}: 'reliable' must be true or false in every row. Mend or remove it.")
    return table
