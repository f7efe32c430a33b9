"""This interface matches the components in a list of NIfTI, CIFTI or GIFTI files."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from nipype.interfaces.base import File, InputMultiObject, SimpleInterface, TraitedSpec, traits

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.surface import AnyDomain, SurfaceDomain
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.algorithms.group.downsampling import Downsampler
from fmrilica.algorithms.group.inflation import with_spheres
from fmrilica.algorithms.group.matching import Matching, match
from fmrilica.algorithms.parallel import serial_blas
from fmrilica.algorithms.settings import Options, names_in
from fmrilica.algorithms.wording import counted
from fmrilica.formats.bids import entities
from fmrilica.formats.bids.runs import MIN_VOXELS
from fmrilica.formats.derivatives.outputs import GROUP_OUTPUTS, component_names
from fmrilica.formats.external.meshes import read_meshes, template_of
from fmrilica.formats.io.errors import BadData, BadUsage
from fmrilica.formats.io.images import Image
from fmrilica.formats.io.maps import AnyImage, open_image, write_maps
from fmrilica.formats.io.surfaces import SurfaceImage
from fmrilica.formats.io.tables import read_output_table, write_table
from fmrilica.interfaces.base import naming_file_in_errors
from fmrilica.interfaces.group.tables import MatchedRun, group_tables
from fmrilica.interfaces.public import surface_files
from fmrilica.interfaces.public.surface_files import SurfaceInputs, image_input, image_output
from fmrilica.interfaces.setting_traits import input_spec_with, settings_from


class _Inputs(SurfaceInputs, input_spec_with(*names_in("matching"))):  # type: ignore[misc]
    in_files = InputMultiObject(
        image_input(),
        mandatory=True,
        desc="spatial maps from any ICA, all in the same space, as one file per run",
    )
    mask_file = image_input(
        desc=(
            "a mask of the voxels or vertices to compare, which also sets the grid of the outputs "
            "(default: those that at least half of the runs cover)"
        )
    )
    subjects = traits.List(
        traits.Str(),
        desc="the subject of each run (default: every run is from a different subject)",
    )
    metrics_files = InputMultiObject(
        File(exists=True, resolve=True),
        desc=(
            "the metrics table of each run, which gives its components' names, stability and "
            "reliability"
        ),
    )


class _Outputs(TraitedSpec):
    components = image_output(
        "the mean map of each group component; undefined if no component recurs"
    )
    t_maps = image_output(
        "the one-sample t statistic of the matched components, which is only descriptive"
    )
    presence = File(
        exists=True,
        desc="a TSV table with 1 where a group component was found in a subject, and 0 elsewhere",
    )
    probability = File(
        exists=True, desc="a TSV table of the probability behind each entry of presence"
    )
    matches = File(
        exists=True,
        desc="a TSV table of which component of which run belongs to which group component",
    )
    metrics = File(exists=True, desc="a TSV table of measures, with one row per group component")
    subjects = File(exists=True, desc="a TSV table of how typical each subject is of the group")


class MatchComponents(SimpleInterface):
    """Find the components that recur across subjects, as a nipype interface.

    It works like `fmrilica.match_components`, but it takes files of spatial maps instead of arrays.
    The parameters are the interface's inputs.

    Parameters
    ----------
    in_files : list of path
        The spatial maps of at least two runs, from any ICA, as one NIfTI, CIFTI or GIFTI file per
        run. They must be in the same space. Volumes may have different grids, but surfaces must
        have the same mesh. A GIFTI pair is one run, whether you list one of its files or both. This
        input is mandatory.
    mask_file : path, optional
        A mask of the voxels or vertices to compare, which also sets the format and the grid of the
        outputs. By default, these are the points that at least half of the runs cover, on the first
        file's grid. The medial wall of a surface is always left out.
    meshes_dir : path, optional
        A folder with the meshes of surface data, as for the command's ``--meshes``. fsaverage5 and
        fsLR 32k need none. The space is read from the file's name, such as ``space-fsaverage5``.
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
    The outputs are files in the working directory. For a GIFTI pair, an output of maps is a list of
    the left and the right file.

    ``components``
        The mean maps, one per group component. This output is undefined if no component recurs.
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
        paths = surface_files.one_path_per_run(self.inputs.in_files)
        mask_file = surface_files.one_path(self.inputs.mask_file)
        surface_files.require_one_kind(*paths, mask_file)
        images = [open_image(path) for path in paths]
        runs = self._runs(images)
        with naming_file_in_errors(paths[0]), serial_blas(), surface_files.naming_meshes_dir():
            domain = self._domain(images, open_image(mask_file) if mask_file else None)
        settings = settings_from(self.inputs, *names_in("matching"))
        options = Options(**settings, n_jobs=self.inputs.num_threads)
        with naming_file_in_errors(paths[0]), serial_blas():
            matching = match(
                lambda run: (_read_maps(images[run], domain), runs[run].reliable),
                [run.participant for run in runs],
                Downsampler(domain),
                options,
            )
        prefix = surface_files.name_prefix(paths[0], "space", "den")
        self._write(matching, runs, domain, Path(runtime.cwd), prefix)
        return runtime

    def _write(
        self,
        matching: Matching,
        runs: list[MatchedRun],
        domain: AnyDomain,
        folder: Path,
        prefix: str,
    ) -> None:
        """Write the tables and the maps, and list them among the results."""
        names = {key: name.format(method="group") for key, name in GROUP_OUTPUTS.items()}
        for key, table in group_tables(matching, runs).items():
            self._results[key] = str(folder / names[key])
            write_table(self._results[key], table)
        if len(matching.maps):  # NIfTI has no image of zero volumes
            for key, maps in (("components", matching.maps), ("t_maps", matching.t_maps)):
                path = folder / (prefix + names[key])
                write_maps(path, domain, maps, component_names("group", len(maps)))
                self._results[key] = surface_files.output_files(path)

    def _runs(self, images: list[AnyImage]) -> list[MatchedRun]:
        """Return each input file with its subject and its metrics."""
        count = len(images)
        subjects = self.inputs.subjects or [f"sub-{index + 1:02d}" for index in range(count)]
        tables = self.inputs.metrics_files or [None] * count
        if count < 2 or {len(subjects), len(tables)} != {count}:
            raise BadUsage(
                f"in_files has {counted(count, 'run')}. Give at least two. If you give subjects or "
                "metrics_files, they need one entry per run."
            )
        return [
            MatchedRun(str(image.path), subject, _read_metrics(path, image))
            for image, subject, path in zip(images, subjects, tables, strict=True)
        ]

    def _domain(self, images: list[AnyImage], mask: AnyImage | None) -> AnyDomain:
        """Return the points to compare: the mask, or else those that half of the runs cover."""
        whole = self._all_points(mask or images[0], images)
        if mask:
            keep = whole.values_in(np.nan_to_num(mask.volume())) > 0
        else:
            coverage = sum(_read_maps(image, whole).any(axis=0) for image in images)
            keep = 2 * np.asarray(coverage) >= len(images)
        if (count := np.count_nonzero(keep)) < MIN_VOXELS:
            points = "voxels" if isinstance(whole, VolumeDomain) else "vertices"
            raise BadData(
                f"{(mask or images[0]).path} leaves only {count} {points} to compare. Give maps "
                f"that are all in the same space, and a mask of at least {MIN_VOXELS} {points}."
            )
        domain = whole.subset(keep)
        return with_spheres(domain) if isinstance(domain, SurfaceDomain) else domain

    def _all_points(self, layout: AnyImage, images: list[AnyImage]) -> AnyDomain:
        """Return all points of the image that gives the ``layout``, apart from a medial wall."""
        everywhere = np.ones(layout.grid.shape, bool)
        if isinstance(layout, Image):
            return VolumeDomain(layout.grid, everywhere)
        named = _one_with_the_space([*images, layout])
        found = surface_files.meshes_for(named, layout.grid, self.inputs.meshes_dir)
        return SurfaceDomain(layout.grid, everywhere, read_meshes(found)).without_medial_wall()


def _one_with_the_space(images: list[AnyImage]) -> Path:
    """Return a file whose name gives the space of the surfaces, or else the first file.

    Two spaces may have equally many vertices, so names that disagree are refused.
    """
    paths, by_space = [Path(image.path) for image in images], dict[str, Path]()
    for path in paths:
        if space := entities.parse(path.name).get("space"):
            by_space.setdefault(template_of(space), path)
    first, *others = by_space.values() or paths[:1]
    if others:
        raise BadData(
            f"{first} and {others[0]} are in different spaces. Give maps that are all in the same "
            "space."
        )
    return first


def _read_maps(image: AnyImage, domain: AnyDomain) -> Array:
    """Return the maps at the points of ``domain``, with 0 for values that are not finite."""
    if isinstance(domain, SurfaceDomain):
        assert isinstance(image, SurfaceImage)
        maps = np.array([domain.values_in(frame) for frame in image.on_grid(domain.grid)])
    else:
        assert isinstance(image, Image)
        maps = image.resampled(domain, image.grid.affine)
    maps = np.nan_to_num(maps, posinf=0, neginf=0)
    if not maps.any():
        raise BadData(
            f"{image.path} has no values in the mask. Give maps that are all in the same space."
        )
    return maps


def _read_metrics(path: str | None, image: AnyImage) -> pd.DataFrame:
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
        raise BadData(
            f"{path}: 'reliable' must be true or false in every row. Fix or remove that column."
        )
    return table
