"""This module writes a decomposition as a folder in the layout of FSL's MELODIC."""

from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from fmrilica.algorithms.arrays import Array
from fmrilica.algorithms.domains.volume import VolumeDomain
from fmrilica.formats.io import files, images
from fmrilica.formats.io.maps import write_maps
from fmrilica.formats.io.tables import write_table

# FSLeyes and FIX save the user's work in the same folder, so only these may be deleted.
_WRITTEN = (
    *("melodic_IC.nii.gz", "filtered_func_data.nii.gz", "mean.nii.gz", "mask.nii.gz"),
    *("melodic_mix", "melodic_FTmix", "components.tsv", "README.txt"),
)


def remove_melodic(folder: Path) -> None:
    """Remove the files that ``write_melodic`` wrote, and the folder if nothing else is in it."""
    for name in _WRITTEN:
        files.remove(folder / name)
        files.remove_partials(folder, name)
    with suppress(OSError):
        folder.rmdir()


def user_text_files(folder: Path) -> list[Path]:
    """Return the text files, such as labels, that someone else saved in the folder."""
    found = (p for p in folder.rglob("[!.]*") if p.suffix.lower() in ("", ".txt", ".tsv", ".csv"))
    return sorted(path for path in found if path.is_file() and path.name not in _WRITTEN)


def write_melodic(
    folder: Path, domain: VolumeDomain, mean: Array, maps: Array, mixing: pd.DataFrame, tr: float
) -> None:
    """Write the folder.

    ``mixing`` must have one row per input volume, so that fsl_regfilt can apply it to the input.
    """
    folder.mkdir()
    blank = int(len(maps) == 1)  # FSLeyes cannot read a table of one column
    write_maps(folder / "melodic_IC.nii.gz", domain, np.pad(maps, ((0, blank), (0, 0))), ())
    images.write_volumes(folder / "filtered_func_data.nii.gz", domain.grid, [mean, mean], 2, tr=tr)
    images.write_volume(folder / "mean.nii.gz", domain.grid, mean)
    images.write_volume(folder / "mask.nii.gz", domain.grid, domain.mask)
    courses = np.pad(mixing, ((0, 0), (0, blank)))
    power = np.abs(np.fft.rfft(courses, len(courses) + len(courses) % 2, axis=0)[1:]) ** 2
    np.savetxt(folder / "melodic_mix", courses, "%.7g", "  ")
    np.savetxt(folder / "melodic_FTmix", power, "%.7g", "  ")
    numbers = {"component": mixing.columns, "fsl_number": np.arange(len(maps)) + 1}
    write_table(folder / "components.tsv", pd.DataFrame(numbers))
    readme = (
        "FSL counts components from 1, but fmrilica counts them from 0.\n"
        f"FSL's component 1 is {mixing.columns[0]}.\n"
        "components.tsv gives the FSL number of each component, for `fsl_regfilt -f`.\n"
        "filtered_func_data is not the BOLD run. It contains two copies of the mean image,\n"
        "and is there because FSLeyes reads the repetition time from it.\n"
    )
    if blank:
        readme += (
            "The second component is blank. It was added because FSLeyes cannot open a folder\n"
            "with only one component.\n"
        )
    files.write_text(folder / "README.txt", readme)
