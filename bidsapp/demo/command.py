"""``fmrilica-demo``: simulate a small study of two groups, and run both levels on it."""

import argparse
import sys
from pathlib import Path

from fmrilica import cli
from fmrilica.execution import resources
from fmrilica.formats.io.errors import BadUsage, UserError, from_os_error

N_SUBJECTS, N_SURFACE_SUBJECTS = 12, 10
VOXEL_MM = 5
SURFACE_SPACE = "fsaverage5"


def main(argv: list[str] | None = None) -> int:
    """Run the demo, and return its exit code."""
    parser = argparse.ArgumentParser("fmrilica-demo", description=__doc__.partition(": ")[2])
    parser.add_argument("output_dir", type=Path, help="gets the study and its results")
    parser.add_argument("--study-only", action="store_true", help="simulate, but do not analyse")
    parser.add_argument(
        "--surface", action="store_true", help="simulate the cortex on fsaverage5, not volumes"
    )
    args = parser.parse_args(argv)
    root = args.output_dir.resolve()
    if sys.platform == "win32":
        parser.error(cli.ON_WINDOWS)
    resources.keep_libraries_serial()
    try:
        _simulate(root / "study", args.surface)
    except (UserError, OSError) as raised:
        error = from_os_error(raised) if isinstance(raised, OSError) else raised
        print(f"fmrilica-demo: error: {error}", file=sys.stderr)
        return error.exit_code
    if args.study_only:
        return 0
    folders = [str(root / "study"), str(root / "results")]
    compare = [*folders, "group", "--compare", "group"]
    return cli.main([*folders, "participant"]) or cli.main(compare)


def _simulate(root: Path, on_surface: bool) -> None:
    """Write the simulated study to ``root``, unless that folder holds other files."""
    from fmrilica.demo.study import SIMULATOR  # late, to keep --help fast
    from fmrilica.formats.bids.dataset import Dataset, require_writable

    require_writable(root)
    if any(root.iterdir()) and SIMULATOR not in Dataset.open(root).generators:
        raise BadUsage(f"{root} holds files that the demo did not write. Choose another folder.")
    other, ending = ("volumes", ".nii.gz") if on_surface else ("surfaces", ".gii")
    if any(root.glob(f"sub-*/func/*_bold*{ending}")):
        raise BadUsage(f"{root} holds the demo's study of {other}. Choose another folder.")
    count = N_SURFACE_SUBJECTS if on_surface else N_SUBJECTS
    print(f"Simulating {count} subjects in {root}", file=sys.stderr)
    (_simulate_surfaces if on_surface else _simulate_volumes)(root, count)


def _simulate_surfaces(root: Path, n_subjects: int) -> None:
    from fmrilica.algorithms.domains.grayordinates import HEMISPHERES, Grayordinates
    from fmrilica.algorithms.domains.surface import SurfaceDomain
    from fmrilica.algorithms.simulation import StudyRecipe
    from fmrilica.algorithms.simulation.surface_study import SurfaceStudy
    from fmrilica.demo.study import write_participants, write_surface_study
    from fmrilica.formats.external.meshes import FSAVERAGE5, standard_meshes

    grid = Grayordinates.whole(dict.fromkeys(HEMISPHERES.values(), FSAVERAGE5[1]))
    domain = SurfaceDomain.from_meshes(standard_meshes(SURFACE_SPACE, grid))
    recipe = StudyRecipe(
        n_volumes=96,
        extra_region=0.7,
        coupling=0.6,
        amplitude=1.3,
        blob_fwhm=25,
        jitter=1.5,
        noise_fwhm=4,
    )
    study = SurfaceStudy(domain, recipe, n_subjects)
    write_surface_study(root, study, SURFACE_SPACE)
    write_participants(root, study)


def _simulate_volumes(root: Path, n_subjects: int) -> None:
    from fmrilica.algorithms.domains.volume import Grid
    from fmrilica.algorithms.simulation import Study, StudyRecipe
    from fmrilica.algorithms.volumes.regridding import coarsen
    from fmrilica.demo.study import write_participants, write_study
    from fmrilica.formats.external import template

    brain, fine = template.load(1)
    share, affine = coarsen(brain > 0, fine.affine, (VOXEL_MM,) * 3)
    recipe = StudyRecipe(
        n_networks=7,
        n_private=1,
        n_artefacts=1,
        min_prevalence=0.8,
        in_grey_matter=True,
        extra_region=0.7,
        coupling=0.6,
        amplitude=1.3,
        blob_fwhm=5.5,
        jitter=0.4,
    )
    study = Study(share > 0.5, recipe, n_subjects, seed=4)
    grid = Grid(share.shape, affine, fine.qform_code, fine.sform_code)
    write_study(root, study, grid, space=template.SPACE, anatomy=template.load(2))
    write_participants(root, study)
